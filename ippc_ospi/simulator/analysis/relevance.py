"""Find the fluents that can bear on a reward, an ending, an observation or precondition."""

import copy
import dataclasses

import numpy as np

from ippc_ospi.simulator.compiler.operations import ANY_REAL
from ippc_ospi.simulator.ground_model import GroundModel


def _relevant_nodes(model: GroundModel) -> set[int]:
    """Of the compiled dynamics. An action that only preconditions mention is not among them."""
    g, dynamics = model.graph, model.dynamics
    assert dynamics is not None
    tested = [node for node in g.cone(model.preconditions or ()) if g[node].operation == "state"]
    return influences(model, [dynamics.reward, dynamics.terminal, *dynamics.observation, *tested])


def influences(model: GroundModel, roots: list[int]) -> set[int]:
    """The nodes that bear on `roots`, in this step or from an earlier one."""
    g, dynamics, seen, pending = model.graph, model.dynamics, set[int](), list(roots)
    assert dynamics is not None
    while pending:
        if (node := pending.pop()) not in seen:
            seen.add(node)
            is_state = g[node].operation == "state"
            pending += [dynamics.successor[g[node].value]] if is_state else g[node].operands
    return seen


def relevant_rows(model: GroundModel, source: str) -> list[int]:
    """In the layout of the "state" or of the "action"."""
    nodes = [model.graph[node] for node in _relevant_nodes(model)]
    return sorted(node.value for node in nodes if node.operation == source)


def irrelevant_reals(model: GroundModel) -> np.ndarray:
    """The rows of real state fluents that nothing of interest depends on."""
    reals = np.flatnonzero(
        model.problem.states.per_row([f.kind == "real" for f in model.problem.states.fluents])
    )
    if model.dynamics is None or not len(reals):
        return reals[:0]
    return np.setdiff1d(reals, relevant_rows(model, "state"))


def pruned(model: GroundModel) -> GroundModel:
    """The same rewards and endings for less work: irrelevant reals stand still."""
    result = copy.copy(model)
    if (dynamics := model.dynamics) and len(rows := irrelevant_reals(model).tolist()):
        successor = list(dynamics.successor)
        for row in rows:
            successor[row] = model.graph.input("state", row, ANY_REAL)
        result.dynamics = dataclasses.replace(dynamics, successor=successor)
    return result
