"""What each operation of a ground program means: its value, and the range of its value."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

INFINITY = math.inf


class Range(NamedTuple):
    """The interval that a value lies in, and whether it is a whole number."""

    low: float
    high: float
    integral: bool

    @property
    def is_byte(self) -> bool:
        return self.integral and self.low >= 0 and self.high <= 255

    @property
    def is_boolean(self) -> bool:
        return self.integral and self.low >= 0 and self.high <= 1


BOOLEAN = Range(0, 1, True)
CHANCE_RANGE = Range(0, 1, False)
ANY_INTEGER = Range(-INFINITY, INFINITY, True)
ANY_REAL = Range(-INFINITY, INFINITY, False)


def _lngamma(x: float) -> float:
    return math.lgamma(x) if x > 0 else math.nan


# Used to fold constants and to fill tables; the kernel has its own copy of each in native code.
EVALUATE: dict[str, Callable[..., np.ndarray]] = {
    "sub": np.subtract, "mul": np.multiply, "div": np.divide, "min": np.minimum, "max": np.maximum,
    "eq": np.equal, "lt": np.less, "le": np.less_equal, "select": np.where,
    "abs": np.abs, "sgn": np.sign, "round": np.round, "floor": np.floor, "ceil": np.ceil,
    "sqrt": np.sqrt, "exp": np.exp, "ln": np.log, "lngamma": np.vectorize(_lngamma),
    "cos": np.cos, "sin": np.sin, "tan": np.tan, "acos": np.arccos, "asin": np.arcsin,
    "atan": np.arctan, "cosh": np.cosh, "sinh": np.sinh, "tanh": np.tanh,
    "pow": np.power, "mod": np.mod, "floordiv": np.floor_divide,
}  # fmt: skip

DRAWS = {
    "bernoulli": BOOLEAN,
    "uniform": Range(0, 1, False),
    "gamma": Range(0, INFINITY, False),
    "poisson": Range(0, INFINITY, True),
    "binomial": Range(0, INFINITY, True),
}

_FIXED = {
    "eq": BOOLEAN, "lt": BOOLEAN, "le": BOOLEAN, "sgn": Range(-1, 1, True),
    "cos": Range(-1, 1, False), "sin": Range(-1, 1, False), "tanh": Range(-1, 1, False),
    "sqrt": Range(0, INFINITY, False), "exp": Range(0, INFINITY, False), "floordiv": ANY_INTEGER,
}  # fmt: skip


def range_of(operation: str, operands: Sequence[Range]) -> Range:
    """Interval arithmetic: sound, and not always tight."""
    if operation in _FIXED:
        return _FIXED[operation]
    a, b = operands[0], operands[-1]
    integral = all(operand.integral for operand in operands)
    match operation:
        case "add":
            return _hull([sum(r.low for r in operands), sum(r.high for r in operands)], integral)
        case "sub":
            return _hull([a.low - b.high, a.high - b.low], integral)
        case "mul":
            return _hull([x * y if x and y else 0 for x in a[:2] for y in b[:2]], integral)
        case "div" if b.low > 0 or b.high < 0:
            return _hull([x / y for x in a[:2] for y in b[:2]], False)
        case "min":
            return Range(min(a.low, b.low), min(a.high, b.high), integral)
        case "max":
            return Range(max(a.low, b.low), max(a.high, b.high), integral)
        case "select":
            return _hull([*operands[1][:2], *b[:2]], integral)
        case "abs":
            return Range(max(0, a.low, -a.high), max(-a.low, a.high), integral)
        case "round" | "floor" | "ceil":
            return Range(float(np.floor(a.low)), float(np.ceil(a.high)), True)
        case "mod" | "pow" if integral:
            return Range(-INFINITY, INFINITY, operation == "mod" or b.low >= 0)
    return ANY_REAL


def is_singular(operation: str, operands: Sequence[Range]) -> bool:
    """Whether finite operands may give an infinity or NaN, other than by overflow."""
    a, b = operands[0], operands[-1]
    if operation in ("div", "mod", "floordiv"):
        return b.low <= 0 <= b.high
    if operation == "pow":
        return a.low <= 0 and (b.low < 0 or (a.low < 0 and not b.integral))
    outside = {"ln": a.low <= 0, "sqrt": a.low < 0}
    return outside.get(operation, operation in ("acos", "asin", "lngamma"))


def range_of_values(values: Sequence[float]) -> Range:
    return _hull(values, all(float(value).is_integer() for value in values))


def _hull(values: Sequence[float], integral: bool) -> Range:
    if any(math.isnan(value) for value in values):
        return Range(-INFINITY, INFINITY, integral)
    return Range(min(values), max(values), integral)
