"""How joint actions are stored in a batch, and what a policy scores.

An atom is a discrete action fluent with one of its non-default values, such as
`shift(@high)` or `invite=3`. A joint action is a set of atoms, plus a value for each numeric
fluent (a real, or an integer with a wide range). A policy gives one score to each atom and
then one to each numeric fluent. Fluents that can change nothing have no row in a batch.
"""

from collections.abc import Container, Iterable, Sequence

import numpy as np

from ippc_ospi.errors import InputError
from ippc_ospi.problem import Layout

Atom = tuple[int, float]  # a row of the problem's layout, and a value
UNBOUNDED_SCORE = 2.5  # the largest that counts for a fluent that lacks a bound


class ActionCoding:
    """Converts between the rows of a batch, a policy's scores and the referee's vectors."""

    def __init__(
        self,
        layout: Layout,
        atoms: Sequence[Atom],
        numerics: Sequence[int],
        forbidden: Iterable[int],
        dtype: type,
        unbounded: Container[int],
    ) -> None:
        self.layout, self.atoms, self.dtype = layout, atoms, dtype
        self.layout_rows = np.array(sorted({row for row, _ in atoms} | set(numerics)), np.int64)
        self.batch_row = {row: index for index, row in enumerate(self.layout_rows.tolist())}
        self.defaults: np.ndarray = layout.defaults[self.layout_rows].astype(dtype)
        self.atom_rows = np.array([self.batch_row[row] for row, _ in atoms], np.int64)
        self.atom_values: np.ndarray = np.array([value for _, value in atoms]).astype(dtype)
        self.numeric_rows = np.array([self.batch_row[row] for row in numerics], np.int64)
        self.score_rows = np.append(self.atom_rows, self.numeric_rows)
        self.is_integer = np.array([layout.fluent_at(row).kind == "int" for row in numerics], bool)
        # (numeric fluents, 1) past these a score changes nothing
        limits = [UNBOUNDED_SCORE if row in unbounded else 1 for row in numerics]
        self.score_limits = np.array(limits, np.float32)[:, None]
        self.score_count = len(atoms) + len(numerics)
        self._forbidden = set(forbidden)

    @property
    def score_names(self) -> list[str]:
        layout = self.layout
        atoms = [f"{layout.keys[r]}={layout.fluent_at(r).to_python(v)}" for r, v in self.atoms]
        return atoms + [layout.keys[row] for row in self.layout_rows[self.numeric_rows]]

    def noop(self, count: int = 1) -> np.ndarray:
        return np.repeat(self.defaults[:, None], count, axis=1)

    def atoms_in(self, actions: np.ndarray) -> np.ndarray:
        """(atoms, batch) booleans."""
        return actions[self.atom_rows] == self.atom_values[:, None]

    def to_vector(self, action: np.ndarray) -> np.ndarray:
        """One column of a batch, in the problem's own layout."""
        vector = self.layout.defaults.copy()
        vector[self.layout_rows] = action
        return vector

    def to_vectors(self, actions: np.ndarray) -> np.ndarray:
        """A whole batch likewise."""
        vectors = self.layout.defaults[:, None].repeat(actions.shape[1], axis=1)
        vectors[self.layout_rows] = actions
        return vectors

    def from_vector(self, vector: np.ndarray) -> np.ndarray:
        for row in self._forbidden.intersection(self.layout.changed_rows(vector)):
            raise InputError(f"the preconditions never allow `{self.layout.label(row)}`")
        return vector[self.layout_rows].astype(self.dtype)

    def describe(self, action: np.ndarray) -> str:
        return self.layout.describe(self.to_vector(action)) or "no-op"
