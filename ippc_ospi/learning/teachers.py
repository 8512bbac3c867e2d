"""The planners that a policy imitates. A teacher gives a value to each proposed action."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numba import njit

from ippc_ospi.search.fsss import FSSS
from ippc_ospi.search.ingredients import Choices, LeafEvaluation, Policy
from ippc_ospi.search.tabulation import Tabulation
from ippc_ospi.simulator import Proposals, Simulator
from ippc_ospi.simulator.batches import columns, hashes
from ippc_ospi.simulator.noise import random_keys

_WIDE = 8  # the sampling width where successors are few


class Teacher(Protocol):
    def action_values(
        self, states: np.ndarray, steps_to_go: np.ndarray, keys: np.ndarray, proposals: Proposals
    ) -> np.ndarray: ...

    def state_values(self, states: np.ndarray, steps_to_go: np.ndarray) -> np.ndarray: ...

    def foresight(self, states: np.ndarray) -> np.ndarray:
        """The most steps to go for which the teacher knows each state."""


@dataclass(frozen=True)
class SearchTeacher:
    """Our own search, one step deep, on the leaf values that are being learned."""

    search: FSSS
    horizon: int  # of a round

    @classmethod
    def of(
        cls, simulator: Simulator, policy: Policy, leaf: LeafEvaluation, width: int
    ) -> "SearchTeacher":
        search = FSSS.policy_rollout(simulator, policy, leaf, horizon=1, width=width)
        return cls(search, simulator.problem.horizon)

    def action_values(
        self, states: np.ndarray, steps_to_go: np.ndarray, keys: np.ndarray, proposals: Proposals
    ) -> np.ndarray:
        roots = Choices.at_root(proposals.actions, proposals.owners)
        return self.search(states, steps_to_go, keys, roots, settle_all=True).lower

    def state_values(self, states: np.ndarray, steps_to_go: np.ndarray) -> np.ndarray:
        return self.search.leaf(states, steps_to_go)

    def foresight(self, states: np.ndarray) -> np.ndarray:
        return np.full(states.shape[1], self.horizon)


def affordable_width(simulator: Simulator, states: np.ndarray, rng: np.random.Generator) -> int:
    """Many samples where they mostly merge and so cost little; otherwise one.

    One sample of a rare disaster usually misses it, and would teach the policy to gamble.
    """
    moves = simulator.useful_actions.sample(states, rng)
    pairs = np.tile(np.arange(len(moves.owners)), _WIDE)
    step = simulator.step(
        columns(states, moves.owners[pairs]),
        columns(moves.actions, pairs),
        random_keys(rng, len(pairs)),
    )
    successors = len(np.unique(hashes(step.states, pairs))) / max(len(moves.owners), 1)
    return _WIDE if 1 < successors <= 2 else 1


class ExactTeacher:
    """Backward induction over every reachable state, where those are few."""

    def __init__(self, table: Tabulation, horizon: int) -> None:
        self._mdp, self._foresight = table.mdp, horizon - table.depths
        self._values = np.array(list(table.mdp.optimal_value_vectors(horizon)))
        self._states, self._pairs = _Index(table.state_hashes), _Index(table.pair_hashes)

    def action_values(
        self, states: np.ndarray, steps_to_go: np.ndarray, keys: np.ndarray, proposals: Proposals
    ) -> np.ndarray:
        owners, chances = proposals.owners, self._mdp.chances
        pairs = self._pairs(hashes(proposals.actions, hashes(states)[owners]))
        future = _expected(
            chances.indptr,
            chances.indices,
            chances.data,
            self._values,
            pairs,
            steps_to_go[owners] - 1,
        )
        return self._mdp.rewards[pairs] + self._mdp.discount * future

    def state_values(self, states: np.ndarray, steps_to_go: np.ndarray) -> np.ndarray:
        return self._values[steps_to_go, self._states(hashes(states))]

    def foresight(self, states: np.ndarray) -> np.ndarray:
        found = self._states(hashes(states))
        return np.where(found >= 0, self._foresight[found], 0)


class _Index:
    def __init__(self, known: np.ndarray) -> None:
        self._order = np.argsort(known)
        self._sorted = known[self._order]

    def __call__(self, wanted: np.ndarray) -> np.ndarray:
        """The position of each hash among the known ones, or -1."""
        places = np.searchsorted(self._sorted, wanted).clip(max=len(self._sorted) - 1)
        return np.where(self._sorted[places] == wanted, self._order[places], -1)


@njit(cache=True, nogil=True)
def _expected(
    starts: np.ndarray, successors: np.ndarray, chances: np.ndarray, values: np.ndarray,
    pairs: np.ndarray, steps_to_go: np.ndarray,
) -> np.ndarray:  # fmt: skip
    result = np.zeros(len(pairs))
    for i, pair in enumerate(pairs):
        for entry in range(starts[pair], starts[pair + 1]):
            result[i] += chances[entry] * values[steps_to_go[i], successors[entry]]
    return result
