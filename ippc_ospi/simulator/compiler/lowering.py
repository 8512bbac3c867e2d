"""Choose the kernel's instructions and registers for a graph."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ippc_ospi.simulator import noise
from ippc_ospi.simulator.compiler.graph import IN_ORDER, ZERO, Graph, Node
from ippc_ospi.simulator.compiler.kernel import Opcode
from ippc_ospi.simulator.compiler.operations import DRAWS

BYTE, REAL = 0, 1  # the two banks of registers


class Register(NamedTuple):
    """A value written once. `allocate` packs these into few physical registers."""

    bank: int
    number: int


Instruction = tuple[
    Opcode, Register | int, Register | int, Register | int, Register | int, Register | int
]


class Lowering:
    """Emits the instructions that compute some nodes, and allocates their registers."""

    def __init__(self, graph: Graph, input_bank: int, action_rows: Mapping[int, int]) -> None:
        self.graph, self.input_bank, self.action_rows = graph, input_bank, action_rows
        self.instructions: list[Instruction] = []
        self.constants: list[float] = []
        self._offsets: dict[tuple[float, ...], int] = {}
        self._registers: dict[tuple[int, int], Register] = {}  # by node and bank

    def store(self, node: int, bank: int, row: int) -> None:
        self._prepare(node)
        opcode = Opcode.BYTE_STORE if bank == BYTE else Opcode.REAL_STORE
        self.instructions.append((opcode, row, self._in(bank, node), 0, 0, 0))

    def allocate(self) -> tuple[np.ndarray, tuple[int, int]]:
        """The code, and how many registers it needs in each bank."""
        last_use = {
            field: line
            for line, instruction in enumerate(self.instructions)
            for field in instruction
            if isinstance(field, Register)
        }
        physical: dict[Register, int] = {}
        free: tuple[list[int], list[int]] = ([], [])
        counts = [1, 1]  # register 0 stays zero; unused operands point at it
        code = []
        for line, instruction in enumerate(self.instructions):
            self.graph.deadline.enforce()
            if isinstance(target := instruction[1], Register):
                if not free[target.bank]:
                    free[target.bank].append(counts[target.bank])
                    counts[target.bank] += 1
                physical[target] = free[target.bank].pop()
            code.append([physical[f] if isinstance(f, Register) else f for f in instruction])
            for field in set(instruction):
                if isinstance(field, Register) and last_use[field] == line:
                    free[field.bank].append(physical[field])
        return np.array(code, dtype=np.uint32).reshape(-1, 6), (counts[BYTE], counts[REAL])

    def _prepare(self, root: int) -> None:
        """Lower deep operands first, so that lowering itself recurses only a little."""
        pending = [root]
        while pending:
            node = pending[-1]
            missing = [n for n in self._needed(self.graph[node]) if not self._is_ready(n)]
            if missing:
                pending += reversed(missing)
            elif not self._is_ready(pending.pop()):
                self._lower(node)

    def _needed(self, node: Node) -> list[int]:
        # Tables are lowered by their users, which can often fuse them.
        nodes = self.graph.nodes
        return [nodes[n].operands[0] if nodes[n].operation == "table" else n for n in node.operands]

    def _is_ready(self, node: int) -> bool:
        is_cheap = not self.graph[node].operands and self.graph[node].operation not in DRAWS
        return is_cheap or (node, BYTE) in self._registers or (node, REAL) in self._registers

    def _in(self, bank: int, node: int) -> Register | int:
        if node == ZERO:
            return 0
        if self.graph[node].operation == "constant":
            # Filled anew for each use: a live register would crowd the cache.
            if bank == BYTE:
                return self._emit(Opcode.BYTE_FILL, int(self.graph[node].value))
            return self._emit(Opcode.FILL, self._offset([self.graph[node].value]))
        if (node, bank) not in self._registers:
            other = self._registers.get((node, 1 - bank)) or self._lower(node, bank)
            if other.bank != bank:
                opcode = Opcode.TO_BYTE if bank == BYTE else Opcode.TO_REAL
                self._registers[node, bank] = self._emit(opcode, other)
        return self._registers[node, bank]

    def _lower(self, node: int, wanted: int = BYTE) -> Register:
        self.graph.deadline.enforce()
        register = self._select_instructions(self.graph[node], wanted)
        self._registers[node, register.bank] = register
        return register

    def _select_instructions(self, node: Node, wanted: int) -> Register:
        operation, operands = node.operation, node.operands
        are_bytes = all(self.graph[operand].range.is_byte for operand in operands)
        match operation:
            case "state" | "action":
                prefix = "BYTE" if self.input_bank == BYTE else "REAL"
                row = node.value if operation == "state" else self.action_rows[node.value]
                return self._emit(Opcode[f"{prefix}_{operation.upper()}"], row)
            case "table":
                return self._table(node, wanted)
            case "and":
                return self._and(operands)
            case "or":
                return self._fold(Opcode.OR, operands)
            case "add" if node.value == IN_ORDER:
                total = self._in(REAL, operands[0])
                for operand in operands[1:]:
                    total = self._emit(Opcode.ADD, total, self._in(REAL, operand))
                assert isinstance(total, Register)
                return total
            case "add":
                return self._sum(operands)
            case "select":
                opcode, bank = (Opcode.BYTE_SELECT, BYTE) if are_bytes else (Opcode.SELECT, REAL)
                sides = [self._in(bank, side) for side in operands[1:]]
                return self._emit(opcode, self._in(BYTE, operands[0]), *sides)
            case "eq" | "lt" | "le" if are_bytes:
                sides = [self._in(BYTE, side) for side in operands]
                return self._emit(Opcode[f"BYTE_{operation.upper()}"], *sides)
        if operation in DRAWS:
            return self._draw(node)
        return self._emit(Opcode[operation.upper()], *[self._in(REAL, n) for n in operands])

    def _table(self, node: Node, wanted: int) -> Register:
        if not self.graph[node.operands[0]].range.is_byte:
            index, offset = self._in(REAL, node.operands[0]), self._offset(node.value)
            return self._emit(Opcode.WIDE_TABLE, index, offset, len(node.value) - 1)
        index, entries = self._in(BYTE, node.operands[0]), node.value
        if wanted == BYTE and node.range.is_boolean:
            # One run of ones, or of zeros, is a range test; byte arithmetic wraps around.
            edges = [i for i in range(1, len(entries)) if entries[i] != entries[i - 1]]
            if len(edges) <= 2:
                start, stop = edges[0], (edges[1] if edges[1:] else 256)
                start, stop = (stop, start) if entries[0] else (start, stop)
                return self._emit(Opcode.WITHIN, index, start % 256, (stop - start - 1) % 256)
        if wanted == BYTE and node.range.is_byte and len(entries) == 2:
            no, yes = (self._in(BYTE, self.graph.constant(entry)) for entry in entries)
            return self._emit(Opcode.BYTE_SELECT, index, yes, no)
        opcode = Opcode.EITHER if len(entries) == 2 else Opcode.TABLE
        return self._emit(opcode, index, self._offset(entries))

    def _and(self, operands: Sequence[int]) -> Register:
        for kept, negated in (operands, operands[::-1]) if len(operands) == 2 else ():
            if self.graph[negated].value == (1, 0):
                plain = self.graph[negated].operands[0]
                return self._emit(Opcode.AND_NOT, self._in(BYTE, kept), self._in(BYTE, plain))
        return self._fold(Opcode.AND, operands)

    def _fold(self, opcode: Opcode, operands: Sequence[int]) -> Register:
        """A chain of four-operand instructions."""
        result = self._in(BYTE, operands[0])
        for start in range(1, len(operands), 3):
            more = [self._in(BYTE, operand) for operand in operands[start : start + 3]]
            padding = [result if opcode == Opcode.AND else 0] * (3 - len(more))
            result = self._emit(opcode, result, *more, *padding)
        assert isinstance(result, Register)
        return result

    def _sum(self, operands: Sequence[int]) -> Register:
        """Add bytes as bytes for as long as they cannot overflow."""
        groups: list[list[int]] = []
        room = 0.0
        for operand in sorted(operands, key=lambda n: not self.graph[n].range.is_byte):
            values = self.graph[operand].range
            if not values.is_byte or values.high > room:
                groups.append([])
                room = 255 if values.is_byte else 0
            groups[-1].append(operand)
            room -= max(values.high, 0)
        if len(groups) == 1:
            return self._fold(Opcode.BYTE_ADD, groups[0])
        total = None
        for group in groups:
            part = (
                self._emit(Opcode.TO_REAL, self._fold(Opcode.BYTE_ADD, group))
                if len(group) > 1
                else self._in(REAL, group[0])
            )
            total = part if total is None else self._emit(Opcode.ADD, total, part)
        assert isinstance(total, Register)
        return total

    def _draw(self, node: Node) -> Register:
        identity = int(noise.mix(np.uint32(node.value + 1)))
        if node.operation == "bernoulli":
            chance = self.graph[node.operands[0]]
            entries = (chance.value,) * 2 if chance.operation == "constant" else chance.value
            if chance.operation in ("constant", "table") and len(entries) == 2:
                flag = self._in(BYTE, chance.operands[0]) if chance.operands else 0
                chances = self._offset(np.clip(np.nan_to_num(entries), 0, 1).tolist())
                return self._emit(Opcode.BERNOULLI_EITHER, flag, chances, 0, identity)
        parameters = [*(self._in(REAL, operand) for operand in node.operands), 0, 0, 0][:3]
        return self._emit(Opcode[node.operation.upper()], *parameters, identity)

    def _emit(self, opcode: Opcode, *operands: Register | int) -> Register:
        is_real = opcode >= Opcode.FILL or opcode in (Opcode.REAL_STATE, Opcode.REAL_ACTION)
        target = Register(REAL if is_real else BYTE, len(self.instructions))
        a, b, c, d = (*operands, 0, 0, 0)[:4]
        self.instructions.append((opcode, target, a, b, c, d))
        return target

    def _offset(self, numbers: Sequence[float]) -> int:
        key = tuple(numbers)
        if key not in self._offsets:
            self._offsets[key] = len(self.constants)
            self.constants += key
        return self._offsets[key]
