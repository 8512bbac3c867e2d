"""Backward induction over every reachable state, where those are few."""

import numpy as np

from ippc_ospi.kernels import kernel
from ippc_ospi.search.tabulation import Tabulation
from ippc_ospi.simulator import Proposals
from ippc_ospi.simulator.batches import hashes


class ExactTeacher:
    def __init__(self, table: Tabulation, horizon: int) -> None:
        self._mdp, self._horizons = table.mdp, horizon - table.depths
        self._values = np.array(list(table.mdp.optimal_value_vectors(horizon)))
        self._states, self._pairs = _Index(table.state_hashes), _Index(table.pair_hashes)

    def action_values(
        self, states: np.ndarray, steps_to_go: np.ndarray, keys: np.ndarray, proposals: Proposals
    ) -> np.ndarray:
        owners, chances = proposals.owners, self._mdp.chances
        pairs = self._pairs(hashes(proposals.actions, hashes(states)[owners]))
        matrix = chances.indptr, chances.indices, chances.data
        future = _expected(*matrix, self._values, pairs.clip(min=0), steps_to_go[owners] - 1)
        is_known = (pairs >= 0) & (steps_to_go <= self.known_horizons(states))[owners]
        return np.where(is_known, self._mdp.rewards[pairs] + self._mdp.discount * future, np.nan)

    def state_values(self, states: np.ndarray, steps_to_go: np.ndarray) -> np.ndarray:
        values = self._values[steps_to_go, self._states(hashes(states))]
        return np.where(steps_to_go <= self.known_horizons(states), values, np.nan)

    def known_horizons(self, states: np.ndarray) -> np.ndarray:
        found = self._states(hashes(states))
        return np.where(found >= 0, self._horizons[found], 0)


class _Index:
    def __init__(self, known: np.ndarray) -> None:
        self._order = np.argsort(known)
        self._sorted = known[self._order]

    def __call__(self, wanted: np.ndarray) -> np.ndarray:
        """The position of each hash among the known ones, or -1."""
        places = np.searchsorted(self._sorted, wanted).clip(max=len(self._sorted) - 1)
        return np.where(self._sorted[places] == wanted, self._order[places], -1)


@kernel()
def _expected(
    starts: np.ndarray, successors: np.ndarray, chances: np.ndarray, values: np.ndarray,
    pairs: np.ndarray, steps_to_go: np.ndarray,
) -> np.ndarray:  # fmt: skip
    result = np.zeros(len(pairs))
    for i, pair in enumerate(pairs):
        for entry in range(starts[pair], starts[pair + 1]):
            result[i] += chances[entry] * values[steps_to_go[i], successors[entry]]
    return result
