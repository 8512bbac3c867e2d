"""Ground expressions as a DAG that is simplified while it is built.

A node is an integer. Equal expressions are one node, constants are folded, and any function
of a single small integer becomes a table. Every operand is older than its user.
"""

import contextlib
import math
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ippc_ospi.deadline import NEVER, Deadline
from ippc_ospi.simulator.compiler.operations import (
    BOOLEAN,
    DRAWS,
    EVALUATE,
    Range,
    is_singular,
    range_of,
    range_of_values,
)

FALSE, TRUE = ZERO, ONE = 0, 1
# What a node can depend on, as bits. The last is an operation that may give an infinity or NaN.
STATE, ACTION, CHANCE, SINGULARITY = 1, 2, 4, 8
IN_ORDER = "in order"  # the value of a sum whose terms must be added from first to last

MAX_NODES = 2_000_000
_MAX_TABLE = 128
_DUAL = {"and": "or", "or": "and"}


class NotCompilable(Exception):
    """The problem needs pyRDDLGym's simulator; the message says why."""


class Node(NamedTuple):
    """An operation and its operands, with the range of its value and what it depends on."""

    operation: str
    operands: tuple[int, ...]
    value: Any  # a constant's number, an input's row, a table's entries or a draw's identity
    range: Range
    depends: int


