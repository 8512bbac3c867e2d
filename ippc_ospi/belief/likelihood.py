"""The log-likelihood of an observed value, found by inverting the expression that drew it."""

import math
from collections.abc import Container, Sequence
from typing import NamedTuple

from ippc_ospi.belief.censoring import FAR, IMPOSSIBLE, Intervals, NotInvertible, logarithm_of
from ippc_ospi.simulator.analysis.expectation import Expectation
from ippc_ospi.simulator.analysis.support import Supports, draws_in
from ippc_ospi.simulator.compiler.graph import ONE, ZERO, Graph

TOLERANCE = 1e-11  # relative to the terms that made them, within which two reals are the same
# Added for a real value that has a chance of its own, which then outweighs any density.
_ATOM = 1000.0
_WITH_ATOMS = ("min", "max", "floor", "ceil", "round", "select")


class Fit(NamedTuple):
    """Nodes for how well an observed value fits."""

    logarithm: int  # of its mass or density
    residual: int = ZERO  # how far off it is, in standard deviations of any continuous noise
    mass: int | None = None  # if only coins decide it


def fit_of(
    graph: Graph, node: int, observed: int, noise: Sequence[int], normals: Container[int]
) -> Fit | None:
    """`noise` is the draws that only this observation reads. If they cannot all be integrated out,
    one is, and the others stay to be sampled. None if not even that is possible."""
    coins = [draw for draw in noise if graph[draw].operation == "bernoulli"]
    others = [draw for draw in noise if draw not in coins]
    bells = [draws_in(graph, [n]) for n in graph.cone([node]) if n in normals]
    singles = [*bells, *([draw] for draw in others)]
    for integrated in (others, *(own for own in singles if set(own) < set(others))):
        try:
            own_coins = coins if integrated is others else []
            return _Inversion(graph, observed, own_coins, integrated, normals)(node)
        except NotInvertible:
            continue
    return None


def scaled(expect: Expectation, logarithm: int) -> tuple[int, int]:
    """The likelihood over the largest that it may be, which cannot underflow in every case. Also
    the logarithm of that largest."""
    g, largest = expect.graph, expect.graph.constant(IMPOSSIBLE)
    for value, chance in expect.distribution(logarithm).items():
        largest = g.select(g.apply("lt", ZERO, chance), g.apply("max", largest, value), largest)
    excess = g.apply("min", g.apply("sub", logarithm, largest), g.constant(100))
    is_possible = g.apply("lt", g.constant(IMPOSSIBLE / 2), logarithm)
    return g.select(is_possible, g.apply("exp", excess), ZERO), largest


