"""A table as a teacher: the sum of its components' action values."""

import numpy as np

from ippc_ospi.exact.solution import ActionValues, Lookup
from ippc_ospi.policies.tables import TablePolicy, TableValue
from ippc_ospi.simulator import Proposals, Simulator
from ippc_ospi.simulator.batches import Numbering, columns, hashes


class ExactTeacher:
    """Looks the values of actions up in a solved problem's tables."""

    def __init__(self, simulator: Simulator, lookup: Lookup, pairs: ActionValues) -> None:
        self._table, self._values = TablePolicy(simulator, lookup, None, False), pairs.values
        self._state_values, self._pairs = TableValue(self._table), Numbering()
        owners = np.arange(len(lookup.horizons)).repeat(np.diff(pairs.starts))
        self._pairs.add(hashes(columns(lookup.actions, pairs.actions), owners))
        self._later_budgets = simulator.problem.discount * np.append(0, lookup.budget_values)

    def action_values(
        self, states: np.ndarray, steps_to_go: np.ndarray, keys: np.ndarray, proposals: Proposals
    ) -> np.ndarray:
        rows, owners = self._table.action_rows, proposals.owners
        numbers, steps = self._table.states.find(states)[:, owners], steps_to_go[owners] - 1
        actions = np.where(rows[..., None] >= 0, proposals.actions[rows], 0) + 0.0
        pairs = self._pairs.find(hashes(actions.reshape(len(rows), numbers.size), numbers.ravel()))
        pairs = pairs.reshape(numbers.shape)
        values = self._values[steps, pairs].sum(axis=0, dtype=np.float64)
        is_known = (pairs >= 0).all(axis=0) & (steps_to_go <= self.known_horizons(states))[owners]
        return np.where(is_known, values + self._later_budgets[steps], np.nan)

    def state_values(self, states: np.ndarray, steps_to_go: np.ndarray) -> np.ndarray:
        is_known = steps_to_go <= self.known_horizons(states)
        values = np.full(len(is_known), np.nan)
        values[is_known] = self._state_values(states[:, is_known], steps_to_go[is_known])
        return values

    def known_horizons(self, states: np.ndarray) -> np.ndarray:
        return self._table.states.horizons(states)
