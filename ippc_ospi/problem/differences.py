"""Find the expressions to which the two referees give different values.

It errs towards finding too many: a difference may need a state that no round reaches.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from pyRDDLGym.core.parser.expr import Expression

from ippc_ospi.problem.expressions import bound_variables, chain, children, is_random
from ippc_ospi.problem.semantics import Difference

PAIRWISE_FROM = 8  # terms; NumPy adds fewer in order
_ANY, _NON_NEGATIVE, _POSITIVE = range(3)
_DISCRETE = {"Bernoulli", "Poisson", "Binomial", "NegativeBinomial", "Geometric"}
_DRAWN_TWICE = (
    "rddlsim draws the random operands of `{}` twice, which changes their chances; "
    "use `if`, or draw into an intermediate fluent first"
)


def may_be_zero_by_chance(expression: Expression) -> bool:
    """If not, drawing it again as a factor changes nothing."""
    if not is_random(expression):
        return False
    (family, name), parts = expression.etype, children(expression)
    if family == "randomvar":
        return name in _DISCRETE or "Discrete" in name or any(map(is_random, parts))
    by_chance = [may_be_zero_by_chance(part) for part in parts if is_random(part)]
    if name in ("+", "-", "sum"):
        return all(by_chance)
    is_smooth = name in ("*", "/", "abs", "sqrt", "exp", "pow", "sin", "cos", "tanh")
    return any(by_chance) or not (is_smooth or (name == "if" and not is_random(parts[0])))


class Differences:
    """Walks a problem's expressions, and collects where the referees differ."""

    def __init__(self, model: Any, initial_values: dict[str, Any]) -> None:
        self.model = model
        self._signs = {
            name: int(np.sign(np.min(values)) + 1) if not np.isnan(np.min(values)) else _ANY
            for name, values in ((n, np.asarray(v, float)) for n, v in initial_values.items())
        }
        for name, role in model.variable_types.items():
            if role == "action-fluent":
                self._signs[name] = _NON_NEGATIVE if model.variable_ranges[name] == "bool" else _ANY
            elif name in model.cpfs:
                self._signs[name] = _POSITIVE
        earlier = None
        while earlier != self._signs:  # the greatest fixed point
            earlier = dict(self._signs)
            for name, (_, expression) in model.cpfs.items():
                for known in {name, name.rstrip("'")}:
                    self._signs[known] = min(self._signs[known], self._sign(expression))

    def __iter__(self) -> Iterator[Difference]:
        model = self.model
        cpfs = [expression for _, expression in model.cpfs.values()]
        pending = [*cpfs, model.reward, *model.preconditions, *model.terminations][::-1]
        while pending:
            yield from self._at(expression := pending.pop())
            pending += reversed(children(expression))

    def _at(self, expression: Expression) -> Iterator[Difference]:
        (family, name), place, parts = expression.etype, expression[0], children(expression)
        if family == "boolean" and name != "~" and not getattr(place, "is_chained", False):
            if name in ("=>", "<=>") and len(chain(expression)) > 2:
                text = f"rddlsim drops all but the first two operands of a chain of `{name}`"
                yield Difference(place, f"{text}, brackets or not; write it with `~`, `^` and `|`")
            if name != "<=>" and is_random(expression):
                yield Difference(place, _DRAWN_TWICE.format(name))
        elif name == "*" and family == "arithmetic":
            if any(map(may_be_zero_by_chance, parts)):
                yield Difference(place, _DRAWN_TWICE.format(name))
            elif self._may_be_nan(*parts) or self._may_be_nan(*parts[::-1]):
                text = "0 times a division by zero is 0 in rddlsim, but may be NaN in pyRDDLGym"
                yield Difference(place, f"{text}; guard the division with `if`", "non-finite")
        elif family == "func" and name == "round" and not self._is_continuous(parts[0]):
            text = "rddlsim rounds a half up, and pyRDDLGym to the even number"
            yield Difference(name, f"{text}; write `floor[x + 0.5]`")
        elif family == "func" and name in ("div", "mod") and _ANY in map(self._sign, parts):
            text = f"rddlsim rounds the quotient of `{name}` towards zero, and pyRDDLGym down"
            yield Difference(name, f"{text}; keep both operands from being negative")
        elif name == "switch" and "default" in [tag for tag, _ in expression.args[1:-1]]:
            yield Difference(place, "rddlsim ignores the cases after `default`; put it last")
        elif family == "relational":
            for part in filter(self._is_rounded_sum, parts):
                text = "the referees add these fractions in different orders, and round differently"
                yield Difference(part[0], f"{text}; compare whole numbers, or leave a margin")

    def _is_continuous(self, expression: Expression) -> bool:
        return is_random(expression) and not may_be_zero_by_chance(expression)

    def _is_rounded_sum(self, expression: Expression) -> bool:
        """Of enough fixed fractions, so that it can land exactly on a threshold."""
        if expression.etype != ("aggregation", "sum"):
            return False
        sizes = [len(self.model.type_to_objects[kind]) for _, kind in bound_variables(expression)]
        has_fraction, pending = False, children(expression)
        while pending:
            (family, name), part = pending[-1].etype, pending.pop()
            if family == "pvar" and self.model.variable_ranges.get(name) == "real":
                if name not in self.model.non_fluents:
                    return False
                has_fraction |= bool(np.any(np.mod(self.model.non_fluents[name], 2.0**-10)))
            has_fraction |= name == "/" or (family == "constant" and part.args % 2.0**-10 != 0)
            pending += children(part) if family != "relational" else []
        return has_fraction and math.prod(sizes) >= PAIRWISE_FROM

    def _may_be_nan(self, factor: Expression, quotient: Expression) -> bool:
        """Whether the factor may be 0 while the other divides by a fluent, or sum, that is too."""
        if quotient.etype != ("arithmetic", "/") or self._sign(factor) == _POSITIVE:
            return False
        family, name = (divisor := quotient.args[1]).etype
        varies = family in ("pvar", "aggregation") and name not in self.model.non_fluents
        return varies and self._sign(divisor) < _POSITIVE

    def _sign(self, expression: Expression) -> int:
        family, name = expression.etype
        if family == "constant":
            return int(np.sign(float(expression.args)) + 1)
        if family == "pvar":
            return self._signs.get(name, _NON_NEGATIVE)
        if family in ("boolean", "relational") or name in (
            *_DISCRETE,
            "abs",
            "sqrt",
            "exists",
            "forall",
        ):
            return _NON_NEGATIVE
        signs = [self._sign(part) for part in children(expression)]
        if name == "exp":
            return _POSITIVE
        if name == "max" or (name == "+" and _ANY not in signs):
            return max(signs)
        if name in ("if", "switch"):
            return min(signs[1:])
        if name in ("*", "/", "min", "sum", "prod", "avg", "minimum", "maximum", "ceil"):
            return min(signs)
        return min(*signs, _NON_NEGATIVE) if name in ("div", "mod", "floor", "round") else _ANY
