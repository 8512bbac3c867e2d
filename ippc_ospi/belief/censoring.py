"""The chance that a noisy expression lies in an interval, as a node of the graph.

That is the likelihood of a reading that is clipped, rounded or compared (Tobin 1958).
"""

import math
from collections.abc import Container

from ippc_ospi.simulator.analysis.support import Supports
from ippc_ospi.simulator.compiler.graph import ONE, ZERO, Graph

IMPOSSIBLE = -1e300  # the logarithm of 0; it is finite, so that sums and differences are numbers
FAR = 1e30  # in place of an infinite end, for the same reason
_INSIDE = 1e-9  # by which an open end is drawn in
_CELLS = {"floor": (0, 1 - _INSIDE), "ceil": (_INSIDE - 1, 0), "round": (-0.5, 0.5)}
# Abramowitz and Stegun, 26.2.17: the normal's tail over its density, to within 1e-7 of the tail.
_SCALE, _SERIES = 0.2316419, (0.319381530, -0.356563782, 1.781477937, -1.821255978, 1.330274429)


class NotInvertible(Exception):
    """The expression cannot be solved for its noise."""


def logarithm_of(g: Graph, chance: int) -> int:
    return g.select(g.apply("lt", ZERO, chance), g.apply("ln", chance), g.constant(IMPOSSIBLE))


class Intervals:
    """Builds the node for the probability that an expression lies between two limits."""

    def __init__(self, graph: Graph, noise: Supports, normals: Container[int]) -> None:
        self._graph, self._noise, self._normals = graph, noise, normals

    def __call__(self, node: int, low: int, high: int) -> int:
        """The logarithm of the chance that it is from `low` to `high`, over the noise."""
        g, f, (operation, operands, *_) = self._graph, self._graph.apply, self._graph[node]
        if not self._noise[node]:
            return logarithm_of(g, g.and_(f("le", low, node), f("le", node, high)))
        if node in self._normals:
            return self._of_normal(low, high)
        if operation == "uniform":
            return logarithm_of(g, f("sub", f("min", high, ONE), f("max", low, ZERO)))
        noisy = [operand for operand in operands if self._noise[operand]]
        rest = [operand for operand in operands if not self._noise[operand]]
        if operation == "select" and operands[0] in rest:
            return g.select(operands[0], *(self(side, low, high) for side in operands[1:]))
        if len(noisy) != 1:
            raise NotInvertible
        (inner,), ends = noisy, (low, high)
        match operation:
            case "add":
                return self(inner, *(f("sub", end, g.add(*rest)) for end in ends))
            case "sub" if inner == operands[0]:
                return self(inner, *(g.add(end, rest[0]) for end in ends))
            case "sub":
                return self(inner, *(f("sub", rest[0], end) for end in ends[::-1]))
            case "mul" | "div" if operation == "mul" or inner == operands[0]:
                factor = rest[0] if operation == "mul" else f("div", ONE, rest[0])
                a, b = (f("div", end, factor) for end in ends)
                scaled = self(inner, f("min", a, b), f("max", a, b))
                return g.select(f("eq", factor, ZERO), self(ZERO, low, high), scaled)
            case "exp":
                return self(inner, *(f("ln", f("max", end, g.constant(1 / FAR))) for end in ends))
            case "ln":
                return self(inner, *(f("min", f("exp", end), g.constant(FAR)) for end in ends))
            case "max":
                found = self(inner, g.select(f("le", low, rest[0]), g.constant(-FAR), low), high)
                return g.select(f("le", rest[0], high), found, g.constant(IMPOSSIBLE))
            case "min":
                found = self(inner, low, g.select(f("le", rest[0], high), g.constant(FAR), high))
                return g.select(f("le", low, rest[0]), found, g.constant(IMPOSSIBLE))
            case "floor" | "ceil" | "round":
                cells = zip((f("ceil", low), f("floor", high)), _CELLS[operation], strict=True)
                return self(inner, *(g.add(end, g.constant(more)) for end, more in cells))
        raise NotInvertible

    def _of_normal(self, low: int, high: int) -> int:
        """An interval is mirrored into the upper half, where its two tails differ most."""
        g, f = self._graph, self._graph.apply
        is_upper = f("lt", ZERO, g.add(low, high))
        near, far = (
            self._log_tail(g.select(is_upper, own, f("sub", ZERO, mirrored)))
            for own, mirrored in ((low, high), (high, low))
        )
        return g.add(near, logarithm_of(g, f("sub", ONE, f("exp", f("sub", far, near)))))

    def _log_tail(self, z: int) -> int:
        """Of the chance that a standard normal exceeds it."""
        g, f, number = self._graph, self._graph.apply, self._graph.constant
        size = f("min", f("abs", z), number(FAR))
        t, series = f("div", ONE, g.add(ONE, f("mul", number(_SCALE), size))), ZERO
        for coefficient in reversed(_SERIES):
            series = f("mul", t, g.add(series, number(coefficient)))
        density = f(
            "sub", number(-math.log(math.tau) / 2), f("div", f("mul", size, size), number(2))
        )
        outer = g.add(density, f("ln", series))
        return g.select(f("le", ZERO, z), outer, f("ln", f("sub", ONE, f("exp", outer))))
