"""The typed edges between an instance's nodes: from tuples, from non-fluents and from the CPFs."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from ippc_ospi.policies.relational.nodes import Nodes, Places
from ippc_ospi.problem.facts import Facts
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.compiler.graph import ONE, STATE

_MOST_READ = 32  # fluents; an expression that reads more speaks of the instance as a whole


@dataclass(frozen=True)
class Edges:
    """All of one type. A message is multiplied by its edge's weight and by its amount."""

    name: str
    senders: np.ndarray
    receivers: np.ndarray
    weights: np.ndarray | float = 1.0
    amounts: np.ndarray | int = ONE  # nodes of the ground graph
    is_summed: bool = True  # false if their number grows with the instance: then the maximum serves

    def reversed(self) -> "Edges":
        name = f"{self.name}, reversed"
        return replace(self, name=name, senders=self.receivers, receivers=self.senders)


def parts(nodes: Nodes) -> Iterator[Edges]:
    """Between each tuple and those that it contains."""
    for whole in nodes.signatures:
        for part, places in nodes.within(whole):
            if part != whole:
                senders = nodes.at(part, nodes.tuples(whole)[:, list(places)])
                yield (edges := Edges(f"{part} at {places} of {whole}", senders, nodes.all(whole)))
                yield replace(edges.reversed(), is_summed=False)


def relation(nodes: Nodes, facts: Facts) -> Iterator[Edges]:
    """From the nodes that hold a fact's first objects to those that hold its last."""
    for sides in _sides(nodes, facts):
        first, last = (tuple(facts.signature[place] for place in side) for side in sides)
        sources, targets = (facts.objects[:, list(side)] for side in sides)
        weights = (facts.values - facts.default)[:, None]
        if first == last:  # it carries over to longer tuples, whose other objects stay
            for holder in nodes.holding(first):
                ends = nodes.around(*holder, sources), nodes.around(*holder, targets)
                yield _flat(f"{facts.name} {sides} in {holder}", *ends, weights)
        else:
            senders = nodes.around(*nodes.holding(first)[0], sources)[:, :, None]
            receivers = nodes.around(*nodes.holding(last)[0], targets)[:, None]
            yield _flat(f"{facts.name} {sides}", senders, receivers, weights[:, None])


def _sides(nodes: Nodes, facts: Facts) -> list[tuple[Places, Places]]:
    """How its arguments divide in two. There is no way for one that only describes a node."""
    signature, places = facts.signature, tuple(range(len(facts.signature)))
    half = len(signature) // 2
    if half and signature[:half] == signature[half:] and nodes.holding(signature[:half]):
        return [(places[:half], places[half:])]
    if nodes.holding(signature):
        return []
    for cut in places[1:]:
        if nodes.holding(signature[:cut]) and nodes.holding(signature[cut:]):
            return [(places[:cut], places[cut:])]
    return [((first,), (last,)) for first, last in combinations(places, 2)]


def _flat(name: str, *arrays: np.ndarray) -> Edges:
    senders, receivers, weights = (array.ravel() for array in np.broadcast_arrays(*arrays))
    return Edges(name, senders, receivers, weights)


def dependencies(simulator: Simulator, nodes: Nodes, known: list[Edges]) -> Iterator[Edges]:
    """Where a CPF reads a fluent of another node, and no `known` edge says so."""
    dynamics, homes = simulator.ground.dynamics, _homes(simulator, nodes)
    assert dynamics is not None
    joined = {p for e in known for p in zip(e.senders.tolist(), e.receivers.tolist(), strict=True)}
    found, reads = defaultdict(set), _reads(simulator, dynamics.successor)
    for row, successor in enumerate(dynamics.successor):
        for read in reads.get(successor, ()):
            (reader, receiver), (owner, sender) = homes[row], homes[read]
            if None not in (sender, receiver) and sender != receiver:
                found[f"{reader} reads {owner}"].add((sender, receiver))
    for name, pairs in sorted(found.items()):
        if new := sorted(pairs - joined):
            senders, receivers = np.array(new).T
            yield Edges(name, senders, receivers, is_summed=False)


def _homes(simulator: Simulator, nodes: Nodes) -> list[tuple[str, int | None]]:
    """For each row of the state, the signature of its objects and any node that they have."""
    problem, homes = simulator.problem, list[tuple[str, int | None]]()
    for fluent in problem.states.fluents:
        kinds = tuple(map(str, problem.model.variable_params[fluent.name]))
        places = [place for place, kind in enumerate(kinds) if kind not in problem.enum_types]
        signature, objects = tuple(kinds[p] for p in places), nodes.tuples(kinds)[:, places]
        is_node = signature in nodes.signatures
        own = nodes.at(signature, objects).tolist() if is_node else [None] * len(objects)
        homes += [(str(signature), node) for node in own]
    return homes


def _reads(simulator: Simulator, roots: list[int]) -> dict[int, frozenset[int]]:
    """The rows of the state under each node, but for fluents of which it reads every grounding."""
    g, layout, reads = simulator.ground.graph, simulator.problem.states, {}
    fluent_of = layout.per_row([*range(len(layout.fluents))]).astype(int).tolist()
    sizes = Counter(fluent_of)
    for node in g.cone(roots, STATE):
        if g[node].operation == "state":
            reads[node] = frozenset([g[node].value])
            continue
        rows = frozenset[int]().union(*(reads.get(operand, ()) for operand in g[node].operands))
        counts = Counter(fluent_of[row] for row in rows)
        some = {fluent for fluent, n in counts.items() if n < min(sizes[fluent], _MOST_READ)}
        reads[node] = frozenset(row for row in rows if fluent_of[row] in some)
    return reads
