"""Play a policy to the end of the round in the planner's own simulator."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ippc_ospi.search.ingredients import Policy
from ippc_ospi.simulator import Simulator, noise
from ippc_ospi.simulator.batches import columns


def play(
    simulator: Simulator,
    policy: Policy,
    states: np.ndarray,
    steps_to_go: np.ndarray,
    keys: np.ndarray,
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each step: the columns still playing, their states and their rewards."""
    playing = np.arange(len(keys))
    step, goes_on = 0, np.flatnonzero(steps_to_go > 0)
    while len(goes_on):
        if len(goes_on) < len(playing):
            playing, states = playing[goes_on], columns(states, goes_on)
        choice = policy.propose(states, steps_to_go[playing] - step, 1)
        if len(choice.owners) < len(playing):  # with no legal action, a round ends
            playing, states = playing[choice.owners], columns(states, choice.owners)
        outcome = simulator.step(states, choice.actions, noise.derive(keys[playing], step, 1))
        yield playing, states, outcome.rewards
        step, states = step + 1, outcome.states
        goes_on = np.flatnonzero(~outcome.terminal & (steps_to_go[playing] > step))


def returns(
    simulator: Simulator,
    policy: Policy,
    states: np.ndarray,
    steps_to_go: np.ndarray,
    keys: np.ndarray,
) -> np.ndarray:
    """The discounted reward of one rollout from each column."""
    totals = np.zeros(len(keys))
    for step, (playing, _, rewards) in enumerate(
        play(simulator, policy, states, steps_to_go, keys)
    ):
        totals[playing] += simulator.problem.discount**step * rewards
    return totals


def round_returns(simulator: Simulator, policy: Policy, keys: np.ndarray) -> np.ndarray:
    steps_to_go = np.full(len(keys), simulator.problem.horizon)
    return returns(simulator, policy, simulator.starts(len(keys)), steps_to_go, keys)


def visited_states(
    simulator: Simulator, policy: Policy, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Up to `count` states that the policy meets, and their steps to go."""
    horizon = simulator.problem.horizon
    rounds = -(-4 * count // horizon)
    keys, steps_to_go = noise.random_keys(rng, rounds), np.full(rounds, horizon)
    visits = [s for _, s, _ in play(simulator, policy, simulator.starts(rounds), steps_to_go, keys)]
    times = np.concatenate([np.full(s.shape[1], horizon - step) for step, s in enumerate(visits)])
    chosen = rng.permutation(len(times))[:count]
    return columns(np.hstack(visits), chosen), times[chosen]


@dataclass(frozen=True)
class RolloutLeaf:
    """Values a leaf by one rollout: unbiased, where no value network can be trusted."""

    simulator: Simulator
    policy: Policy
    rng: np.random.Generator
    bounds: tuple[float, float] = (-math.inf, math.inf)

    def __call__(self, states: np.ndarray, steps_to_go: np.ndarray) -> np.ndarray:
        keys = noise.random_keys(self.rng, len(steps_to_go))
        return returns(self.simulator, self.policy, states, steps_to_go, keys)
