"""The order of ground fluents in a vector, and their names and values as text.

Every value is a number: a boolean is 0 or 1, and an object is its index in its type.
"""

import math
from bisect import bisect_right
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from ippc_ospi.errors import InputError
from ippc_ospi.non_finite import java_text
from ippc_ospi.problem.expressions import bare

Assignment = tuple[str, tuple[str, ...], str]  # fluent, arguments, value, as rddlsim writes them
Value = bool | int | float | str

_DTYPES: dict[str, type] = {"bool": np.bool_, "real": np.float64}


@dataclass(frozen=True)
class Fluent:
    """A lifted fluent, whose groundings are consecutive rows."""

    name: str
    parameters: tuple[tuple[str, ...], ...]  # the objects that each argument ranges over
    kind: str  # bool, int, real or enum; or chance, for a probability in a belief
    values: tuple[str, ...]  # of an enum
    default: float
    start: int

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.parameters))

    @cached_property
    def rows(self) -> slice:
        return slice(self.start, self.start + math.prod(self.shape))

    @property
    def value_count(self) -> int:
        """How many values a boolean or an enum has; 0 for a number."""
        return 2 if self.kind == "bool" else len(self.values)

    def to_python(self, number: float) -> Value:
        if self.kind == "enum":
            return bare(self.values[int(number)])
        return {"bool": bool, "int": int}.get(self.kind, float)(number)

    def to_text(self, number: float) -> str:
        if self.kind == "enum":
            return self.values[int(number)]
        return str(self.to_python(number)).lower() if math.isfinite(number) else java_text(number)

    def from_text(self, text: str) -> float:
        number: float | None = self._named_values.get(text.lstrip("@$"))
        if number is None and self.kind in ("int", "real"):
            try:
                number = float(text.lstrip("@"))
            except ValueError:
                number = None
        if number is None or (self.kind == "int" and not float(number).is_integer()):
            raise InputError(f"`{text}` is not a value of the {self.kind} fluent `{self.name}`")
        return number

    @cached_property
    def _named_values(self) -> dict[str, int]:
        if self.kind != "enum":
            # rddlsim sends a boolean that came from arithmetic as a number.
            spellings = (("false", "False", "0", "0.0"), ("true", "True", "1", "1.0"))
            return {text: value for value, texts in enumerate(spellings) for text in texts}
        exact = {bare(name): index for index, name in enumerate(self.values)}
        # pyRDDLGym's server writes every value in lower case.
        return {name.lower(): index for name, index in exact.items()} | exact


class Layout:
    """The state fluents, the action fluents or the observation fluents of a problem."""

    def __init__(self, fluents: Iterable[Fluent]) -> None:
        self.fluents = tuple(fluents)
        self.size = self.fluents[-1].rows.stop if self.fluents else 0
        self.defaults = self.per_row([fluent.default for fluent in self.fluents])
        self.value_counts = self.per_row([f.value_count for f in self.fluents]).astype(np.int64)
        self._starts = [fluent.start for fluent in self.fluents]

    def per_row(self, per_fluent: list[Any]) -> np.ndarray:
        sizes = [math.prod(fluent.shape) for fluent in self.fluents]
        return np.repeat(np.array(per_fluent, dtype=np.float64), np.array(sizes, dtype=np.int64))

    def fluent_at(self, row: int) -> Fluent:
        return self.fluents[bisect_right(self._starts, row) - 1]

    @cached_property
    def groundings(self) -> list[tuple[str, tuple[str, ...]]]:
        return [(f.name, objects) for f in self.fluents for objects in product(*f.parameters)]

    @cached_property
    def keys(self) -> list[str]:
        """pyRDDLGym's name for each row, such as `alive___x1__y2`."""
        return [fluent_key(name, objects) for name, objects in self.groundings]

    @cached_property
    def _row_of_key(self) -> dict[str, int]:
        return {key: row for row, key in enumerate(self.keys)}

    def label(self, row: int) -> str:
        name, objects = self.groundings[row]
        return f"{name}({', '.join(objects)})" if objects else name

    def describe(self, vector: np.ndarray) -> str:
        """The fluents away from their defaults, as RDDL would list them."""
        parts = [
            f"{self.label(row)}={self.fluent_at(row).to_text(vector[row])}".removesuffix("=true")
            for row in self.changed_rows(vector)
        ]
        return ", ".join(parts)

    def changed_rows(self, vector: np.ndarray) -> list[int]:
        return np.flatnonzero(vector != self.defaults).tolist()

    def to_assignments(self, vector: np.ndarray, rows: Iterable[int]) -> list[Assignment]:
        return [(*self.groundings[row], self.fluent_at(row).to_text(vector[row])) for row in rows]

    def from_assignments(self, assignments: Iterable[Assignment]) -> np.ndarray:
        """A fluent that is left out takes its default."""
        return self.from_dict(
            {fluent_key(name, objects): text for name, objects, text in assignments}
        )

    def to_dict(self, vector: np.ndarray, rows: Iterable[int] | None = None) -> dict[str, Value]:
        rows = range(self.size) if rows is None else rows
        return {self.keys[row]: self.fluent_at(row).to_python(vector[row]) for row in rows}

    def to_dicts(self, batch: np.ndarray) -> list[dict[str, Value]]:
        """`to_dict` of each column, many times sooner."""
        table = np.empty(batch.shape, object)
        for fluent in self.fluents:
            own = batch[fluent.rows]
            if fluent.kind == "enum":
                table[fluent.rows] = np.array([*map(bare, fluent.values)], object)[own.astype(int)]
            else:
                table[fluent.rows] = own.astype({"bool": bool, "int": int}.get(fluent.kind, float))
        return [dict(zip(self.keys, values, strict=True)) for values in table.T.tolist()]

    def from_dict(self, values: Mapping[str, Any]) -> np.ndarray:
        vector = self.defaults.copy()
        for key, value in values.items():
            if (row := self._row_of_key.get(key)) is None:
                raise InputError(f"`{key}` is not a fluent of this problem")
            fluent = self.fluent_at(row)
            vector[row] = fluent.from_text(value) if isinstance(value, str) else value
            if fluent.value_count and vector[row] not in range(fluent.value_count):
                raise InputError(f"`{value}` is not a value of the {fluent.kind} fluent `{key}`")
        return vector

    def to_tensors(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        """The form that pyRDDLGym's simulator works in."""
        return {
            f.name: vector[f.rows].astype(_DTYPES.get(f.kind, np.int64)).reshape(f.shape)
            for f in self.fluents
        }

    def from_tensors(self, tensors: Mapping[str, Any]) -> np.ndarray:
        vector = np.empty(self.size)
        for fluent in self.fluents:
            vector[fluent.rows] = np.ravel(tensors[fluent.name])
        return vector


def fluent_key(name: str, objects: tuple[str, ...]) -> str:
    joined = "__".join([text.lstrip("@$") for text in objects])
    return f"{name}___{joined}" if joined else name
