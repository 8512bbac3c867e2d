"""The values that a state allows each integer and real action fluent, however it is coded."""

import math
from collections.abc import Sequence
from functools import partial, reduce

import numpy as np

from ippc_ospi.simulator.compiler.graph import TRUE
from ippc_ospi.simulator.compiler.program import Program
from ippc_ospi.simulator.ground_model import GroundModel


class Ranges:
    """Computes the lowest and the highest value of some action fluents in a batch of states."""

    def __init__(self, model: GroundModel, rows: Sequence[int]) -> None:
        """`rows` are in the problem's layout. A bound that is missing is infinite."""
        bounds = [_bounds(model, row) for row in rows]
        outputs = [lower for lower, _ in bounds] + [upper for _, upper in bounds]
        self._program = Program(model.graph, model.coding.dtype, (), outputs)

    def __call__(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(fluents, batch) the lowest values, and the highest."""
        lower, upper = np.split(self._program(states)[1], 2)
        return lower, upper


def _bounds(model: GroundModel, row: int) -> tuple[int, int]:
    g, constraints, layout = model.graph, model.constraints, model.problem.actions
    if row in constraints.values:  # a small integer, with an atom for each value
        allowed = {v: constraints.allowed.get((row, v), TRUE) for v in constraints.values[row]}
        allowed[layout.defaults[row]] = TRUE

        def extreme(operation: str, otherwise: float) -> int:
            values = (g.select(a, g.constant(v), g.constant(otherwise)) for v, a in allowed.items())
            return reduce(partial(g.apply, operation), values)

        return extreme("min", math.inf), extreme("max", -math.inf)
    lower, upper = constraints.lower[row], constraints.upper[row]
    is_integer = layout.fluent_at(row).kind == "int"
    return (g.apply("ceil", lower), g.apply("floor", upper)) if is_integer else (lower, upper)
