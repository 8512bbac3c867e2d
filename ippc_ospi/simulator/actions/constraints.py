"""Read preconditions as linear constraints on atoms, with bounds that depend on the state.

Sums, exactly-one groups and implications all have that form. Everything found here follows
from the preconditions, but may not be all of them: it guides the search for an action, and
the preconditions themselves have the last word.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ippc_ospi.problem import Layout
from ippc_ospi.simulator.compiler.graph import ACTION, FALSE, ONE, TRUE, ZERO, Graph

Variable = tuple[int, float | None]  # an atom, or (row, None) for a numeric fluent
_STRICTNESS = 1e-7  # a < b is read as a <= b - this
# Whole values get so much room, since rearranging rounds: 0.1 * 43 <= 4.3, but 4.3 / 0.1 < 43.
ROUNDING = 1e-9


@dataclass(frozen=True)
class Linear:
    """A weighted sum of variables, plus a node that no action affects."""

    weights: dict[Variable, float] = field(default_factory=dict)
    offset: int = ZERO


class _NotLinear(Exception):
    pass


class Constraints:
    """The linear constraints that have been read so far."""

    def __init__(self, graph: Graph, layout: Layout, values: Mapping[int, Sequence[float]]) -> None:
        """`values` has the non-default values of each discrete row; other rows are numeric."""
        self.graph, self.layout, self.values = graph, layout, values
        self.sums: list[tuple[dict[Variable, float], int]] = []  # weighted atoms <= a node
        self.allowed: dict[Variable, int] = defaultdict(lambda: TRUE)
        self.lower: dict[int, int] = defaultdict(lambda: graph.constant(-math.inf))
        self.upper: dict[int, int] = defaultdict(lambda: graph.constant(math.inf))

    def require(self, node: int, unless: Sequence[int] = ()) -> None:
        """Record that `node` holds, or else one of the nodes in `unless` does."""
        g = self.graph
        alternatives = [
            part for option in (node, *unless) for part in g.parts(option, "or", ACTION)
        ]
        excuse = g.or_(*[part for part in alternatives if not g[part].depends & ACTION])
        options = [part for part in alternatives if g[part].depends & ACTION]
        forms = {part: self._linear_or_none(part) for part in options}
        literals = [form for form in forms.values() if form is not None]
        others = [part for part, form in forms.items() if form is None]
        if not others:
            self._at_most(self._combined([(-1, form) for form in literals], ONE), excuse)
        elif len(others) == 1 and len(parts := g.parts(others[0], "and", ACTION)) > 1:
            for part in parts:
                self.require(part, [option for option in alternatives if option != others[0]])
        elif len(others) == 1:
            for excess in self._excesses(others[0]):
                # A true literal lifts the bound out of reach.
                slack = sum(map(abs, excess.weights.values())) + g[excess.offset].range.high
                if not literals or (math.isfinite(slack) and self._is_discrete(excess)):
                    lifted = [(-max(slack, 0), form) for form in literals]
                    self._at_most(self._combined([(1, excess), *lifted]), excuse)

    def _excesses(self, node: int) -> list[Linear]:
        """Linear forms that a comparison keeps at or below zero."""
        g, found = self.graph, self.graph[node]
        negated = found.value == (1, 0)
        if negated:
            found = g[found.operands[0]]
        try:
            sides = [self._linear(operand) for operand in found.operands]
        except _NotLinear:
            return []
        if found.operation == "table":
            accepted = [index for index, entry in enumerate(found.value) if entry]
            return [
                self._combined([(1, sides[0])], g.constant(-accepted[-1])),
                self._combined([(-1, sides[0])], g.constant(accepted[0])),
            ]
        if found.operation in ("le", "lt"):
            sign, is_strict = (-1 if negated else 1), (found.operation == "lt") != negated
            margin = g.constant(_STRICTNESS * is_strict)
            return [self._combined([(sign, sides[0]), (-sign, sides[1])], margin)]
        if found.operation == "eq" and not negated:
            return [self._combined([(sign, sides[0]), (-sign, sides[1])]) for sign in (1, -1)]
        return []

    def _at_most(self, excess: Linear, excuse: int) -> None:
        g = self.graph
        weights = {variable: weight for variable, weight in excess.weights.items() if weight}
        if not weights or excuse == TRUE:
            return
        bound = g.select(excuse, g.constant(math.inf), g.apply("sub", ZERO, excess.offset))
        (row, value), weight = next(iter(weights.items()))
        heaviest = sum(max(weight, 0) for weight in weights.values())
        if len(weights) == 1 and value is None:
            limits, tighter = (self.upper, "min") if weight > 0 else (self.lower, "max")
            limit = g.apply("div", bound, g.constant(weight))
            is_exact = float(weight).is_integer() and g[bound].range.integral
            if self.layout.fluent_at(row).kind == "int" and not is_exact:
                limit = g.add(limit, g.constant(math.copysign(ROUNDING, weight)))
            limits[row] = g.apply(tighter, limits[row], limit)
        elif len(weights) == 1 and weight > 0:
            fits = g.apply("le", g.constant(weight - ROUNDING), bound)
            self.allowed[row, value] = g.and_(self.allowed[row, value], fits)
        elif self._is_discrete(excess) and heaviest > g[bound].range.low:
            self.sums.append((weights, bound))

    def _is_discrete(self, form: Linear) -> bool:
        return all(value is not None for _, value in form.weights)

    def _linear_or_none(self, node: int) -> Linear | None:
        try:
            form = self._linear(node)
        except _NotLinear:
            return None
        return form if self._is_discrete(form) else None

    def _linear(self, node: int) -> Linear:
        g = self.graph
        operation, operands, value, _, depends = g[node]
        if not depends & ACTION:
            return Linear({}, node)
        numbers = [g[n].value for n in operands if g[n].operation == "constant"]
        varying = [n for n in operands if g[n].operation != "constant"]
        if operation == "action":
            if value not in self.values:
                return Linear({(value, None): 1})
            default = self.layout.defaults[value]
            return Linear(
                {(value, v): v - default for v in self.values[value]}, g.constant(default)
            )
        if operation in ("add", "sub"):
            signs = [1] * len(operands) if operation == "add" else [1, -1]
            return self._combined(
                [(s, self._linear(n)) for s, n in zip(signs, operands, strict=True)]
            )
        if operation == "mul" and numbers:
            return self._combined([(numbers[0], self._linear(varying[0]))])
        fluent = g[varying[0]]
        if len(varying) == 1 and fluent.operation == "action" and fluent.value in self.values:
            row = fluent.value  # any function of one discrete fluent is linear in its atoms
            base = self._at(node, varying[0], self.layout.defaults[row])
            changes = {v: self._at(node, varying[0], v) - base for v in self.values[row]}
            return Linear({(row, v): change for v, change in changes.items()}, g.constant(base))
        if operation == "table":
            gradient = value[1] - value[0]
            if all(entry == value[0] + gradient * index for index, entry in enumerate(value)):
                return self._combined([(gradient, self._linear(operands[0]))], g.constant(value[0]))
        raise _NotLinear

    def _at(self, node: int, operand: int, number: float) -> float:
        g = self.graph
        return float(g[g.substituted({operand: g.constant(number)}, [node])[node]].value)

    def _combined(self, terms: Sequence[tuple[float, Linear]], offset: int = ZERO) -> Linear:
        g = self.graph
        weights: dict[Variable, float] = defaultdict(float)
        offsets = [offset]
        for scale, form in terms:
            for variable, weight in form.weights.items():
                weights[variable] += scale * weight
            if form.offset != ZERO:
                offsets.append(g.apply("mul", g.constant(scale), form.offset))
        return Linear(dict(weights), g.add(*offsets))

    def possible(self, row: int) -> list[float]:
        """The non-default values that some state allows."""
        return [value for value in self.values[row] if self.allowed.get((row, value)) != FALSE]
