"""The means of expressions that have other draws than coins."""

from collections.abc import Iterable

import numpy as np

from ippc_ospi.simulator.analysis.expectation import Distribution, Expectation
from ippc_ospi.simulator.analysis.support import connected, draws_in
from ippc_ospi.simulator.compiler.graph import ACTION, CHANCE, ONE, STATE, Graph, NotCompilable
from ippc_ospi.simulator.compiler.program import Program
from ippc_ospi.simulator.noise import random_keys

_SAMPLES = 2**16
_COUNTS = ("poisson", "binomial", "gamma")  # whose mean is the product of their parameters


class Means(Expectation):
    """For forecasts only: the mean of pure noise is sampled. It raises `NotCompilable` where it
    would need the whole distribution of a draw that is not a coin."""

    def __init__(self, graph: Graph, roots: Iterable[int]) -> None:
        super().__init__(graph, draws_in(graph, roots))

    def _mean(self, node: int) -> int:
        g = self.graph
        if g[node].operation in _COUNTS:
            return self.product(map(self.mean, g[node].operands))
        is_noise = not g[node].depends & (STATE | ACTION)
        if is_noise and any(g[draw].operation != "bernoulli" for draw in draws_in(g, [node])):
            keys = random_keys(np.random.default_rng(0), _SAMPLES)
            samples = Program(g, np.float64, (), [node])(np.empty((0, _SAMPLES)), keys=keys)[1]
            return g.constant(samples.mean())
        if (operation := g[node].operation) in ("and", "or"):
            flat = g.rebuilt(node, g.parts(node, operation, CHANCE))  # however it is bracketed
            return super()._mean(node) if flat == node else self.mean(flat)
        if g[node].operation == "table" and (found := self._of_power(node)) is not None:
            return found
        return super()._mean(node)

    def _of_power(self, table: int) -> int | None:
        """The mean of a + b·cⁿ, for a count n of independent events, is a product. That takes time
        in step with the events, and the count's distribution in step with their square."""
        g, values = self.graph, np.array(self.graph[table].value)
        count, rises = g[g[table].operands[0]], np.diff(values)
        if count.operation != "add" or not rises.all() or len(rises) < 2:
            return None
        events, ratio = count.operands, rises[1] / rises[0]
        are_independent = len(connected([self.supports[n] for n in events])) == len(events)
        if not (are_independent and all(g[n].range.is_boolean for n in events)):
            return None
        if np.allclose(rises, rises[0]):
            rise = self.product([g.constant(rises[0]), *map(self.mean, g[table].operands)])
            return g.add(g.constant(values[0]), rise)
        if not np.allclose(rises[1:], ratio * rises[:-1]):
            return None
        each = (g.add(ONE, self.product([g.constant(ratio - 1), self.mean(n)])) for n in events)
        factor = rises[0] / (ratio - 1)
        return g.add(g.constant(values[0] - factor), self.product([g.constant(factor), *each]))

    def _enumerated(self, node: int) -> Distribution:
        if self.graph[node].operation in ("uniform", *_COUNTS):
            raise NotCompilable("the mean of a function of a draw is not known")
        return super()._enumerated(node)
