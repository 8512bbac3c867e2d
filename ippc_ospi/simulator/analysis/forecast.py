"""The likeliest states ahead if nothing is done.

Policy files hold networks that read these forecasts, so their meaning cannot change: the
action is the no-op, and each coin lands true if its chance is over one half.
"""

from collections.abc import Sequence

from ippc_ospi.simulator.actions.listed import Joint, Specialiser
from ippc_ospi.simulator.compiler.graph import MAX_NODES
from ippc_ospi.simulator.compiler.operations import DRAWS
from ippc_ospi.simulator.ground_model import GroundModel


def forecast_nodes(
    ground: GroundModel, steps: int, start: Sequence[int] = (), action: Joint = ()
) -> list[list[int]]:
    """A node for each row of the state, for each step ahead. Empty unless all is discrete.

    They begin from the state itself, or from the nodes in `start`. Each step takes `action`.
    """
    g, dynamics = ground.graph, ground.dynamics
    counts = ground.problem.states.value_counts
    if dynamics is None or not steps or not ((counts > 0) & (counts <= 256)).all():
        return []
    successor = Specialiser(g, ground.coding, dynamics.successor)(action)
    cone, forecasts = g.cone(successor), list[list[int]]()
    if any(g[node].operation in DRAWS.keys() - {"bernoulli"} for node in cone):
        return []
    while len(forecasts) < steps and len(g.nodes) + 2 * len(cone) < MAX_NODES:
        likeliest: dict[int, int] = {}
        for node in cone:
            operation, operands, row, *_ = g[node]
            operands = tuple(likeliest[operand] for operand in operands)
            if operation == "bernoulli":
                likeliest[node] = g.apply("lt", g.constant(0.5), operands[0])
            elif operation == "state" and (earlier := forecasts[-1] if forecasts else start):
                likeliest[node] = earlier[row]
            else:
                likeliest[node] = g.rebuilt(node, operands) if operands else node
        forecasts.append([likeliest[node] for node in successor])
    return forecasts
