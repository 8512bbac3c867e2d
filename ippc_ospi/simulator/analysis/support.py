"""Which uncertain quantities an expression reads: its support, as the bits of an integer."""

from collections.abc import Iterable, Sequence

import numpy as np

from ippc_ospi.simulator.compiler.graph import Graph
from ippc_ospi.simulator.compiler.operations import DRAWS


class Supports:
    """Computes and remembers the support of each node."""

    def __init__(self, graph: Graph, draws: Iterable[int]) -> None:
        """A draw stays uncertain when it is rebuilt on other parameters."""
        self.graph, self._known = graph, dict[int, int]()
        self._draws = {graph[node].value: 1 << bit for bit, node in enumerate(draws)}
        self._first_input = self._next_bit = max(self._draws.values(), default=0).bit_length()

    def add_inputs(self, nodes: Iterable[int]) -> None:
        """They are one uncertain quantity together. No earlier question may have met them."""
        self._known |= dict.fromkeys(nodes, 1 << self._next_bit)
        self._next_bit += 1

    def __getitem__(self, root: int) -> int:
        known, pending = self._known, [root]
        while root not in known:
            node = self.graph[pending[-1]]
            if missing := [operand for operand in node.operands if operand not in known]:
                pending += missing
                continue
            bits = self._draws.get(node.value, 0) if node.operation in DRAWS else 0
            for operand in node.operands:
                bits |= known[operand]
            known[pending.pop()] = bits
        return known[root]

    def of_inputs(self, node: int) -> int:
        """Leaving out the draws."""
        return self[node] >> self._first_input

    def cone(self, root: int, avoiding: int | None = None) -> list[int]:
        """The uncertain nodes from `root` down, oldest first."""
        seen, pending = set[int](), [root]
        while pending:
            if (node := pending.pop()) not in seen and node != avoiding and self[node]:
                seen.add(node)
                pending += self.graph[node].operands
        return sorted(seen)


def draws_in(graph: Graph, roots: Iterable[int]) -> list[int]:
    return [node for node in graph.cone(roots) if graph[node].operation in DRAWS]


def connected(supports: Sequence[int]) -> list[list[int]]:
    """The positions in `supports`, in groups that share no bit with each other."""
    groups: list[tuple[int, list[int]]] = []
    for position, bits in enumerate(supports):
        members, apart = [position], []
        for other_bits, others in groups:
            if other_bits & bits:
                bits, members = bits | other_bits, others + members
            else:
                apart.append((other_bits, others))
        groups = [*apart, (bits, members)]
    return [members for _, members in groups]


def group_numbers(supports: Sequence[int]) -> np.ndarray:
    """For each of `supports`, which of those groups it is in."""
    numbers = np.empty(len(supports), np.int64)
    for number, members in enumerate(connected(supports)):
        numbers[members] = number
    return numbers


def overlap(a: int, b: int) -> float:
    """Jaccard's index of two supports."""
    return (a & b).bit_count() / max((a | b).bit_count(), 1)
