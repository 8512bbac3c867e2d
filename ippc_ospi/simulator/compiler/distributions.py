"""RDDL's distributions, built from the five that the kernel can draw."""

import itertools
import math
from collections.abc import Sequence

from ippc_ospi.simulator.compiler.graph import ONE, TRUE, ZERO, Graph, NotCompilable


class Distributions:
    """Each call is a new draw, independent of all others."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.normals: set[int] = set()  # the nodes that are standard normal draws
        self.categoricals: dict[int, Sequence[int]] = {}  # the weights of each `discrete` draw
        self._identities = itertools.count()

    def bernoulli(self, chance: int, reached: int = TRUE) -> int:
        """`reached` is false where the result cannot matter; only exact enumeration needs it."""
        return self._draw("bernoulli", chance)

    def discrete(
        self, weights: Sequence[int], reached: int = TRUE, are_chances: bool = False
    ) -> int:
        """An index drawn in proportion to `weights`, as a chain of coins. If they `are_chances`,
        the referees insist that they add up to 1."""
        g = self.graph
        possible = [(index, weight) for index, weight in enumerate(weights) if weight != ZERO]
        tails = list(itertools.accumulate([weight for _, weight in possible[::-1]], g.add))[::-1]
        coins = []
        for (_, weight), tail in zip(possible[:-1], tails, strict=False):
            share = g.select(g.apply("lt", ZERO, tail), g.apply("div", weight, tail), ZERO)
            coins.append(self.bernoulli(share, reached))
            reached = g.and_(reached, g.not_(coins[-1]))
        result = g.constant(possible[-1][0] if possible else 0)
        for (index, _), coin in reversed(list(zip(possible, coins, strict=False))):
            result = g.select(coin, g.constant(index), result)
        self.categoricals[result] = weights
        return result

    def sample(self, name: str, a: int, b: int = ZERO, reached: int = TRUE) -> int:
        """Any other distribution, with its parameters as pyRDDLGym reads them."""
        g, f, number = self.graph, self.graph.apply, self.graph.constant
        match name:
            case "Uniform":
                return self._scaled(a, f("sub", b, a), self._draw("uniform"))
            case "Normal":
                return self._scaled(a, f("sqrt", b), self._normal())
            case "Exponential":
                return f("mul", a, self._exponential())
            case "Weibull":
                return f("mul", b, f("pow", self._exponential(), f("div", ONE, a)))
            case "Gamma":
                return f("mul", b, self._draw("gamma", a))
            case "Beta":
                x, y = self._draw("gamma", a), self._draw("gamma", b)
                return f("div", x, g.add(x, y))
            case "ChiSquare":
                return self.sample("Gamma", f("div", a, number(2)), number(2))
            case "Student":
                return f("div", self._normal(), f("sqrt", f("div", self.sample("ChiSquare", a), a)))
            case "Pareto":
                return f("mul", b, f("sub", f("exp", f("div", self._exponential(), a)), ONE))
            case "Gumbel":
                return f("sub", a, f("mul", b, f("ln", self._exponential())))
            case "Laplace":
                return self._scaled(a, b, f("sub", self._exponential(), self._exponential()))
            case "Cauchy":
                return self._scaled(a, b, f("div", self._normal(), self._normal()))
            case "Gompertz":
                return f("div", f("ln", g.add(ONE, f("div", self._exponential(), a))), b)
            case "Kumaraswamy":
                inner = f("sub", ONE, f("pow", self._draw("uniform"), f("div", ONE, b)))
                return f("pow", inner, f("div", ONE, a))
            case "Geometric":
                rate = f("sub", ZERO, f("ln", f("sub", ONE, a)))
                return f("max", ONE, f("ceil", f("div", self._exponential(), rate)))
            case "Poisson":
                return self._draw("poisson", a)
            case "Binomial":
                return self._draw("binomial", a, b)
            case "NegativeBinomial":
                odds = f("div", f("sub", ONE, b), b)
                return self._draw("poisson", self.sample("Gamma", a, odds))
        raise NotCompilable(f"it uses the {name} distribution")

    def _draw(self, distribution: str, *parameters: int) -> int:
        return self.graph.draw(distribution, next(self._identities), *parameters)

    def _scaled(self, location: int, scale: int, standard: int) -> int:
        return self.graph.add(location, self.graph.apply("mul", scale, standard))

    def _exponential(self) -> int:
        return self.graph.apply("sub", ZERO, self.graph.apply("ln", self._draw("uniform")))

    def _normal(self) -> int:
        f, number = self.graph.apply, self.graph.constant
        radius = f("sqrt", f("mul", number(2), self._exponential()))
        normal = f("mul", radius, f("cos", f("mul", number(math.tau), self._draw("uniform"))))
        self.normals.add(normal)
        return normal
