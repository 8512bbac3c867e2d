"""Knowledge compilation: the expectation of an expression, as another expression.

Coins and clusters of uncertain inputs are independent. Operands that share none of them are
combined by the product rule, and operands that do are first separated by Shannon expansion. That is
exact up to a limit on the depth of expansion; beyond it, operands are taken to be independent.
"""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable
from functools import reduce

from ippc_ospi.simulator.analysis.support import Supports, connected
from ippc_ospi.simulator.compiler.graph import FALSE, ONE, TRUE, ZERO, Graph

Distribution = dict[int, int]  # from a node for each value to a node for its chance
Cases = list[tuple[int, dict[int, int]]]  # each is a chance, and a value for each of some nodes

_MAX_DEPTH = 5
_MAX_VALUES = 64  # a quantity with more is replaced by its mean


class Expectation:
    """Builds the nodes for means and distributions, with the uncertain inputs summed out."""

    def __init__(self, graph: Graph, coins: Iterable[int]) -> None:
        self.graph, self.supports, self._depth = graph, Supports(graph, coins), 0
        self._means: dict[int, int] = {}
        self._distributions: dict[int, Distribution] = {}
        self._cases: dict[int, Cases] = {}

    def add_cluster(self, cases: Cases) -> None:
        """Make some inputs uncertain, with this joint distribution."""
        self.supports.add_inputs(inputs := cases[0][1])
        for node in inputs:
            self._cases[node] = cases
            self._distributions[node] = self._mixture((p, values[node]) for p, values in cases)

    def mean(self, node: int) -> int:
        """Of a boolean, that is its chance."""
        if not self.supports[node]:
            return node
        if node not in self._means:
            self._means[node] = self._mean(node)
        return self._means[node]

    def distribution(self, node: int) -> Distribution:
        if not self.supports[node]:
            return {node: ONE}
        if node not in self._distributions:
            if self.graph[node].range.is_boolean:
                found = {FALSE: self._complement(self.mean(node)), TRUE: self.mean(node)}
            elif (pivot := self._pivot(node)) is not None:
                found = self._mixture(self._expanded(node, pivot))
            else:
                found = self._enumerated(node)
            self._distributions[node] = found
        return self._distributions[node]

    def given(self, node: int, values: dict[int, int]) -> int:
        """`node` with some uncertain nodes under it replaced."""
        above = [other for other in self.supports.cone(node) if other not in values]
        return self.graph.substituted(values, above).get(node, node)

    def product(self, factors: Iterable[int]) -> int:
        return reduce(lambda a, b: self.graph.apply("mul", a, b), factors, ONE)

    def _mean(self, node: int) -> int:
        g, (operation, operands, *_) = self.graph, self.graph[node]
        if not operands:
            return self._average(self._distributions[node])
        if operation == "bernoulli":
            return self.mean(operands[0])
        if operation in ("add", "sub") or (operation == "div" and not self.supports[operands[1]]):
            return g.rebuilt(node, [self.mean(operand) for operand in operands])
        if operation in ("and", "or"):
            groups = connected([self.supports[operand] for operand in operands])
            if len(groups) > 1:
                parts = [g.rebuilt(node, [operands[i] for i in group]) for group in groups]
                return self._connect(operation, parts)
        if (pivot := self._pivot(node)) is not None:
            cases = self._expanded(node, pivot)
            return g.add(*(self.product((chance, self.mean(case))) for chance, case in cases))
        if operation in ("and", "or"):
            return self._connect(operation, operands)
        if operation == "mul":
            return self.product(map(self.mean, operands))
        if operation == "select":
            chance, then, otherwise = map(self.mean, operands)
            if not self.supports[operands[0]]:
                return g.select(chance, then, otherwise)
            cases = (chance, then), (self._complement(chance), otherwise)
            return g.add(*map(self.product, cases))
        return self._average(self._enumerated(node))

    def _connect(self, connective: str, operands: Iterable[int]) -> int:
        """Of independent operands."""
        g, parts = self.graph, list(operands)
        certain = [part for part in parts if not self.supports[part]]
        chances = [self.mean(part) for part in parts if self.supports[part]]
        if connective == "and":
            return g.select(g.and_(*certain), self.product(chances), ZERO)
        none = self.product(map(self._complement, chances))
        return g.select(g.or_(*certain), ONE, self._complement(none) if chances[1:] else chances[0])

    def _enumerated(self, node: int) -> Distribution:
        """Over every combination of the values of independent operands."""
        operation, operands, *_ = self.graph[node]
        if operation == "select":
            chance = self.mean(operands[0])
            return self._mixture([(chance, operands[1]), (self._complement(chance), operands[2])])
        if operation == "add":  # a convolution
            return reduce(lambda a, b: self._combined(node, a, b), map(self.distribution, operands))
        return self._combined(node, *map(self.distribution, operands))

    def _combined(self, node: int, *operands: Distribution) -> Distribution:
        cases = []
        for pairs in itertools.product(*(operand.items() for operand in operands)):
            values, chances = zip(*pairs, strict=True)
            cases.append((self.product(chances), self.graph.rebuilt(node, values)))
        return self._mixture(cases)

    def _mixture(self, cases: Iterable[tuple[int, int]]) -> Distribution:
        """Each case is a chance and a node."""
        terms = defaultdict(list)
        for weight, case in cases:
            for value, chance in self.distribution(case).items():
                terms[value].append(self.product((weight, chance)))
        found = {value: self.graph.add(*chances) for value, chances in terms.items()}
        return found if len(found) <= _MAX_VALUES else {self._average(found): ONE}

    def _expanded(self, node: int, pivot: Cases) -> Iterable[tuple[int, int]]:
        """`node` in each case. What the caller does with one is a level deeper."""
        for chance, values in pivot:
            self._depth += 1
            try:
                yield chance, self.given(node, values)
            finally:
                self._depth -= 1

    def _pivot(self, node: int) -> Cases | None:
        """What to expand on to separate the operands; None if they are to count as independent."""
        supports, (operation, operands, *_) = self.supports, self.graph[node]
        parts = [supports[operand] for operand in operands]
        if operation == "select":  # only one branch is ever taken
            parts = [parts[0], parts[1] | parts[2]]
        seen = shared = 0
        for bits in parts:
            seen, shared = seen | bits, shared | seen & bits
        if not shared or self._depth >= _MAX_DEPTH:
            return None
        cone = supports.cone(node)
        uses = Counter(n for user in cone for n in self.graph[user].operands)
        repeated = [n for n, count in uses.items() if count > 1 and supports[n] & shared]
        repeated.sort(key=lambda n: ((supports[n] & shared).bit_count(), uses[n]), reverse=True)
        for part in repeated:
            if self._is_module(part, node):
                return [(chance, {part: v}) for v, chance in self.distribution(part).items()]
        return next(
            (self._cases[n] for n in cone if n in self._cases and supports[n] & shared), None
        )

    def _is_module(self, part: int, whole: int) -> bool:
        """Whether `whole` reads what `part` reads only through it."""
        supports = self.supports
        for node in supports.cone(whole, avoiding=part):
            below = reduce(int.__or__, (supports[n] for n in self.graph[node].operands), 0)
            if supports[node] & ~below & supports[part]:
                return False
        return True

    def _average(self, distribution: Distribution) -> int:
        return self.graph.add(*map(self.product, distribution.items()))

    def _complement(self, chance: int) -> int:
        return self.graph.apply("sub", ONE, chance)
