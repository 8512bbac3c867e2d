"""The certainty equivalent of a problem: the same rules, with each draw at a typical value."""

import copy
from collections.abc import Iterable

from ippc_ospi.simulator.compiler.graph import CHANCE, ZERO
from ippc_ospi.simulator.ground_model import GroundModel


def certainty_equivalent(model: GroundModel) -> GroundModel:
    assert model.dynamics is not None
    result = copy.copy(model)
    result.replace(typical_values(model, [*model.dynamics.nodes, model.dynamics.termination]))
    return result


def typical_values(
    model: GroundModel, roots: Iterable[int], keeps_coins: bool = False
) -> dict[int, int]:
    """For each random node under `roots`, one in which a number is at its mean or its median, and
    a coin lands on its likelier side."""
    g, half, typical = model.graph, model.graph.constant(0.5), dict[int, int]()
    for node in g.cone(roots, CHANCE):
        operands = [typical.get(operand, operand) for operand in g[node].operands]
        match g[node].operation:
            case _ if node in model.distributions.normals:
                typical[node] = ZERO
            case "uniform":
                typical[node] = half
            case "bernoulli" if not keeps_coins:
                typical[node] = g.apply("lt", half, operands[0])
            case "gamma" | "poisson":
                typical[node] = operands[0]
            case "binomial":
                typical[node] = g.apply("mul", *operands)
            case _:
                typical[node] = g.rebuilt(node, operands)
    return typical
