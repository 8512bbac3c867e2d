"""The likeliest next state if nothing is done.

Policy files hold networks that read these forecasts, so their meaning cannot change: the
action is the no-op, and each coin lands true if its chance is over one half.
"""

from ippc_ospi.simulator.actions.listed import Specialiser
from ippc_ospi.simulator.operations import DRAWS
from ippc_ospi.simulator.program import Program
from ippc_ospi.simulator.simulator import Simulator


def forecast_program(simulator: Simulator) -> Program | None:
    """A program whose byte outputs are the forecast; None unless the state is all discrete."""
    g, dynamics = simulator.model.graph, simulator.model.dynamics
    counts = simulator.problem.states.value_counts
    if dynamics is None or not ((counts > 0) & (counts <= 256)).all():
        return None
    successor = Specialiser(g, simulator.coding, dynamics.successor)(())
    likeliest: dict[int, int] = {}
    for node in g.cone(successor):
        operands = [likeliest.get(operand, operand) for operand in g[node].operands]
        if g[node].operation == "bernoulli":
            likeliest[node] = g.apply("lt", g.constant(0.5), operands[0])
        elif g[node].operation in DRAWS:
            return None
        elif operands:
            likeliest[node] = g.rebuilt(node, operands)
    return Program(g, simulator.dtype, [likeliest.get(node, node) for node in successor])
