"""Nodes that follow the action, for one state at a time: a change of one fluent costs only what it
affects. That is what a local search over actions needs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ippc_ospi.kernels import kernel
from ippc_ospi.simulator.actions.coding import ActionCoding
from ippc_ospi.simulator.compiler.graph import ACTION, Graph
from ippc_ospi.simulator.compiler.kernel import Opcode, library_call
from ippc_ospi.simulator.compiler.program import Program

_PAIRWISE = {"add": Opcode.ADD, "and": Opcode.MIN, "or": Opcode.MAX}


class Code(NamedTuple):
    """Slots hold the action's rows, then what the state alone decides, then each line's result."""

    lines: np.ndarray  # (lines, 5) the opcode, the target and three operands
    constants: np.ndarray  # the tables
    starts: np.ndarray  # (action rows + 2,) where each one's part of `affected` begins
    affected: np.ndarray  # lines in order; the last part has them all
    outputs: np.ndarray  # slots


class IncrementalProgram:
    """The instructions for those nodes, and which of them each fluent affects."""

    def __init__(self, g: Graph, coding: ActionCoding, outputs: Sequence[int]) -> None:
        """`outputs` may depend on the state and the action, but on no draw."""
        cone, rows = g.cone(outputs, ACTION), len(coding.layout_rows)
        read = [*outputs, *(operand for node in cone for operand in g[node].operands)]
        context = [node for node in dict.fromkeys(read) if not g[node].depends & ACTION]
        self.context = Program(g, coding.dtype, (), context)
        slots = {node: rows + place for place, node in enumerate(context)}
        sources = [*({row} for row in range(rows)), *(set[int]() for _ in context)]  # by slot
        lines, constants = list[list[int]](), list[float]()

        def emit(opcode: Opcode, operands: Sequence[int], *numbers: int) -> int:
            lines.append([opcode, len(sources), *operands, *numbers, 0, 0][:5])
            sources.append(set().union(*(sources[slot] for slot in operands)))
            return len(sources) - 1

        for node in cone:
            g.deadline.enforce()
            operation, value = g[node].operation, g[node].value
            own = [slots[operand] for operand in g[node].operands]
            if operation == "action":
                own = [coding.batch_row[value]]
            elif operation == "table":
                own = [emit(Opcode.TABLE, own, len(constants), len(value) - 1)]
                constants += value
            elif operation not in _PAIRWISE:
                own = [emit(Opcode[operation.upper()], own)]
            own.sort(key=lambda slot: min(sources[slot], default=-1))
            while len(own) > 1:  # a balanced tree, in which one term affects few lines
                pairs = [own[place : place + 2] for place in range(0, len(own), 2)]
                own = [emit(_PAIRWISE[operation], p) if len(p) == 2 else p[0] for p in pairs]
            slots[node] = own[0]
        affected = [list[int]() for _ in range(rows)] + [list(range(len(lines)))]
        for number, line in enumerate(lines):
            for row in sources[line[1]]:
                affected[row].append(number)
        self.size = len(sources)
        self.rows_of_output = [sources[slots[node]] for node in outputs]
        self.code = Code(
            np.array(lines, np.uint32).reshape(-1, 5),
            np.array(constants, float),
            np.cumsum([0, *map(len, affected)]),
            np.array([number for own in affected for number in own], np.uint32),
            np.array([slots[node] for node in outputs], np.uint32),
        )


@kernel(error_model="numpy", _nrt=False, forceinline=True)
def update(code: Code, slots: np.ndarray, row: int) -> None:
    """After that row of the action has changed; for all of them, one past the last."""
    for place in range(code.starts[row], code.starts[row + 1]):
        line = code.affected[np.uint64(place)]
        op, target, a = code.lines[line, 0], code.lines[line, 1], code.lines[line, 2]
        b, c, x = code.lines[line, 3], code.lines[line, 4], slots[a]
        if op == Opcode.TABLE:
            slots[target] = code.constants[b + np.uint32(min(max(x, 0), c))]
        else:
            slots[target] = _result(op, x, slots[b], slots[c])


@kernel(error_model="numpy", forceinline=True)
def _result(op: np.uint32, x: float, y: float, z: float) -> float:
    # fmt: off
    if op == Opcode.ADD: return x + y
    if op == Opcode.SUB: return x - y
    if op == Opcode.MUL: return x * y
    if op == Opcode.DIV: return x / y
    if op == Opcode.MIN: return min(x, y)
    if op == Opcode.MAX: return max(x, y)
    if op == Opcode.SELECT: return y if x else z
    if op == Opcode.EQ: return 1.0 if x == y else 0.0
    if op == Opcode.LT: return 1.0 if x < y else 0.0
    if op == Opcode.LE: return 1.0 if x <= y else 0.0
    if op == Opcode.ABS: return abs(x)
    if op == Opcode.SQRT: return np.sqrt(x)
    if op == Opcode.SGN: return np.sign(x)
    if op == Opcode.ROUND: return np.rint(x)
    if op == Opcode.FLOOR: return np.floor(x)
    if op == Opcode.CEIL: return np.ceil(x)
    # fmt: on
    return library_call(op, x, y, np.uint32(0))
