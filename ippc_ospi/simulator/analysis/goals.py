"""Goals that pay only when a long conjunction holds, and the actions that lead to their parts."""

import numpy as np

from ippc_ospi.simulator.compiler.graph import ACTION, STATE
from ippc_ospi.simulator.ground_model import GroundModel

LONG_CONJUNCTION = 4  # parts


def goal_distances(model: GroundModel) -> np.ndarray:
    """(atoms,) by backward chaining: 1 for an atom that acts on a part of such a goal, 2 for one
    that acts on what that depends on, and so on; 0 for an atom that leads to none."""
    g, dynamics = model.graph, model.dynamics
    by_row = np.zeros(model.problem.actions.size, np.int64)
    if dynamics is not None:
        nodes = [g[node] for node in g.cone([dynamics.reward, dynamics.termination], STATE)]
        goals = [n for n in nodes if n.operation == "and" and len(n.operands) >= LONG_CONJUNCTION]
        frontier = [part for goal in goals if not goal.depends & ACTION for part in goal.operands]
        distance, reached = 0, set[int]()
        while frontier:
            inputs = [g[node] for node in g.cone(frontier, STATE | ACTION) if not g[node].operands]
            rows = [n.value for n in inputs if n.operation == "action" and not by_row[n.value]]
            fresh = {n.value for n in inputs if n.operation == "state"} - reached
            by_row[rows], distance, reached = distance, distance + 1, reached | fresh
            frontier = [dynamics.successor[row] for row in fresh]
    return by_row[[row for row, _ in model.coding.atoms]]
