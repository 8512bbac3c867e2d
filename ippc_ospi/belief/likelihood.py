"""The likelihood of an observed value, found by inverting the expression that drew it."""

import math
from collections.abc import Container, Sequence

from ippc_ospi.belief.expectation import Expectation
from ippc_ospi.belief.support import Supports
from ippc_ospi.simulator.compiler.graph import ONE, ZERO, Graph

TOLERANCE = 1e-6  # relative, within which two reals are the same
_ATOM = 1e6  # the density given to a real value that has a chance of its own


class _NotInvertible(Exception):
    pass


class Likelihood:
    def __init__(self, graph: Graph, noise: Sequence[int], normals: Container[int]) -> None:
        """`noise` is the draws to integrate out: those that only this observation reads."""
        coins = [draw for draw in noise if graph[draw].operation == "bernoulli"]
        self.graph, self._normals = graph, normals
        self._over_coins = Expectation(graph, coins)
        self._others = Supports(graph, set(noise) - set(coins))

    def __call__(self, node: int, observed: int) -> int | None:
        """A mass or a density, as a node. None if it has no closed form that is known here."""
        g = self.graph
        if g[observed].range.is_boolean and not self._others[node]:
            chance = self._over_coins.mean(node)
            return g.select(observed, chance, g.apply("sub", ONE, chance))
        try:
            return self._over_coins.mean(self._density(node, observed, g[observed].range.integral))
        except _NotInvertible:
            return None

    def _density(self, node: int, x: int, is_mass: bool) -> int:
        g, f, (operation, operands, *_) = self.graph, self.graph.apply, self.graph[node]
        if not self._others[node]:
            return f("eq", node, x) if is_mass else self._atom(node, x)
        noisy = [operand for operand in operands if self._others[operand]]
        rest = [operand for operand in operands if not self._others[operand]]
        if node in self._normals:
            bell = f("exp", f("mul", g.constant(-0.5), f("mul", x, x)))
            return f("mul", g.constant(math.tau**-0.5), bell)
        if operation == "select" and operands[0] in rest:
            return g.select(operands[0], *(self._density(n, x, is_mass) for n in operands[1:]))
        if not noisy:
            return self._of_draw(operation, operands, x)
        if len(noisy) > 1:
            raise _NotInvertible
        match operation:
            case "add":
                return self._density(noisy[0], f("sub", x, g.add(*rest)), is_mass)
            case "sub":
                inner = g.add(x, rest[0]) if noisy[0] == operands[0] else f("sub", rest[0], x)
                return self._density(noisy[0], inner, is_mass)
            case "mul" if not g[noisy[0]].range.integral:
                inner = self._density(noisy[0], f("div", x, rest[0]), is_mass)
                scaled = f("div", inner, f("abs", rest[0]))
                return g.select(f("eq", rest[0], ZERO), self._atom(ZERO, x), scaled)
            case "ln" if not g[noisy[0]].range.integral:
                inner = self._density(noisy[0], f("exp", x), is_mass)
                return f("mul", inner, f("exp", x))
        raise _NotInvertible

    def _of_draw(self, distribution: str, parameters: Sequence[int], x: int) -> int:
        g, f = self.graph, self.graph.apply
        if distribution == "uniform":
            return g.and_(f("le", ZERO, x), f("le", x, ONE))
        if distribution != "poisson":
            raise _NotInvertible
        rate = f("max", parameters[0], g.constant(1e-300))
        logarithm = f("sub", f("mul", x, f("ln", rate)), g.add(rate, f("lngamma", g.add(x, ONE))))
        return g.select(f("le", ZERO, x), f("exp", logarithm), ZERO)

    def _atom(self, node: int, x: int) -> int:
        g, f = self.graph, self.graph.apply
        slack = f("mul", g.constant(TOLERANCE), g.add(ONE, f("abs", x)))
        return g.select(f("le", f("abs", f("sub", node, x)), slack), g.constant(_ATOM), ZERO)
