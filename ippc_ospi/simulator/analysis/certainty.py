"""The certainty equivalent of a problem: the same rules, with each draw at a typical value."""

import copy

from ippc_ospi.simulator.compiler.graph import CHANCE, ZERO
from ippc_ospi.simulator.ground_model import GroundModel


def certainty_equivalent(model: GroundModel) -> GroundModel:
    """A number is at its mean or its median, and a coin lands on its likelier side."""
    g, half, typical = model.graph, model.graph.constant(0.5), dict[int, int]()
    assert model.dynamics is not None
    for node in g.cone([*model.dynamics.nodes, model.dynamics.termination], CHANCE):
        operands = [typical.get(operand, operand) for operand in g[node].operands]
        match g[node].operation:
            case _ if node in model.distributions.normals:
                typical[node] = ZERO
            case "uniform":
                typical[node] = half
            case "bernoulli":
                typical[node] = g.apply("lt", half, operands[0])
            case "gamma" | "poisson":
                typical[node] = operands[0]
            case "binomial":
                typical[node] = g.apply("mul", *operands)
            case _:
                typical[node] = g.rebuilt(node, operands)
    result = copy.copy(model)
    result.replace(typical)
    return result
