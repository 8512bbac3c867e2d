"""A ground program: some nodes of a graph, ready to run on a batch."""

import threading
from collections.abc import Mapping, Sequence

import numpy as np

from ippc_ospi.simulator.compiler import kernel
from ippc_ospi.simulator.compiler.graph import Graph
from ippc_ospi.simulator.compiler.lowering import BYTE, REAL, Lowering

_NO_BYTES, _NO_REALS = np.empty((0, 0), np.uint8), np.empty((0, 0), np.float64)


class _Scratch(threading.local):
    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Scratch, ()


class Program:
    """Computes its nodes for every column of a batch."""

    def __init__(
        self,
        graph: Graph,
        dtype: type,
        byte_outputs: Sequence[int] = (),
        real_outputs: Sequence[int] = (),
        action_rows: Mapping[int, int] | None = None,
    ) -> None:
        """`dtype` is that of the inputs; `action_rows` places each action input in its batch."""
        lowering = Lowering(graph, BYTE if dtype == np.uint8 else REAL, action_rows or {})
        for bank, outputs in ((BYTE, byte_outputs), (REAL, real_outputs)):
            for row, node in enumerate(outputs):
                lowering.store(node, bank, row)
        self.code, self._register_counts = lowering.allocate()
        # Idle lanes hold stale bytes, which may index past the last table.
        self._constants = np.array([*lowering.constants, *[0.0] * 256])
        self._dtype, self._per_thread = dtype, _Scratch()
        loads = np.isin(self.code[:, 0], (kernel.Opcode.BYTE_STATE, kernel.Opcode.REAL_STATE))
        self._state_rows = int((self.code[loads, 2] + 1).max(initial=0))
        self._output_counts = len(byte_outputs), len(real_outputs)

    def __call__(
        self, states: np.ndarray, actions: np.ndarray | None = None, keys: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The byte outputs and the real outputs, each (rows, batch)."""
        batch = states.shape[1]
        states = np.ascontiguousarray(states, self._dtype)
        actions = states if actions is None else np.ascontiguousarray(actions, self._dtype)
        keys = np.zeros(batch, np.uint32) if keys is None else np.ascontiguousarray(keys, np.uint32)
        if not actions.shape[1] == len(keys) == batch:
            raise ValueError("states, actions and keys must have one column each a sample")
        if len(states) < self._state_rows:
            raise ValueError("the states have too few rows")
        if self._dtype == np.uint8:
            inputs = (states, actions, _NO_REALS, _NO_REALS)
        else:
            inputs = (_NO_BYTES, _NO_BYTES, states, actions)
        as_bytes = np.empty((self._output_counts[0], batch), np.uint8)
        as_reals = np.empty((self._output_counts[1], batch), np.float64)
        if not hasattr(self._per_thread, "registers"):
            self._per_thread.registers = kernel.new_registers(*self._register_counts)
        registers = self._per_thread.registers
        kernel.run(self.code, self._constants, registers, inputs, keys, as_bytes, as_reals)
        return as_bytes, as_reals


def program_of(g: Graph, inputs: Sequence[int], outputs: Sequence[int]) -> Program:
    """From a batch with a row for each of the nodes `inputs`, the values of `outputs`."""
    own = Graph()
    rows = {node: own.input("state", row, g[node].range) for row, node in enumerate(inputs)}
    return Program(own, np.float64, (), own.copied(g, outputs, rows))
