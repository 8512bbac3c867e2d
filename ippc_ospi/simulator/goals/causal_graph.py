"""The causal graph: which state fluents, with their groundings taken together, depend on which."""

import numpy as np
from scipy.sparse.csgraph import shortest_path

from ippc_ospi.simulator.compiler.graph import ACTION, STATE
from ippc_ospi.simulator.ground_model import GroundModel


class CausalGraph:
    """The lifted state fluents that each one's successor reads."""

    def __init__(self, model: GroundModel) -> None:
        assert model.dynamics
        g, successor, layout = model.graph, model.dynamics.successor, model.problem.states
        self._graph, self._successor, fluents = g, successor, layout.fluents
        self._fluent_of = layout.per_row(list(range(len(fluents)))).astype(np.int64)
        reads = np.eye(len(fluents), dtype=bool)
        for own, fluent in zip(reads, fluents, strict=True):
            own[self._fluent_of[self.rows_read(successor[fluent.rows])]] = True
        depends = np.isfinite(shortest_path(reads))
        is_acted_on = [any(g[n].depends & ACTION for n in successor[f.rows]) for f in fluents]
        # For each row of the state. A fluent's level is above those of all that do not depend on it
        # but on which it depends.
        self.levels = depends.sum(axis=1)[self._fluent_of]
        self.is_controlled = (depends @ np.array(is_acted_on))[self._fluent_of]

    def rows_read(self, nodes: list[int]) -> list[int]:
        g = self._graph
        return [g[node].value for node in g.cone(nodes, STATE) if g[node].operation == "state"]

    def closure(self, rows: list[int], is_wanted: np.ndarray) -> list[int]:
        """The wanted ones of these rows of the state, of those that they read, and so on."""
        found = set[int]()
        while fresh := {row for row in rows if is_wanted[row]} - found:
            found |= fresh
            rows = self.rows_read([self._successor[row] for row in fresh])
        return sorted(found)
