"""Nodes as JSON, in full, so that a file does not depend on how a release simplifies them."""

from collections.abc import Sequence
from typing import Any

from ippc_ospi.simulator.compiler.graph import Graph
from ippc_ospi.simulator.compiler.grounding import range_of_fluent
from ippc_ospi.simulator.ground_model import GroundModel


def listed(g: Graph, nodes: Sequence[int]) -> dict[str, Any]:
    cone = g.cone(nodes)
    places = {node: place for place, node in enumerate(cone)}
    lines = [[g[n].operation, g[n].value, [places[o] for o in g[n].operands]] for n in cone]
    return {"operations": lines, "inputs": [places[node] for node in nodes]}


def unlisted(stored: dict[str, Any], model: GroundModel) -> list[int]:
    g, nodes = model.graph, list[int]()
    layouts = {"state": model.problem.states, "action": model.problem.actions}
    for operation, value, operands in stored["operations"]:
        if operation in layouts:
            values = range_of_fluent(layouts[operation].fluent_at(value))
            nodes.append(g.input(operation, value, values))
        else:
            nodes.append(g.operate(operation, value, [nodes[place] for place in operands]))
    return [nodes[place] for place in stored["inputs"]]
