"""A table as a policy and as leaf values. A state that it lacks is taken for the nearest it has."""

import math
from functools import partial
from typing import Any, Self

import numpy as np

from ippc_ospi.exact.beliefs import SAME_MARGINALS
from ippc_ospi.exact.neighbours import Neighbours
from ippc_ospi.exact.solution import ActionValues, Lookup
from ippc_ospi.policies.knapsack import best_within_budgets
from ippc_ospi.policies.preferred import proposals_around
from ippc_ospi.policies.storage import Header, StoredPolicy, Tensors, prefixed, unprefixed
from ippc_ospi.simulator import Proposals, Simulator
from ippc_ospi.simulator.batches import Numbering, columns, hashes


class TablePolicy(StoredPolicy):
    """Takes the action that a solved problem's tables give."""

    kind = "table"

    def __init__(
        self, simulator: Simulator, lookup: Lookup, indices: ActionValues | None, is_optimal: bool
    ) -> None:
        """With `indices` it is an index policy, which shares out the budgets by those values."""
        self.simulator, self.lookup, self.indices = simulator, lookup, indices
        self.is_optimal, self.states = is_optimal, StateIndex(simulator, lookup)
        rows = simulator.coding.batch_row | {-1: -1}
        self.action_rows = np.vectorize(rows.__getitem__, [np.int64])(lookup.action_rows)

    def propose(self, states: np.ndarray, steps_to_go: np.ndarray, count: int) -> Proposals:
        simulator, lookup, numbers = self.simulator, self.lookup, self.states.nearest(states)
        steps = self.states.steps(numbers, steps_to_go)
        if pairs := self.indices:
            chosen = best_within_budgets(
                numbers, steps, pairs.starts, pairs.values, pairs.usage, pairs.limits
            )
            best = np.append(pairs.actions, -1)[chosen]
        else:
            best = lookup.best[steps, numbers]
        wanted, is_real = simulator.coding.noop(len(steps_to_go)), self.action_rows >= 0
        wanted[self.action_rows[is_real]] = lookup.actions[:, best][is_real]
        space = simulator.legal_actions
        scores = partial(space.scores_of, states, wanted)
        return proposals_around(simulator, space, states, wanted, scores, count)

    def is_optimal_in(self, states: np.ndarray, steps_to_go: np.ndarray) -> np.ndarray:
        return self.is_optimal & (steps_to_go <= self.states.horizons(states))

    def stored(self, value: Any) -> tuple[Header, Tensors]:
        tensors = prefixed("table", vars(self.lookup))
        tensors |= prefixed("indices", vars(self.indices)) if self.indices else {}
        return {"policy": {"kind": self.kind, "is_optimal": self.is_optimal}}, tensors

    @classmethod
    def restored(cls, header: Header, tensors: Tensors, simulator: Simulator) -> tuple[Self, Any]:
        lookup, pairs = Lookup(**unprefixed("table", tensors)), unprefixed("indices", tensors)
        indices = ActionValues(**pairs) if pairs else None
        is_optimal = header["policy"]["is_optimal"] and bool(header["bound"])
        return (policy := cls(simulator, lookup, indices, is_optimal)), TableValue(policy)


class TableValue:
    """Exact for an optimal table. With budgets, it is the Lagrangian bound."""

    bounds = (-math.inf, math.inf)

    def __init__(self, policy: TablePolicy) -> None:
        self._states, self._lookup = policy.states, policy.lookup

    def __call__(self, states: np.ndarray, steps_to_go: np.ndarray, *_: object) -> np.ndarray:
        lookup, numbers = self._lookup, self._states.nearest(states)
        values = lookup.values[self._states.steps(numbers, steps_to_go), numbers]
        total = values.sum(axis=0, dtype=np.float64) + lookup.budget_values[steps_to_go - 1]
        return total * (steps_to_go > 0)


class StateIndex:
    """Finds each component's state in the table. Its results are (components, batch)."""

    def __init__(self, simulator: Simulator, lookup: Lookup) -> None:
        self._lookup, self._hidden_rows = lookup, simulator.hidden_rows
        self._count, self._trees = len(lookup.first_states) - 1, dict[int, Neighbours]()
        self._numbering = Numbering()
        if not self._hidden_rows:
            owners = np.arange(self._count).repeat(np.diff(lookup.first_states))
            self._numbering.add(hashes(lookup.states, owners))

    def find(self, states: np.ndarray) -> np.ndarray:
        """-1 for one that it lacks, or that it has only as the end of a round."""
        own, batch = self._own(states), states.shape[1]
        if self._hidden_rows:  # beliefs differ by rounding, so they cannot be hashed
            distances, numbers = self._search(0, own[:, 0])
            return np.where(distances < SAME_MARGINALS, numbers, -1)[None]
        salts = np.arange(self._count).repeat(batch)
        numbers = self._numbering.find(hashes(own.reshape(len(own), len(salts)), salts))
        return np.where(self._lookup.horizons[numbers] > 0, numbers, -1).reshape(self._count, batch)

    def nearest(self, states: np.ndarray) -> np.ndarray:
        numbers = self.find(states)
        for component in np.flatnonzero((numbers < 0).any(axis=1)).tolist():
            lacking = np.flatnonzero(numbers[component] < 0)
            own = self._own(columns(states, lacking))[:, component]
            numbers[component, lacking] = self._search(component, own)[1]
        return numbers

    def horizons(self, states: np.ndarray) -> np.ndarray:
        """(batch,) the most steps to go for which the table has each state."""
        numbers = self.find(states)
        return np.where(numbers >= 0, self._lookup.horizons[numbers], 0).min(axis=0)

    def steps(self, numbers: np.ndarray, steps_to_go: np.ndarray) -> np.ndarray:
        """The row of the tables for so many steps to go, or for as many as they have."""
        return np.minimum(steps_to_go, self._lookup.horizons[numbers]).clip(min=1) - 1

    def _own(self, states: np.ndarray) -> np.ndarray:
        """(fluents, components, batch)"""
        rows = self._lookup.state_rows
        own = states[self._hidden_rows + rows.clip(min=0)] + 0.0
        own[rows < 0] = 0
        return own

    def _search(self, component: int, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distance to the nearest of the component's states, and its number."""
        lookup, (first, stop) = self._lookup, self._lookup.first_states[component : component + 2]
        if not len(own):
            return np.zeros(own.shape[1]), np.full(own.shape[1], first)
        if component not in self._trees:  # those with no step to go come last
            stop = first + np.count_nonzero(lookup.horizons[first:stop])
            self._trees[component] = Neighbours(lookup.states[:, first:stop])
        distances, places = self._trees[component](own)
        return distances, first + places
