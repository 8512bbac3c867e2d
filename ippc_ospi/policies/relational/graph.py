"""An instance as a graph of object tuples, in which everything has a lifted name."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from ippc_ospi.policies.networks.helpful_atoms import PLANS, HelpfulAtoms
from ippc_ospi.policies.relational.edges import Edges, dependencies, parts, relation
from ippc_ospi.policies.relational.nodes import Nodes
from ippc_ospi.policies.relational.signals import Signals
from ippc_ospi.problem import Problem
from ippc_ospi.problem.facts import (
    Facts,
    NotRelational,
    is_number,
    lifted,
    non_fluents,
    signature_of,
)
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.actions.ranges import Ranges
from ippc_ospi.simulator.compiler.graph import STATE, ZERO
from ippc_ospi.simulator.compiler.program import Program

GUIDING_EDGES = [f"helpful in the {plan} plan" for plan in PLANS]
_NEARNESS = 0.8  # for each edge on the way


@dataclass(frozen=True)
class Feature:
    """One lifted input, with its value at each node that has it."""

    nodes: np.ndarray
    values: np.ndarray  # numbers or, if they vary with the state, nodes of the ground graph
    is_essential: bool = False  # kept even where training never sees it vary
    units: np.ndarray | float = 1.0  # that each node's value is measured in


def check_relational(simulator: Simulator) -> None:
    if simulator.problem.is_partially_observed:
        raise NotRelational("a relational network needs a fully observed problem")
    if obstacle := simulator.ground.obstacle:
        raise NotRelational(f"a relational network needs a compiled problem, but {obstacle}")


class InstanceGraph:
    """Its outputs are the action space's scores, and then one more for each numeric fluent: whether
    to leave that at its default."""

    def __init__(self, simulator: Simulator, is_guided: bool = False) -> None:
        """If it `is_guided`, an atom also hears whether it is helpful."""
        check_relational(simulator)
        self.helpful = HelpfulAtoms(simulator) if is_guided else None
        self.simulator, problem, signals = simulator, simulator.problem, Signals(simulator)
        given = list(non_fluents(problem))
        self.nodes = nodes = _nodes(problem, signals.fluents, given)

        relations = [edges for facts in given for edges in relation(nodes, facts)]
        self.edges = [*parts(nodes), *relations, *(edges.reversed() for edges in relations)]
        self.edges += dependencies(simulator, nodes, self.edges)
        self._units = self._action_ranges()
        self.constants = dict(self._constants(given))
        self.constants |= dict(self._distances(relations))
        self.inputs = dict(self._inputs(signals))
        self.kinds: list[str] = [""] * (simulator.coding.score_count + len(self._numerics))
        self.readout = [*self._arguments(), *self._effects(signals)]

        varying = [feature.values for feature in self.inputs.values()]
        varying += [np.ravel(edges.amounts) for edges in self.edges + self.readout]
        self._computed = np.unique(np.concatenate(varying)).astype(np.int64)
        self._program = Program(
            simulator.ground.graph, simulator.dtype, (), self._computed.tolist()
        )
        if self.helpful:
            beyond = self._computed[-1] + 1 + np.arange(self.helpful.size)  # stand-ins for nodes
            self._computed, atoms = (
                np.append(self._computed, beyond),
                np.arange(len(simulator.coding.atoms)),
            )
            for name, amounts in zip(GUIDING_EDGES, np.split(beyond, len(PLANS)), strict=True):
                self.readout.append(Edges(name, 0 * atoms, atoms, amounts=amounts))
        self.rows = len(self._computed)

    def computed(self, states: np.ndarray) -> np.ndarray:
        """(rows, batch) all that varies with the state."""
        rows = self._program(states)[1]
        return np.vstack([rows, self.helpful(states)]) if self.helpful else rows

    def rows_of(self, values: np.ndarray | int) -> np.ndarray:
        """Where `computed` gives these nodes of the ground graph."""
        return np.searchsorted(self._computed, values)

    @property
    def _numerics(self) -> np.ndarray:
        return self.simulator.coding.numeric_rows

    def _action_ranges(self) -> np.ndarray:
        """For each node, the fixed width of a numeric action of its own, or 1. A score is a share
        of that, so the node's other numbers are too, and a larger object looks like a smaller."""
        ground, coding = self.simulator.ground, self.simulator.coding
        widths, rows = np.ones(self.nodes.count), coding.layout_rows[self._numerics].tolist()
        lower, upper = Ranges(ground, rows)(self.simulator.initial_state)
        ends = ground.constraints.lower, ground.constraints.upper
        is_fixed = [not any(ground.graph[end[row]].depends & STATE for end in ends) for row in rows]
        own = np.where(is_fixed, np.nan_to_num((upper - lower)[:, 0], posinf=0), 0)
        for facts in _outputs(self.simulator):
            if facts.name.startswith("amount of"):
                found = own[facts.values - len(coding.atoms)]
                widths[self.nodes.at(facts.signature, facts.objects[found > 0])] = found[found > 0]
        return widths

    def _units_of(self, facts: Facts, nodes: np.ndarray) -> np.ndarray | float:
        return self._units[nodes] if is_number(self.simulator.problem, facts) else 1.0

    def _constants(self, given: list[Facts]) -> Iterator[tuple[str, Feature]]:
        """A node's signature, and the non-fluents of its objects."""
        nodes = self.nodes
        for signature in nodes.signatures:
            own = nodes.all(signature)
            yield str(signature), Feature(own, np.ones(len(own)), is_essential=True)
            yield f"the unit of {signature}", Feature(own, np.log(self._units[own]))
        for facts in given:
            holders = nodes.holding(facts.signature) if facts.signature else [((), ())]
            for signature, places in holders:
                own = nodes.all(signature)
                values = np.full(len(own), facts.default)
                holding = nodes.around(signature, places, facts.objects)
                values[holding - own[0]] = facts.values[:, None]
                values /= self._units_of(facts, own)
                yield f"{facts.name} at {places} of {signature}", Feature(own, values)

    def _distances(self, relations: list[Edges]) -> Iterator[tuple[str, Feature]]:
        """To and from the nodes where each boolean non-fluent holds, along the relations."""
        if not relations:
            return
        count = self.nodes.count
        ends = np.hstack([(edges.senders, edges.receivers) for edges in relations]).astype(np.int32)
        links = csr_array((np.ones(ends.shape[1]), tuple(ends)), (count, count))
        for name, feature in self.constants.items():
            if feature.is_essential or not np.isin(feature.values, (0, 1)).all():
                continue
            marked = feature.nodes[feature.values > 0].astype(np.int32)
            for way, matrix in (("from", links), ("to", links.T)):
                steps = np.full(count, np.inf)
                if len(marked):
                    steps = dijkstra(matrix, indices=marked, unweighted=True, min_only=True)
                steps = steps[feature.nodes]
                yield f"a path {way} {name}", Feature(feature.nodes, np.isfinite(steps) * 1.0)
                yield f"nearness {way} {name}", Feature(feature.nodes, _NEARNESS**steps)

    def _inputs(self, signals: Signals) -> Iterator[tuple[str, Feature]]:
        present, forecasts = np.array(signals.present), np.array(signals.forecasts)
        for facts in signals.fluents:
            own = self.nodes.at(facts.signature, facts.objects)
            units = self._units_of(facts, own)
            yield facts.name, Feature(own, present[facts.values], is_essential=True, units=units)
            for lead, forecast in enumerate(forecasts, 1):
                yield f"{facts.name} in {lead}", Feature(own, forecast[facts.values], units=units)

    def _arguments(self) -> Iterator[Edges]:
        """To each output from the nodes among its arguments. This names the outputs too."""
        for facts in _outputs(self.simulator):
            for output in facts.values:
                self.kinds[output] = facts.name
            for part, places in self.nodes.within(facts.signature):
                senders = self.nodes.at(part, facts.objects[:, list(places)])
                yield Edges(f"{facts.name} from {part} at {places}", senders, facts.values)

    def _effects(self, signals: Signals) -> Iterator[Edges]:
        """To each atom from the nodes that it would change, and its own reward and value."""
        atoms, changed, amounts = np.array(signals.effects, np.int64).reshape(-1, 3).T
        for facts in signals.fluents:
            own = np.isin(changed, facts.values)
            objects = facts.objects[np.searchsorted(facts.values, changed[own])]
            senders = self.nodes.at(facts.signature, objects)
            yield Edges(f"effect on {facts.name}", senders, atoms[own], amounts=amounts[own])
        rewards, coding = np.array(signals.rewards, np.int64), self.simulator.coding
        paid = np.flatnonzero(rewards != ZERO)
        yield Edges("effect on the reward", 0 * paid, paid, amounts=rewards[paid])
        for fluent in coding.layout.fluents:
            if fluent.kind == "int":
                rows = coding.layout_rows[coding.atom_rows]
                its = np.flatnonzero((fluent.rows.start <= rows) & (rows < fluent.rows.stop))
                yield Edges(f"value of {fluent.name}", 0 * its, its, coding.atom_values[its] * 1.0)


