"""Many mixed-integer linear programmes of one shape, one for each path of the noise, for HiGHS.

Every number here is a float, or an array with an entry for each path.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult, milp

from ippc_ospi.host import without_native_output

Numbers = Any
ROUNDING = 1e-9
_HUGE = 1e10  # HiGHS cannot be trusted with a larger number
_MIP_GAP = 1e-4


@dataclass(frozen=True)
class Form:
    """An affine function of the variables, with an interval that holds its value."""

    weights: dict[int, Numbers]  # by variable
    offset: Numbers
    low: Numbers
    high: Numbers
    is_whole: bool = False

    @classmethod
    def constant(cls, value: Numbers, is_whole: bool = False) -> "Form":
        return cls({}, value, value, value, is_whole)

    @classmethod
    def sum(cls, forms: Iterable["Form"]) -> "Form":
        weights, offset, low, high, is_whole = dict[int, Numbers](), 0.0, 0.0, 0.0, True
        for form in forms:
            for variable, weight in form.weights.items():
                weights[variable] = weights[variable] + weight if variable in weights else weight
            offset, low, high = offset + form.offset, low + form.low, high + form.high
            is_whole &= form.is_whole
        return cls(weights, offset, low, high, is_whole)

    def __add__(self, other: "Form") -> "Form":
        return Form.sum([self, other])

    def __sub__(self, other: "Form") -> "Form":
        return Form.sum([self, -other])

    def __neg__(self) -> "Form":
        weights = {variable: -weight for variable, weight in self.weights.items()}
        return Form(weights, -self.offset, -self.high, -self.low, self.is_whole)

    def plus(self, number: Numbers) -> "Form":
        return Form(self.weights, self.offset + number, self.low + number, self.high + number)

    def times(self, factor: Numbers) -> "Form":
        weights = {variable: factor * weight for variable, weight in self.weights.items()}
        ends = product(factor, self.low), product(factor, self.high)
        return Form(weights, factor * self.offset, np.minimum(*ends), np.maximum(*ends))

    def over(self, other: "Form") -> Numbers | None:
        """The factor, if it is a multiple of the other."""
        if not self.weights or self.weights.keys() != other.weights.keys():
            return None
        factor = self.weights[min(self.weights)] / other.weights[min(self.weights)]
        rest = self - other.times(factor)
        is_nothing = all(
            np.all(np.abs(own) < 1e-12) for own in (rest.offset, *rest.weights.values())
        )
        return factor if is_nothing else None

    def within(self, low: Numbers, high: Numbers, is_whole: bool = False) -> "Form":
        """With what else is known of its value."""
        low, high = np.fmax(self.low, low), np.fmin(self.high, high)
        if is_whole := is_whole or self.is_whole:
            low, high = np.ceil(low - ROUNDING), np.floor(high + ROUNDING)
        return Form(self.weights, self.offset, low, high, is_whole)


def product(a: Numbers, b: Numbers) -> Numbers:
    """Of the ends of intervals, where 0 times an infinity is 0."""
    return np.where((a == 0) | (b == 0), 0.0, a * b)


@dataclass
class Programme:
    """Variables and linear constraints, added one at a time."""

    paths: int
    variables: list[Form] = field(default_factory=list)
    _integers: list[int] = field(default_factory=list)
    _rows: list[tuple[Form, bool]] = field(default_factory=list)  # and whether it is an equation

    def variable(self, low: Numbers, high: Numbers, is_integer: bool = False) -> Form:
        self._integers += [len(self.variables)] * is_integer
        self.variables.append(Form({len(self.variables): 1.0}, 0.0, low, high, is_integer))
        return self.variables[-1]

    def named(self, form: Form) -> Form:
        """A variable that equals it, so that later forms stay short."""
        if len(form.weights) <= 1:
            return form
        variable = self.variable(form.low, form.high)
        self.require(form - variable, is_equation=True)
        return variable.within(form.low, form.high, form.is_whole)

    def narrow(self, variable: int, low: Numbers, high: Numbers) -> None:
        self.variables[variable] = self.variables[variable].within(low, high)

    def require(self, form: Form, is_equation: bool = False) -> None:
        """That it is at most 0. On a path where some number of it is not finite, nothing."""
        if form.weights:
            self._rows.append((form, is_equation))

    def interval(self, form: Form) -> tuple[Numbers, Numbers]:
        """From those of its variables alone."""
        found = Form.sum(self.variables[v].times(weight) for v, weight in form.weights.items())
        return found.low + form.offset, found.high + form.offset

    def maximiser(self, objective: Form) -> "Maximiser":
        """No variable or row may be added after this."""
        weights = np.zeros((len(self.variables), self.paths))
        for variable, weight in objective.weights.items():
            weights[variable] = weight
        return Maximiser(self._matrices, weights, *self._table([objective.offset, objective.high]))

    @cached_property
    def _matrices(self) -> "_Matrices":
        forms = [form for form, _ in self._rows]
        counts = np.array([len(form.weights) for form in forms], np.int64)
        starts, integers = np.append(0, counts.cumsum()), np.zeros(len(self.variables))
        entries = self._table([weight for form in forms for weight in form.weights.values()])
        upper = -self._table([form.offset for form in forms])
        is_void = ~(np.abs(upper) < _HUGE)
        if forms:
            is_void |= np.logical_or.reduceat(~(np.abs(entries) < _HUGE), starts[:-1])
        entries[is_void.repeat(counts, axis=0)], upper[is_void] = 0, np.inf
        is_equation = np.array([own for _, own in self._rows], bool)[:, None]
        low, high = (self._table([getattr(v, end) for v in self.variables]) for end in _ENDS)
        integers[self._integers] = 1
        return _Matrices(
            entries, np.array([v for form in forms for v in form.weights], np.int64), starts,
            np.where(is_equation & ~is_void, upper, -np.inf), upper,
            np.where(np.abs(low) < _HUGE, low, -np.inf),
            np.where(np.abs(high) < _HUGE, high, np.inf), integers,
        )  # fmt: skip

    def _table(self, rows: list[Numbers]) -> np.ndarray:
        table = np.empty((len(rows), self.paths))
        for row, numbers in zip(table, rows, strict=True):
            row[:] = numbers
        return table


_ENDS = "low", "high"


@dataclass(frozen=True)
class _Matrices:
    """The last axis of each array of floats is the path."""

    entries: np.ndarray
    columns: np.ndarray
    starts: np.ndarray
    lower: np.ndarray  # of the rows
    upper: np.ndarray
    low: np.ndarray  # of the variables
    high: np.ndarray
    integers: np.ndarray


@dataclass(frozen=True)
class Maximiser:
    """Solves a finished programme on each path."""

    matrices: _Matrices
    weights: np.ndarray  # (variables, paths)
    offsets: np.ndarray
    highest: np.ndarray  # by interval arithmetic

    def __call__(self, path: int, seconds: float, keeps_integers: bool = False) -> float:
        """At least the maximum: the solver's dual bound, and never a solution that it has found."""
        fallback = float(np.nan_to_num(self.highest[path], nan=np.inf, posinf=np.inf))
        is_mixed = keeps_integers and bool(self.matrices.integers.any())
        if (found := self._solved(path, seconds, is_mixed)) is None:
            return fallback
        least = found.mip_dual_bound if is_mixed else found.fun if found.success else None
        if least is None or found.status > 1 or not math.isfinite(least):
            return fallback
        return min(float(self.offsets[path] - least), fallback)

    def best_point(self, path: int, seconds: float) -> np.ndarray | None:
        """(variables,) the best with whole integers that is found in the time, if any is."""
        found = self._solved(path, seconds, is_mixed=True)
        return None if found is None else found.x

    def _solved(self, path: int, seconds: float, is_mixed: bool) -> OptimizeResult | None:
        if not (len(self.weights) and seconds > 0 and np.isfinite(self.weights[:, path]).all()):
            return None
        m, shape = self.matrices, (len(self.matrices.upper), len(self.weights))
        matrix = sparse.csr_array((m.entries[:, path].copy(), m.columns, m.starts), shape)
        with without_native_output():
            return milp(
                -self.weights[:, path],
                constraints=LinearConstraint(matrix, m.lower[:, path], m.upper[:, path]),
                integrality=m.integers * is_mixed,
                bounds=Bounds(m.low[:, path], m.high[:, path]),
                options={"time_limit": seconds, "mip_rel_gap": _MIP_GAP},
            )