class Graph:
    """The nodes of a ground problem, and a constructor for each operation."""

    def __init__(self, most_nodes: int | None = None) -> None:
        self.nodes: list[Node] = []
        self._most_nodes = most_nodes or MAX_NODES
        self._known: dict[tuple[str, tuple[int, ...], Any], int] = {}
        self.deadline = NEVER
        self.constant(0)
        self.constant(1)

    def __getitem__(self, node: int) -> Node:
        return self.nodes[node]

    @contextlib.contextmanager
    def until(self, deadline: Deadline) -> Iterator[None]:
        """In this block, building or lowering nodes may raise `OutOfTime`."""
        earlier, self.deadline = self.deadline, deadline
        try:
            yield
        finally:
            self.deadline = earlier

    def reserve(self, count: int) -> None:
        self.deadline.enforce()
        if len(self.nodes) + count > self._most_nodes:
            raise NotCompilable(f"it grounds to more than {self._most_nodes:,} operations")

    def constant(self, number: float) -> int:
        number = float(number)
        known = self._known.get(("constant", (), number))
        if known is not None:
            return known
        depends = 0 if math.isfinite(number) else SINGULARITY
        return self._node("constant", (), number, range_of_values([number]), depends)

    def input(self, source: str, row: int, values: Range) -> int:
        """A row of the batch of states (`source` is "state") or of actions ("action")."""
        return self._node(source, (), row, values, STATE if source == "state" else ACTION)

    def draw(self, distribution: str, identity: int, *parameters: int) -> int:
        """Draws with different identities are independent, even with the same parameters."""
        if distribution == "bernoulli":
            chance = self[parameters[0]].range
            if chance.is_boolean:
                return parameters[0]
        return self._node(distribution, parameters, identity, DRAWS[distribution], CHANCE)

    def table(self, index: int, entries: Sequence[float]) -> int:
        """`entries[index]`, for an index that is a natural number within them."""
        inner = self[index]
        if inner.operation == "constant":
            return self.constant(entries[int(inner.value)])
        if inner.operation == "table":
            return self.table(inner.operands[0], [entries[int(entry)] for entry in inner.value])
        entries = tuple(map(float, entries[: int(inner.range.high) + 1]))
        if len(set(entries)) == 1:
            return self.constant(entries[0])
        if entries == tuple(range(len(entries))):
            return index
        depends = 0 if all(map(math.isfinite, entries)) else SINGULARITY
        return self._node("table", (index,), entries, range_of_values(entries), depends)

    def not_(self, node: int) -> int:
        return self.table(self.truth(node), (1, 0))

    def truth(self, node: int) -> int:
        return node if self[node].range.is_boolean else self.not_(self.apply("eq", node, ZERO))

    def and_(self, *operands: int) -> int:
        return self._connect("and", operands, neutral=TRUE)

    def or_(self, *operands: int) -> int:
        return self._connect("or", operands, neutral=FALSE)

    def add(self, *operands: int) -> int:
        terms = [term for term in operands if term != ZERO]
        if all(self[term].range.integral for term in terms):  # exact in any order
            terms = self._flattened("add", terms)
        if len(terms) > 2:
            terms = self._counted(terms)
        if len(terms) <= 1:
            return terms[0] if terms else ZERO
        if (folded := self._folded(lambda *values: sum(values), terms)) is not None:
            return folded
        ranges = [self[term].range for term in terms]
        return self._node("add", tuple(sorted(terms)), None, range_of("add", ranges))

    def add_in_order(self, *operands: int) -> int:
        """The sum as it is rounded from left to right. `add` may regroup its terms."""
        terms = [term for term in operands if term != ZERO]
        if len(terms) <= 2 or all(self[term].range.integral for term in terms):
            return self.add(*terms)
        if (folded := self._folded(lambda *values: reduce(np.add, values), terms)) is not None:
            return folded
        ranges = [self[term].range for term in terms]
        return self._node("add", tuple(terms), IN_ORDER, range_of("add", ranges))

    def multiply_strictly(self, a: int, b: int) -> int:
        """As IEEE has it, where 0 times an infinity is NaN. `apply` may give 0."""
        return self._general("mul", tuple(sorted((a, b))))

    def select(self, condition: int, then: int, otherwise: int) -> int:
        condition = self.truth(condition)
        if condition in (TRUE, FALSE) or then == otherwise:
            return otherwise if condition == FALSE else then
        if self[then].range.is_boolean and self[otherwise].range.is_boolean:
            if then in (TRUE, condition):
                return self.or_(condition, otherwise)
            if otherwise in (FALSE, condition):
                return self.and_(condition, then)
            if then == FALSE:
                return self.and_(self.not_(condition), otherwise)
            if otherwise == TRUE:
                return self.or_(self.not_(condition), then)
        return self._general("select", (condition, then, otherwise))

    def apply(self, operation: str, *operands: int) -> int:
        """Any operation in `EVALUATE`."""
        a, b = operands[0], operands[-1]
        match operation:
            case "select":
                return self.select(*operands)
            case "mul" if self[a].range.is_boolean:
                return self.select(a, b, ZERO)  # so that 0 times a division by zero is 0
            case "mul" if self[b].range.is_boolean:
                return self.select(b, a, ZERO)
            case "sub" if b == ZERO:
                return a
            case "div" | "pow" if b == ONE:
                return a
            case "pow" if b == self.constant(2):
                return self.apply("mul", a, a)
            case "pow" if b == self.constant(0.5):
                return self.apply("sqrt", a)
            case "eq" | "le" | "lt" if a == b and (self[a].range.integral or operation == "lt"):
                return FALSE if operation == "lt" else TRUE
            case "eq" | "mul" | "min" | "max":
                operands = tuple(sorted(operands))
        return self._general(operation, operands)

    def rebuilt(self, node: int, operands: Sequence[int]) -> int:
        """The same operation on other operands."""
        return self.operate(self[node].operation, self[node].value, operands)

    def operate(self, operation: str, value: Any, operands: Sequence[int]) -> int:
        """Any node but an input, from the `operation` and `value` of one in any graph."""
        if operation == "constant":
            return self.constant(value)
        if operation == "table":
            return self.table(operands[0], value)
        if operation in DRAWS:
            return self.draw(operation, value, *operands)
        if operation in ("and", "or"):
            return self._connect(operation, operands, neutral=int(operation == "and"))
        if operation == "add":
            return self.add_in_order(*operands) if value == IN_ORDER else self.add(*operands)
        if operation == "mul" and any(self[n].depends & SINGULARITY for n in operands):
            return self.multiply_strictly(*operands)
        return self.apply(operation, *operands)

    def cone(self, roots: Iterable[int], depends: int | None = None) -> list[int]:
        """The roots and all below them, oldest first; optionally only those with a dependence."""
        seen: set[int] = set()
        pending = list(roots)
        while pending:
            node = pending.pop()
            if node not in seen and (depends is None or self.nodes[node].depends & depends):
                seen.add(node)
                pending += self.nodes[node].operands
        return sorted(seen)

    def parts(self, node: int, connective: str, depends: int) -> list[int]:
        """The operands of an `and` or an `or`, looking through nesting and negation as far as
        they have a dependence."""
        found = self[node]
        if not found.depends & depends:
            return [node]
        if found.operation == connective:
            operands = list(found.operands)
        elif found.value == (1, 0) and self[found.operands[0]].operation == _DUAL[connective]:
            operands = [self.not_(operand) for operand in self[found.operands[0]].operands]
        else:
            return [node]
        return [part for operand in operands for part in self.parts(operand, connective, depends)]

    def substituted(self, replacements: dict[int, int], nodes: Iterable[int]) -> dict[int, int]:
        """`replacements`, extended to `nodes`, which must come oldest first. Only those that read
        a replaced node are built again."""
        self.deadline.enforce()
        result = dict(replacements)
        for node in nodes:
            if operands := self.nodes[node].operands:
                new = tuple(result.get(old, old) for old in operands)
                result[node] = node if new == operands else self.rebuilt(node, new)
        return result

    def copied(self, source: "Graph", roots: Sequence[int], inputs: dict[int, int]) -> list[int]:
        """`roots` of another graph, built here on `inputs`, which map its nodes to ours."""
        copies, pending = dict(inputs), list(roots)
        while pending:
            operation, operands, value, *_ = source[node := pending.pop()]
            if node in copies:
                continue
            if missing := [operand for operand in operands if operand not in copies]:
                pending += [node, *missing]
            else:
                copies[node] = self.operate(operation, value, [copies[n] for n in operands])
        return [copies[root] for root in roots]

    def _node(
        self, operation: str, operands: tuple[int, ...], value: Any, values: Range, depends: int = 0
    ) -> int:
        key = (operation, operands, value)
        if (node := self._known.get(key)) is None:
            self.reserve(1)
            for operand in operands:
                depends |= self.nodes[operand].depends
            node = self._known[key] = len(self.nodes)
            self.nodes.append(Node(operation, operands, value, values, depends))
        return node

    def _general(self, operation: str, operands: tuple[int, ...]) -> int:
        if (folded := self._folded(EVALUATE[operation], operands)) is not None:
            return folded
        ranges = [self[operand].range for operand in operands]
        depends = SINGULARITY if is_singular(operation, ranges) else 0
        values = range_of(operation, ranges)
        if operation == "mul" and operands[0] == operands[1]:  # so that its root is not singular
            values = values._replace(low=max(values.low, 0))
        return self._node(operation, operands, None, values, depends)

    def _folded(self, function: Any, operands: Sequence[int]) -> int | None:
        """A constant or a table, if the operands vary with at most one small integer."""
        index = None
        columns: list[Any] = []
        for operand in operands:
            operation, inner, value, values, _ = self.nodes[operand]
            if operation != "constant":
                if operation != "table":
                    if not values.is_byte or (values.high >= _MAX_TABLE and operation != "state"):
                        return None
                    inner, value = (operand,), range(int(values.high) + 1)
                if index not in (None, inner[0]):
                    return None
                index = inner[0]
            columns.append(value)
        with np.errstate(all="ignore"):
            result = function(*[np.asarray(column, dtype=np.float64) for column in columns])
        return self.constant(result) if index is None else self.table(index, result.tolist())

    def _connect(self, operation: str, operands: Sequence[int], neutral: int) -> int:
        if 1 - neutral in operands:
            return 1 - neutral
        # Tests of one integer, such as `n >= 2 ^ n <= 3` or `x ^ ~x`, merge into one table.
        by_index: dict[int, int] = {}
        for operand in map(self.truth, operands):
            index = self[operand].operands[0] if self[operand].operation == "table" else operand
            if by_index.get(index, operand) != operand:
                join = np.minimum if neutral == TRUE else np.maximum
                merged = self._folded(join, (by_index[index], operand))
                assert merged is not None
                operand = merged
            by_index[index] = operand
        terms = sorted(set(by_index.values()) - {neutral})
        if len(terms) <= 1 or terms[0] == 1 - neutral:
            return terms[0] if terms else neutral
        return self._node(operation, tuple(terms), None, BOOLEAN)

    def _flattened(self, operation: str, operands: list[int]) -> list[int]:
        """Short inner sums join the outer one; long ones are likely to be shared."""
        return [
            term
            for node in operands
            for term in (
                self[node].operands
                if self[node].operation == operation and len(self[node].operands) < 8
                else (node,)
            )
        ]

    def _counted(self, terms: list[int]) -> list[int]:
        """Turn `c*x + c*y + ...` over booleans into `c * (x + y + ...)`, and gather constants."""
        flags: dict[float, list[int]] = {}
        others: list[int] = []
        taken: list[int] = []
        total = 0.0
        for term in terms:
            node = self[term]
            if node.operation == "constant":
                total += node.value
            elif node.operation == "table" and len(node.value) == 2 and node.value[0] == 0:
                flags.setdefault(node.value[1], []).append(node.operands[0])
            elif node.operation == "sub" and node.range.integral:
                others.append(node.operands[0])
                taken.append(node.operands[1])
            else:
                others.append(term)
        if taken:
            others = [self.apply("sub", self.add(*others), self.add(*taken))]
        scaled = [self.apply("mul", self.constant(c), self.add(*xs)) for c, xs in flags.items()]
        return [t for t in (*scaled, *others, self.constant(total)) if t != ZERO]