def _nodes(problem: Problem, fluents: list[Facts], given: list[Facts]) -> Nodes:
    """The tuples of the state and of numeric actions, and single objects that need a place."""
    signatures = {facts.signature for facts in fluents}
    for fluent in problem.actions.fluents:
        kinds = [k for k in signature_of(problem, fluent.name) if k not in problem.enum_types]
        signatures |= {(kind,) for kind in kinds}
        signatures |= {tuple(kinds)} if fluent.kind in ("int", "real") else set()
    placed = {kind for signature in signatures for kind in signature}
    signatures |= {(kind,) for facts in given for kind in facts.signature if kind not in placed}
    return Nodes(problem, signatures)


def _outputs(simulator: Simulator) -> Iterator[Facts]:
    """Their values number the outputs."""
    coding, problem = simulator.coding, simulator.problem
    numerics = coding.layout_rows[coding.numeric_rows].tolist()
    outputs = [("set", row, int(value)) for row, value in coding.atoms]
    outputs += [(role, row, 0) for role in ("amount of", "rest") for row in numerics]
    found = defaultdict(list)
    for output, (role, row, value) in enumerate(outputs):
        fluent = coding.layout.fluent_at(row)
        objects = np.unravel_index(row - fluent.start, fluent.shape)
        found[role, fluent.name].append([output, *objects, *([value] if fluent.values else [])])
    for (role, name), rows in found.items():
        table, signature = np.array(rows, np.int64), signature_of(problem, name)
        yield from lifted(problem, Facts(f"{role} {name}", signature, table[:, 1:], table[:, 0]))
