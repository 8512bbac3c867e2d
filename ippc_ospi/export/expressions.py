"""Nodes of the ground graph, as Python expressions in the dictionaries `state` and `action`."""

import math

from ippc_ospi.errors import OspiError
from ippc_ospi.problem import Layout
from ippc_ospi.problem.expressions import bare
from ippc_ospi.simulator.ground_model import GroundModel

_MOST_CHARACTERS, _MOST_DEPTH = 200_000, 60
_INFIX = {
    "add": "+", "sub": "-", "mul": "*", "div": "/", "mod": "%", "floordiv": "//",
    "eq": "==", "lt": "<", "le": "<=", "and": "and", "or": "or",
}  # fmt: skip
_IN_MATH = "floor ceil sqrt exp cos sin tan acos asin atan cosh sinh tanh pow"
_FUNCTIONS = {name: name for name in ("min", "max", "abs", "round")}
_FUNCTIONS |= {name: f"math.{name}" for name in _IN_MATH.split()}
_FUNCTIONS |= {"ln": "math.log", "lngamma": "math.lgamma"}


def literal(number: float) -> str:
    if not math.isfinite(number):
        return f"float('{number}')"
    return (
        str(int(number))
        if float(number).is_integer() and abs(number) < 1e15
        else repr(float(number))
    )


class Expressions:
    """A name from the RDDL appears only as a string literal."""

    def __init__(self, ground: GroundModel) -> None:
        self._graph, self._problem, self._known = ground.graph, ground.problem, dict[int, str]()

    def __call__(self, node: int, depth: int = 0) -> str:
        if node not in self._known and depth <= _MOST_DEPTH:
            operands = [self(own, depth + 1) for own in self._graph[node].operands]
            self._known[node] = self._written(node, operands)
        if depth > _MOST_DEPTH or len(self._known[node]) > _MOST_CHARACTERS:
            raise OspiError(
                "the preconditions are too large to write out, so legality cannot be kept"
            )
        return self._known[node]

    def _written(self, node: int, operands: list[str]) -> str:
        operation, _, value, *_ = self._graph[node]
        match operation, operands:
            case "constant", _:
                return literal(value)
            case "state", _:
                return _fluent("state", self._problem.states, value)
            case "action", _:
                return _fluent("action", self._problem.actions, value)
            case "table", [index] if value == (1, 0):
                return f"(not {index})"
            case "table", [index]:
                return f"[{', '.join(map(literal, value))}][int({index})]"
            case "select", [condition, then, otherwise]:
                return f"({then} if {condition} else {otherwise})"
            case "sgn", [operand]:
                return f"(({operand} > 0) - ({operand} < 0))"
            case _ if operation in _INFIX:
                return f"({f' {_INFIX[operation]} '.join(operands)})"
            case _ if operation in _FUNCTIONS:
                return f"{_FUNCTIONS[operation]}({', '.join(operands)})"
        raise OspiError(f"a precondition uses `{operation}`, so legality cannot be kept")


def _fluent(dictionary: str, layout: Layout, row: int) -> str:
    """An enum's value is a name in a dictionary, and its index in the graph."""
    entry, values = f"{dictionary}[{layout.keys[row]!r}]", layout.fluent_at(row).values
    return f"{[str(bare(own)) for own in values]!r}.index({entry})" if values else entry