class _Inversion:
    def __init__(
        self, graph: Graph, observed: int, coins: Sequence[int], others: Sequence[int],
        normals: Container[int],
    ) -> None:  # fmt: skip
        self.graph, self._observed, self._normals = graph, observed, normals
        self._over_coins, self._others = Expectation(graph, coins), Supports(graph, others)
        self._intervals = Intervals(graph, self._others, normals)
        self._is_whole = graph[observed].range.integral
        self._atom = ZERO if self._is_whole else graph.constant(_ATOM)

    def __call__(self, node: int) -> Fit:
        g, x, expect = self.graph, self._observed, self._over_coins
        if self._others[node]:
            logarithm, residual, _ = self._fit(node, x, g.apply("abs", x))
            if expect.supports[logarithm]:
                share, largest = scaled(expect, logarithm)
                logarithm = g.add(largest, logarithm_of(g, expect.mean(share)))
            return Fit(logarithm, residual)
        if g[x].range.is_boolean:
            chance = expect.mean(node)
            chances = chance, g.apply("sub", ONE, chance)
            logarithm = g.select(x, *(logarithm_of(g, own) for own in chances))
            return Fit(logarithm, mass=g.select(x, *chances))
        mass = expect.mean(self._equals(node, x, g.apply("abs", x)))
        return Fit(logarithm_of(g, mass), mass=mass)

    def _fit(self, node: int, x: int, size: int) -> Fit:
        """Of `node` having the value `x`, which was worked out from terms of this `size`."""
        g, f, (operation, operands, *_) = self.graph, self.graph.apply, self.graph[node]
        if not self._others[node]:
            return Fit(self._only_if(self._equals(node, x, size), self._atom))
        if node in self._normals:
            half_square = f("mul", g.constant(0.5), f("mul", x, x))
            return Fit(f("sub", g.constant(-math.log(math.tau) / 2), half_square), x)
        noisy = [operand for operand in operands if self._others[operand]]
        rest = [operand for operand in operands if not self._others[operand]]
        if operation == "select" and operands[0] in rest:
            return self._either(operands[0], *(self._fit(n, x, size) for n in operands[1:]))
        if not noisy:
            return self._of_draw(operation, operands, x, size)
        if len(noisy) > 1:
            raise NotInvertible
        (inner,), wider = noisy, g.add(size, *(f("abs", term) for term in rest))
        match operation:
            case "add":
                return self._fit(inner, f("sub", x, g.add(*rest)), wider)
            case "sub":
                undone = g.add(x, rest[0]) if inner == operands[0] else f("sub", rest[0], x)
                return self._fit(inner, undone, wider)
            case "mul":
                return self._of_product(inner, rest[0], x, size)
            case "div" if inner == operands[0]:
                return self._of_product(inner, f("div", ONE, rest[0]), x, size)
            case "ln":
                return self._stretched(self._fit(inner, f("exp", x), f("exp", x)), x)
            case "exp":
                inside = self._fit(inner, own := f("ln", x), g.add(ONE, f("abs", own)))
                found = self._stretched(inside, f("sub", ZERO, own))
                return self._either(f("lt", ZERO, x), found, Fit(g.constant(IMPOSSIBLE)))
            case "min" | "max":
                sides = (x, rest[0]) if operation == "min" else (rest[0], x)
                free = self._either(
                    f("lt", *sides), self._fit(inner, x, size), Fit(g.constant(IMPOSSIBLE))
                )
                clipped = Fit(g.add(self._intervals(node, rest[0], rest[0]), self._atom))
                return self._either(self._is_near(rest[0], x, wider), clipped, free)
            case "floor" | "ceil" | "round":
                mass = g.add(self._intervals(node, whole := f("round", x), whole), self._atom)
                return Fit(self._only_if(self._is_near(whole, x, size), mass))
            case "le" | "lt" if g[x].range.is_boolean and not self._has_atoms(inner):
                below, above = (g.constant(-FAR), rest[0]), (rest[0], g.constant(FAR))
                sides_of = (below, above) if inner == operands[0] else (above, below)
                mass = g.select(x, *(self._intervals(inner, *side) for side in sides_of))
                return Fit(g.add(mass, self._atom))
        raise NotInvertible

    def _has_atoms(self, node: int) -> bool:
        """Whether the noise may leave it equal to some number, where < and ≤ differ."""
        g = self.graph
        return any(g[n].operation in _WITH_ATOMS for n in g.cone([node]) if self._others[n])

    def _of_product(self, inner: int, factor: int, x: int, size: int) -> Fit:
        f, stretch = self.graph.apply, self.graph.apply("abs", factor)
        inside = self._fit(inner, f("div", x, factor), f("div", size, stretch))
        found = self._stretched(inside, f("sub", ZERO, f("ln", stretch)))
        return self._either(f("eq", factor, ZERO), self._fit(ZERO, x, size), found)

    def _stretched(self, fit: Fit, log_slope: int) -> Fit:
        """A change of variable scales a density, and leaves a mass as it is."""
        g, logarithm = self.graph, fit.logarithm
        if self._is_whole:
            return fit
        if g[logarithm].range.high >= _ATOM / 4:
            log_slope = g.select(g.apply("lt", logarithm, g.constant(_ATOM / 4)), log_slope, ZERO)
        return fit._replace(logarithm=g.add(logarithm, log_slope))

    def _of_draw(self, distribution: str, parameters: Sequence[int], x: int, size: int) -> Fit:
        g, f = self.graph, self.graph.apply

        def times_log(count: int, chance: int) -> int:
            return f("mul", count, f("ln", f("max", chance, g.constant(1e-300))))

        def log_factorial(count: int) -> int:
            return f("lngamma", g.add(count, ONE))

        if distribution == "uniform":
            residual = f("mul", f("sub", x, g.constant(0.5)), g.constant(12**0.5))
            return Fit(self._only_if(g.and_(f("le", ZERO, x), f("le", x, ONE)), ZERO), residual)
        if distribution == "gamma":
            divisor = g.add(x, f("lngamma", parameters[0]))
            density = f("sub", times_log(f("sub", parameters[0], ONE), x), divisor)
            return Fit(self._only_if(f("lt", ZERO, x), density))
        count = f("max", f("round", x), ZERO)
        is_count = self._is_near(count, x, size)
        if distribution == "poisson":
            (rate,) = parameters
            mass = f("sub", times_log(count, rate), g.add(rate, log_factorial(count)))
        else:
            trials, chance = parameters
            failures = f("max", f("sub", trials, count), ZERO)
            orders = f("sub", log_factorial(trials), g.add(*map(log_factorial, (count, failures))))
            mass = g.add(
                orders, times_log(count, chance), times_log(failures, f("sub", ONE, chance))
            )
            is_count = g.and_(is_count, f("le", count, trials))
        return Fit(self._only_if(is_count, g.add(mass, self._atom)))

    def _equals(self, node: int, x: int, size: int) -> int:
        g = self.graph
        if g[node].range.integral and g[x].range.integral:
            return g.apply("eq", node, x)
        terms = g[node].operands if g[node].operation in ("add", "sub") else [node]
        return self._is_near(node, x, g.add(size, *(g.apply("abs", term) for term in terms)))

    def _is_near(self, a: int, b: int, size: int) -> int:
        g, f = self.graph, self.graph.apply
        return f("le", f("abs", f("sub", a, b)), f("mul", g.constant(TOLERANCE), size))

    def _only_if(self, condition: int, logarithm: int) -> int:
        return self.graph.select(condition, logarithm, self.graph.constant(IMPOSSIBLE))

    def _either(self, condition: int, then: Fit, otherwise: Fit) -> Fit:
        select = self.graph.select
        return Fit(
            select(condition, then.logarithm, otherwise.logarithm),
            select(condition, then.residual, otherwise.residual),
        )
