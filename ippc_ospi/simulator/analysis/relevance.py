"""Find the fluents that can bear on a reward, termination, observation or precondition."""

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
    return influences(
        model, [dynamics.reward, dynamics.termination, *dynamics.observation, *tested]
    )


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
    """The same rewards for less work: irrelevant reals stand still, and so break no invariant."""
    result, g = copy.copy(model), model.graph
    if (dynamics := model.dynamics) and len(rows := irrelevant_reals(model).tolist()):
        successor, relevant, frozen = list(dynamics.successor), _relevant_nodes(model), {}
        for row in rows:
            successor[row] = g.input("state", row, ANY_REAL)
            if dynamics.successor[row] not in relevant and g[dynamics.successor[row]].depends:
                frozen[dynamics.successor[row]] = successor[row]
        above = [node for node in g.cone([dynamics.terminal]) if node not in frozen]
        terminal = g.substituted(frozen, above).get(dynamics.terminal, dynamics.terminal)
        result.dynamics = dataclasses.replace(dynamics, successor=successor, terminal=terminal)
    return result
