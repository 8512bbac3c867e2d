"""One-step lookahead over beliefs, on the leaf values that are being learned.

Each action is tried in the hidden state of its column, and in further ones drawn from the belief.
Samples that lead to the same observation share one update of the filter and one leaf value.
"""

import numpy as np

from ippc_ospi.belief.simulator import BeliefSimulator
from ippc_ospi.policies.models import ValueModel
from ippc_ospi.simulator import Proposals, Transitions, noise
from ippc_ospi.simulator.batches import columns, distinct, hashes

_WIDTHS = (64, 32, 16, 8, 4, 2)
_LEARNING_SECONDS = 1e-6  # roughly what the networks spend on each proposal


class BeliefLookaheadTeacher:
    """Values an action by the beliefs that it leads to."""

    def __init__(self, simulator: BeliefSimulator, value: ValueModel, width: int) -> None:
        self.simulator, self.value, self.width = simulator, value, width

    def action_values(
        self, states: np.ndarray, steps_to_go: np.ndarray, keys: np.ndarray, proposals: Proposals
    ) -> np.ndarray:
        simulator, count = self.simulator, len(proposals.owners)
        step, branches, firsts = _sampled(simulator, states, keys, proposals, self.width)
        owners, actions = (
            proposals.owners[firsts % count],
            columns(proposals.actions, firsts % count),
        )
        observations = columns(step.observations, firsts)
        beliefs = simulator.filter.update(columns(states, owners), actions, observations)
        future = self.value(beliefs, steps_to_go[owners] - 1)[branches] * ~step.terminal
        values = step.rewards + simulator.problem.discount * future
        return values.reshape(self.width, count).mean(axis=0)

    def state_values(self, states: np.ndarray, steps_to_go: np.ndarray) -> np.ndarray:
        return self.value(states, steps_to_go)

    def known_horizons(self, states: np.ndarray) -> np.ndarray:
        return np.full(states.shape[1], self.simulator.problem.horizon)


def affordable_width(
    simulator: BeliefSimulator, states: np.ndarray, rng: np.random.Generator
) -> int:
    """The most samples that make learning no more than twice as slow as one would."""
    moves, keys = (
        simulator.useful_actions.sample(states, rng),
        noise.random_keys(rng, states.shape[1]),
    )
    a_sample = 2e-8 + 2e-9 * (simulator.hidden_rows + simulator.problem.observations.size)
    a_branch = simulator.step_cost
    for width in _WIDTHS if simulator.ground.dynamics and len(moves.owners) else ():
        branches = len(_sampled(simulator, states, keys, moves, width)[2]) / len(moves.owners)
        if (width - 1) * a_sample + (branches - 1) * a_branch < a_branch + _LEARNING_SECONDS:
            return width
    return 1


def _sampled(
    simulator: BeliefSimulator, states: np.ndarray, keys: np.ndarray, moves: Proposals, width: int
) -> tuple[Transitions, np.ndarray, np.ndarray]:
    """`width` steps of the hidden state for each move, one block after another.

    Also the branch that each takes, and the first step of each branch.
    """
    keys, count, batch = noise.derive(keys, 0, width), len(moves.owners), states.shape[1]
    starts = np.hstack([states, *[simulator.without_hidden(states)] * (width - 1)])
    hidden, pairs = simulator.hidden_states(starts, keys), np.tile(np.arange(count), width)
    picks = moves.owners[pairs] + batch * np.arange(width).repeat(count)
    step = simulator.world.step(columns(hidden, picks), np.tile(moves.actions, width), keys[picks])
    return step, *distinct(np.empty(0, np.uint64), hashes(step.observations, pairs))
