"""The rollout loop: play many rounds side by side in the planner's own simulator."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ippc_ospi.deadline import NEVER, Deadline
from ippc_ospi.errors import OspiError
from ippc_ospi.policies import Policy
from ippc_ospi.problem.validation import MAX_HORIZON
from ippc_ospi.simulator import Proposals, Simulator, Transitions, noise
from ippc_ospi.simulator.batches import columns
from ippc_ospi.simulator.coupling import ByStep, Coupling

# From the step's number, the columns still playing, their states and their steps to go.
Actor = Callable[[int, np.ndarray, np.ndarray, np.ndarray], Proposals]


class Step(NamedTuple):
    """One step of the rounds that are still being played."""

    playing: np.ndarray  # (n,) the columns whose round goes on
    states: np.ndarray  # (state rows, n)
    actions: np.ndarray  # (action rows, n)
    outcome: Transitions
    stuck: np.ndarray  # the columns for which no legal action was found, whose round has ended


def following(policy: Policy) -> Actor:
    return lambda step, playing, states, steps_to_go: policy.propose(states, steps_to_go, 1)


def scripted(
    simulator: Simulator, script: np.ndarray, lengths: np.ndarray, policy: Policy
) -> Actor:
    """Each column takes so many actions of `script`, where they are legal, and then the policy's.

    `script` is (steps, action rows, batch), and `lengths` is (batch,).
    """

    def act(step: int, playing: np.ndarray, states: np.ndarray, left: np.ndarray) -> Proposals:
        found = policy.propose(states, left, 1)
        if step < len(script):
            wanted = columns(script[step], playing[found.owners])
            is_legal = simulator.violations(columns(states, found.owners), wanted) == 0
            is_scripted = step < lengths[playing[found.owners]]
            np.copyto(found.actions, wanted, where=is_legal & is_scripted)
        return found

    return act


def play(
    simulator: Simulator,
    act: Actor,
    states: np.ndarray,
    steps_to_go: np.ndarray,
    keys: np.ndarray,
    deadline: Deadline = NEVER,
    coupling: type[Coupling] = ByStep,
) -> Iterator[Step]:
    playing, keys_at = np.arange(len(keys)), coupling(keys)
    step, goes_on = 0, np.flatnonzero(steps_to_go > 0)
    while len(goes_on):
        deadline.enforce()
        if len(goes_on) < len(playing):
            playing, states = playing[goes_on], columns(states, goes_on)
        choice = act(step, playing, states, steps_to_go[playing] - step)
        stuck = playing[:0]
        if len(choice.owners) < len(playing):
            stuck = np.delete(playing, choice.owners)
            playing, states = playing[choice.owners], columns(states, choice.owners)
        outcome = simulator.step(states, choice.actions, keys_at(step, playing, choice.actions))
        yield Step(playing, states, choice.actions, outcome, stuck)
        step, states = step + 1, outcome.states
        goes_on = np.flatnonzero(~outcome.terminal & (steps_to_go[playing] > step))


def returns(
    simulator: Simulator,
    act: Actor,
    states: np.ndarray,
    steps_to_go: np.ndarray,
    keys: np.ndarray,
    deadline: Deadline = NEVER,
    coupling: type[Coupling] = ByStep,
) -> np.ndarray:
    """The discounted reward of one rollout from each column."""
    steps = play(simulator, act, states, steps_to_go, keys, deadline, coupling)
    return totals_of(steps, len(keys), simulator.problem.discount)


def totals_of(steps: Iterable[Step], count: int, discount: float) -> np.ndarray:
    """A rollout that gets stuck is a failure, as a session would be, and has -inf. Left as it is,
    getting stuck would be the cheapest way through a problem of costs."""
    totals = np.zeros(count)
    for t, step in enumerate(steps):
        totals[step.playing] += discount**t * step.outcome.rewards
        totals[step.stuck] = -np.inf
    return totals


def round_returns(
    simulator: Simulator, policy: Policy, keys: np.ndarray, deadline: Deadline = NEVER
) -> np.ndarray:
    steps_to_go = np.full(len(keys), simulator.problem.horizon)
    starts = simulator.starts(len(keys))
    return returns(simulator, following(policy), starts, steps_to_go, keys, deadline)


def whole_rounds(
    simulator: Simulator, policy: Policy, keys: np.ndarray, deadline: Deadline = NEVER
) -> Iterator[Step]:
    """As a session plays them. One with no fixed horizon goes on past the steps that plans have."""
    problem = simulator.problem

    def act(step: int, playing: np.ndarray, states: np.ndarray, _: np.ndarray) -> Proposals:
        if step == MAX_HORIZON:
            raise OspiError(f"a round has not ended after {MAX_HORIZON:,} steps")
        return policy.propose(states, np.full(len(playing), problem.steps_to_go(step)), 1)

    lengths = np.full(len(keys), MAX_HORIZON + 1 if problem.is_open_ended else problem.horizon)
    return play(simulator, act, simulator.starts(len(keys)), lengths, keys, deadline)


def visited_states(
    simulator: Simulator,
    policy: Policy,
    count: int,
    rng: np.random.Generator,
    deadline: Deadline = NEVER,
) -> tuple[np.ndarray, np.ndarray]:
    """Up to `count` states that the policy meets, and their steps to go."""
    horizon = simulator.problem.horizon
    rounds = -(-4 * count // horizon)
    keys, steps_to_go = noise.random_keys(rng, rounds), np.full(rounds, horizon)
    steps = play(
        simulator, following(policy), simulator.starts(rounds), steps_to_go, keys, deadline
    )
    visits = [step.states for step in steps]
    times = np.concatenate([np.full(s.shape[1], horizon - step) for step, s in enumerate(visits)])
    chosen = rng.permutation(len(times))[:count]
    return columns(np.hstack(visits), chosen), times[chosen]
