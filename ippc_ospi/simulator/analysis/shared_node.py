"""A yes-or-no node of the graph without which a problem would fall into components.

It may say whether a shared fee is due, or whether a request for several resources is granted.
"""

from collections import Counter, defaultdict
from functools import cache
from typing import NamedTuple

from scipy.cluster.hierarchy import DisjointSet

from ippc_ospi.simulator.analysis.components import Control
from ippc_ospi.simulator.analysis.relevance import influences
from ippc_ospi.simulator.analysis.terms import Terms, weighted_terms
from ippc_ospi.simulator.compiler.graph import ACTION, CHANCE, Graph
from ippc_ospi.simulator.ground_model import GroundModel

_CANDIDATES = 12  # those with the most edges


class Part(NamedTuple):
    """What one component contributes to the reward and to the shared node."""

    reward: Terms
    inputs: set[int]  # the nodes of its state and action fluents


class Split(NamedTuple):
    """The shared node, and the parts that it alone connects."""

    node: int
    parts: list[Part]
    reward: Terms  # those that read only the node, and what no action influences


def split_at_a_node(model: GroundModel) -> Split | None:
    """At the node that leaves the largest component smallest. Preconditions join nothing."""
    g, dynamics, is_controlled = model.graph, model.dynamics, Control(model)
    assert dynamics is not None
    nodes = [*filter(is_controlled, g.cone(dynamics.nodes))]
    edges = Counter(operand for node in nodes for operand in g[node].operands)
    edges.update({node: len(g[node].operands) for node in nodes})
    reached = influences(model, [dynamics.reward, *(model.preconditions or ())])
    decisions = [n for n in nodes if g[n].depends & (ACTION | CHANCE) == ACTION]
    flags = sorted((n for n in decisions if g[n].range.is_boolean), key=lambda n: -edges[n])
    splits = (
        _split(model, node, [n for n in nodes if n in reached]) for node in flags[:_CANDIDATES]
    )
    return min(
        (split for split in splits if len(split.parts) > 1),
        key=lambda split: (max(len(part.inputs) for part in split.parts), len(split.parts)),
        default=None,
    )


def _split(model: GroundModel, shared: int, controlled: list[int]) -> Split:
    g, dynamics = model.graph, model.dynamics
    assert dynamics is not None
    g.deadline.enforce()
    reward, is_controlled = weighted_terms(g, dynamics.reward), set(controlled).__contains__
    own = set[int]()  # influenced other than through the shared node, or with a memory of that
    for node in g.cone([*reward, *dynamics.successor]):
        is_input = g[node].operation in ("state", "action") and is_controlled(node)
        if node != shared and (is_input or not own.isdisjoint(g[node].operands)):
            own.add(node)
    states = [node for node in own if g[node].operation == "state"]
    sets, seen, pending = DisjointSet(sorted(own)), set[int](), [*own.intersection(reward), *states]
    while pending:
        if (node := pending.pop()) not in seen:
            seen.add(node)
            is_state = g[node].operation == "state"
            sources = [dynamics.successor[g[node].value]] if is_state else g[node].operands
            for source in own.intersection(sources):
                sets.merge(node, source)
                pending.append(source)
    parts = defaultdict[int, Part](lambda: Part({}, set()))
    for node in sorted(seen):
        if node in reward:
            parts[sets[node]].reward[node] = reward[node]
        if g[node].operation in ("state", "action"):
            parts[sets[node]].inputs.add(node)
    return Split(shared, [*parts.values()], {t: w for t, w in reward.items() if t not in own})


def extremes(model: GroundModel, root: int, unknown: set[int]) -> tuple[int, int]:
    """Nodes for the least and the most that it can be, whatever the `unknown` inputs are."""
    g: Graph = model.graph
    is_open = set(unknown)
    for node in g.cone([root]):
        if not is_open.isdisjoint(g[node].operands):
            is_open.add(node)

    @cache
    def ends(node: int) -> tuple[int, int]:
        operation, operands, value, (low, high, _), _ = g[node]
        if node not in is_open:
            return node, node
        if operation in ("and", "or", "add", "min", "max"):
            lows, highs = zip(*map(ends, operands), strict=True)
            return g.rebuilt(node, lows), g.rebuilt(node, highs)
        if operation in ("le", "lt"):
            (a_low, a_high), (b_low, b_high) = map(ends, operands)
            return g.apply(operation, a_high, b_low), g.apply(operation, a_low, b_high)
        if operation == "table" and sorted(value) in (list(value), list(value[::-1])):
            found = [g.table(end, value) for end in ends(operands[0])]
            return (found[0], found[1]) if value[0] < value[-1] else (found[1], found[0])
        if operation == "action" and value in model.constraints.values:
            low = min(model.problem.actions.defaults[value], *model.constraints.values[value])
        elif operation == "action":
            low = g[model.constraints.lower[value]].range.low
        return g.constant(low), g.constant(high)

    return ends(root)
