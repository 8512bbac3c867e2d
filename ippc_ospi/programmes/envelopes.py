"""Linear inequalities that every value of an operation satisfies (McCormick 1976).

With integer variables they are exact for what is piecewise linear. Where an interval is infinite,
the inequalities that need it drop out, so the programme gets looser and stays true.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ippc_ospi.programmes.programme import ROUNDING, Form, Numbers, Programme, product
from ippc_ospi.simulator.compiler.operations import EVALUATE

ONE = Form.constant(1.0, is_whole=True)
_MOST_ENTRIES = 64  # of a table
_TANGENTS = (0, *(sign * 2.0**n for n in range(-5, 3) for sign in (1, -1)))  # in spreads
_STEEPEST = 1e6


class Curve(NamedTuple):
    """A function that is convex (`sign` 1) or concave (-1) from `least` on."""

    value: Callable[[Numbers], Numbers]
    slope: Callable[[Numbers], Numbers]
    sign: int
    least: float = -np.inf

    @classmethod
    def power(cls, p: float) -> "Curve":
        least = -np.inf if p > 0 and p % 2 == 0 else 0.0 if p > 0 else ROUNDING
        sign = -1 if 0 < p < 1 else 1
        return cls(lambda x: np.power(x, p), lambda x: p * np.power(x, p - 1), sign, least)


_CURVES = {
    "exp": Curve(np.exp, np.exp, 1),
    "ln": Curve(np.log, np.reciprocal, -1, ROUNDING),
    "sqrt": Curve.power(0.5),
}
_ROUNDINGS = {
    "floor": (-1, 0),
    "ceil": (0, 1),
    "round": (-0.5, 0.5),
}  # the result, less its operand


class Envelopes:
    """Adds the variables and inequalities that stand for one operation to a programme."""

    def __init__(self, programme: Programme, margin: float = 0.0) -> None:
        """A real that is compared keeps that share of its range away from a tie."""
        self._programme, self._margin = programme, margin
        self._codes: dict[int, tuple[Form, list[Form]]] = {}  # by the identity of an index
        self._tests: dict[int, Form] = {}  # by a variable, the form whose sign it tells
        self.kinks: dict[int, Form] = {}  # by a positive part's variable, a form that is at most 0

    def apply(self, operation: str, operands: Sequence[Form], hints: Sequence[Numbers]) -> Form:
        """`hints` are likely values of the operands, near which a curve is followed closely."""
        a, b = operands[0], operands[-1]
        match operation:
            case "add":
                return Form.sum(operands)
            case "sub":
                return a - b
            case "and":
                return self.all(operands)
            case "or":
                return ONE - self.all([ONE - own for own in operands])
            case "select":
                return self.select(*operands)
            case "mul" if (factor := b.over(a)) is not None:
                return self._curve(Curve.power(2), a, hints[0]).times(factor)
            case "mul":
                return self.multiply(a, b)
            case "div" if not b.weights and np.all(b.offset):
                return a.times(1 / b.offset)
            case "div":
                return self.multiply(a, self._curve(Curve.power(-1), b, hints[1]))
            case "max":
                return self._maximum(a, b)
            case "min":
                return -self._maximum(-a, -b)
            case "abs":
                return self._maximum(a, -a).within(0, np.inf)
            case "le":
                return self.is_at_most_zero(a - b)
            case "lt":
                return ONE - self.is_at_most_zero(b - a)
            case "eq":
                return self.all([self.is_at_most_zero(a - b), self.is_at_most_zero(b - a)])
            case "sgn":
                return self.is_at_most_zero(-a) - self.is_at_most_zero(a)
            case "floor" | "ceil" | "round":
                return self._rounded(operation, a)
            case "exp" | "ln" | "sqrt":
                return self._curve(_CURVES[operation], a, hints[0])
            case "pow" if not b.weights and np.ptp(b.offset) == 0:
                return self._curve(Curve.power(float(np.max(b.offset))), a, hints[0])
        return self.unknown()

    def unknown(self) -> Form:
        return self._programme.variable(-np.inf, np.inf)

    def all(self, operands: Sequence[Form]) -> Form:
        known = np.prod(np.broadcast_arrays(1, *(o.offset for o in operands if not o.weights)), 0)
        varying = [own for own in operands if own.weights]
        if len(varying) <= 1 or not known.any():
            return (varying[0] if known.any() and varying else ONE).times(known).within(0, 1, True)
        low, high = (np.min(np.broadcast_arrays(*own), 0) for own in _ends(varying))
        result = self._programme.variable(low, high)
        for own in varying:
            self._programme.require(result - own)
        self._programme.require(Form.sum(varying).plus(1 - len(varying)) - result)
        return result.times(known).within(0, 1, is_whole=True)

    def select(self, condition: Form, then: Form, otherwise: Form) -> Form:
        if not condition.weights:
            return then.times(condition.offset) + otherwise.times(1 - condition.offset)
        result = otherwise + self.multiply(condition, then - otherwise)
        lows, highs = _ends([then, otherwise])
        return result.within(np.minimum(*lows), np.maximum(*highs))

    def multiply(self, a: Form, b: Form) -> Form:
        """Exact where one is 0 or 1."""
        if not (a.weights and b.weights):
            return a.times(b.offset) if a.weights else b.times(a.offset)
        if (kinked := self._by_own_sign(a, b)) is not None:
            return kinked
        a, b = self._programme.named(a), self._programme.named(b)
        corners = [(x, y) for x in (a.low, a.high) for y in (b.low, b.high)]
        values = np.broadcast_arrays(*(product(x, y) for x, y in corners))
        result = self._programme.variable(np.min(values, axis=0), np.max(values, axis=0))
        for (x, y), sign in zip(corners, (1, -1, -1, 1), strict=True):
            excess = (a.times(y) + b.times(x)).plus(-x * y) - result
            self._programme.require(excess.times(sign))
        return result

    def is_at_most_zero(self, x: Form) -> Form:
        """A real that is within rounding of 0 may go either way."""
        gap, doubt = (1.0, 0.0) if x.is_whole else (0.0, ROUNDING)
        is_sure, is_possible = x.high <= -doubt, np.logical_not(x.low > doubt)
        if np.all(is_sure == is_possible):
            return Form.constant(1.0 * is_sure, is_whole=True)
        result = self._programme.variable(1.0 * is_sure, 1.0 * is_possible, is_integer=True)
        self._tests[min(result.weights)] = x
        clear = 0.0 if x.is_whole else product(self._margin, x.high - x.low)
        self._programme.require(x + result.times(x.high + clear).plus(-x.high))
        self._programme.require(result.times(x.low - gap - clear).plus(gap + clear) - x)
        return result

    def table(self, index: Form, entries: Sequence[float]) -> Form:
        values, programme = np.array(entries), self._programme
        if not np.isfinite(values).all() or len(values) > _MOST_ENTRIES:
            return self.unknown()
        if np.allclose(np.diff(values, 2), 0, rtol=0, atol=1e-12):
            return index.times(values[1] - values[0]).plus(values[0])
        if id(index) not in self._codes:
            possible = [(index.low <= n) & (n <= index.high) for n in range(len(values))]
            code = [programme.variable(0.0, 1.0 * own, is_integer=True) for own in possible]
            programme.require(Form.sum(code) - ONE, is_equation=True)
            programme.require(_dot(code, range(len(code))) - index, is_equation=True)
            self._codes[id(index)] = index, code
        return _dot(self._codes[id(index)][1], values)

    def _by_own_sign(self, test: Form, b: Form) -> Form | None:
        """The product of a test of x with a multiple of x is a kink, whose envelope is tighter."""
        (variable, weight), *others = test.weights.items()
        if others or not (x := self._tests.get(variable)) or (factor := b.over(x)) is None:
            return None
        return b.times(test.offset) - self._maximum(-x, Form.constant(0.0)).times(weight * factor)

    def _maximum(self, a: Form, b: Form) -> Form:
        """`b`, plus the positive part of `a - b`."""
        x, programme = a - b, self._programme
        if np.all(x.low >= 0) or np.all(x.high <= 0):
            return a if np.all(x.low >= 0) else b
        part = programme.variable(np.maximum(x.low, 0), np.maximum(x.high, 0))
        is_positive = programme.variable(0.0, 1.0, is_integer=True)
        self.kinks[min(part.weights)] = x - part
        programme.require(x - part)
        programme.require(part - is_positive.times(np.maximum(x.high, 0)))
        programme.require(part - x + (ONE - is_positive).times(np.minimum(x.low, 0)))
        lows, highs = _ends([a, b])
        return (b + part).within(np.maximum(*lows), np.maximum(*highs))

    def _rounded(self, operation: str, x: Form) -> Form:
        low, high = (EVALUATE[operation](end) for end in (x.low - ROUNDING, x.high + ROUNDING))
        result, (least, most) = self._programme.variable(low, high, True), _ROUNDINGS[operation]
        self._programme.require((result - x).plus(-most))
        self._programme.require((x - result).plus(least))
        return result

    def _curve(self, curve: Curve, x: Form, hint: Numbers) -> Form:
        """Tangents on one side, and the chord on the other."""
        if not np.all(x.low >= curve.least):
            return self.unknown()
        programme, x, sign = self._programme, self._programme.named(x), curve.sign
        ends = curve.value(x.low), curve.value(x.high)
        values = np.broadcast_arrays(*ends, curve.value(np.clip(0.0, x.low, x.high)))
        result = programme.variable(np.min(values, axis=0), np.max(values, axis=0))
        hint = np.clip(np.nan_to_num(hint), x.low, x.high)
        spread = np.minimum(np.sqrt(np.mean(hint**2)) or np.inf, (x.high - x.low) / 4)
        for step in _TANGENTS:
            at = np.clip(hint + step * np.nan_to_num(spread, posinf=1.0), x.low, x.high)
            slope = np.where(np.abs(curve.slope(at)) < _STEEPEST, curve.slope(at), np.inf)
            programme.require((x.plus(-at).times(slope).plus(curve.value(at)) - result).times(sign))
        chord = x.plus(-x.low).times((ends[1] - ends[0]) / (x.high - x.low)).plus(ends[0])
        programme.require((result - chord).times(np.where(x.high < np.inf, sign, np.inf)))
        return result


def _ends(forms: Sequence[Form]) -> tuple[list[Numbers], list[Numbers]]:
    return [own.low for own in forms], [own.high for own in forms]


def _dot(forms: Sequence[Form], factors: Sequence[float] | np.ndarray) -> Form:
    return Form.sum(own.times(x) for own, x in zip(forms, factors, strict=True) if x)
