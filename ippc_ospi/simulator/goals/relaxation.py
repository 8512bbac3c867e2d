"""The delete relaxation of the ground graph, as an AND/OR graph.

A fact that has once held stays available. It is achieved by one atom, or by waiting; either side of
a coin may be had, at a price. A comparison of numbers is a leaf, with the margin by which it fails.
"""

import enum
import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from ippc_ospi.simulator.actions.listed import Specialiser
from ippc_ospi.simulator.analysis.certainty import typical_values
from ippc_ospi.simulator.analysis.terms import weighted_terms
from ippc_ospi.simulator.compiler.graph import ACTION, CHANCE, FALSE, ONE, TRUE, ZERO, NotCompilable
from ippc_ospi.simulator.compiler.grounding import range_of_fluent
from ippc_ospi.simulator.compiler.program import program_of
from ippc_ospi.simulator.goals.causal_graph import CausalGraph
from ippc_ospi.simulator.goals.literals import goals_of
from ippc_ospi.simulator.goals.projection import Projection, project
from ippc_ospi.simulator.ground_model import GroundModel

ALWAYS, NEVER = 0, 1  # vertices
_LEAST_CHANCE = 0.01  # of a coin whose chance may yet change with the state
_MOST_VERTICES = 50_000
_ATOM_COST = 0.01  # so that waiting wins a tie


class Kind(enum.IntEnum):
    """The kinds of node in the AND/OR graph."""

    GATE, FACT, COMPARISON, ATOM, COIN = range(5)


@dataclass
class Vertex:
    """It is reached at its `price`, or else once `need` of its children are."""

    kind: Kind
    children: tuple[int, ...] = ()
    need: int = 1
    price: int | None = None  # a node of the ground graph
    level: int = 0  # twice that in the causal graph, and one more for a fact that lasts
    is_controlled: bool = False
    subject: int = 0  # an atom's number, or the node of a comparison's margin


class Relaxation:
    """The first `vertices` are the goals, and have `gains`."""

    def __init__(self, model: GroundModel) -> None:
        assert model.dynamics
        self._model, self._causes, layout = model, CausalGraph(model), model.problem.states
        self._graph = g = model.graph
        self._is_number = layout.per_row([fluent.kind != "bool" for fluent in layout.fluents])
        ranges = (range_of_fluent(layout.fluent_at(row)) for row in range(layout.size))
        self._inputs = [g.input("state", row, own) for row, own in enumerate(ranges)]
        roots = [*model.dynamics.successor, model.dynamics.reward]
        typical = typical_values(model, roots, keeps_coins=True)
        *self._successor, reward = (typical.get(root, root) for root in roots)
        self._acted_on = {n: row for row, n in enumerate(self._successor) if g[n].depends & ACTION}
        self.vertices = [Vertex(Kind.GATE, price=ZERO), Vertex(Kind.GATE)]
        self._gates: dict[tuple[tuple[int, ...], int], int] = {}
        self._unexpanded: list[Callable[[], None]] = []  # each gives some facts their achievers
        self._literal, self._fact = (
            functools.cache(self._new_literal),
            functools.cache(self._new_fact),
        )
        self._atom, self._places = (
            functools.cache(self._new_atom),
            functools.cache(self._new_places),
        )
        self._goals = defaultdict[int, float](float)
        for literal, gain in goals_of(g, reward).items():
            if (vertex := self._literal(*literal)) not in (ALWAYS, NEVER):
                self._goals[vertex] += gain
        while self._unexpanded:
            self._unexpanded.pop()()
        self._drop_unused()

    def _drop_unused(self) -> None:
        """Keep what the goals depend on, numbered anew."""
        numbers = {goal: number for number, goal in enumerate(self._goals)}
        kept = [self.vertices[goal] for goal in self._goals]
        for vertex in kept:  # grows while it is read
            for child in vertex.children:
                if child not in numbers:
                    numbers[child] = len(kept)
                    kept.append(self.vertices[child])
            vertex.children = tuple(numbers[child] for child in vertex.children)
        self.vertices, self.gains = kept, list(self._goals.values())

    @functools.cached_property
    def _effects(self) -> list[dict[int | None, int]]:
        """For each row, its successor under no atom, and under each atom that bears on it."""
        specialise = Specialiser(self._graph, self._model.coding, self._successor)
        effects: list[dict[int | None, int]] = [{None: node} for node in specialise(())]
        rows = defaultdict(list)
        for row, node in enumerate(self._successor):
            rows[node].append(row)
        for atom in range(len(self._model.coding.atoms)):
            for node, changed in specialise.changes((atom,)).items():
                for row in rows.get(node, ()):
                    if changed != effects[row][None]:
                        effects[row][atom] = changed
        return effects

    @functools.cached_property
    def _preconditions(self) -> Specialiser:
        g, whole = self._graph, self._model.preconditions or ()
        parts = [part for node in whole for part in g.parts(g.truth(node), "and", ACTION)]
        return Specialiser(g, self._model.coding, parts)

    def _connect_fact(self, fact: int, row: int, wanted: bool) -> None:
        """An atom achieves nothing if waiting would do the same on no further condition."""
        conditions = {
            atom: self._literal(self._graph.truth(self._given(node, row, not wanted)), wanted)
            for atom, node in self._effects[row].items()
        }
        waiting = self._conjuncts(conditions[None])
        self.vertices[fact].children = tuple(
            self._all([condition, self._atom(atom)])
            for atom, condition in conditions.items()
            if condition != NEVER and (atom is None or not waiting <= self._conjuncts(condition))
        )

    def _given(self, root: int, row: int, value: bool) -> int:
        """With that row of the state at that value."""
        g, fixed = self._graph, {self._inputs[row]: TRUE if value else FALSE}
        return g.substituted(fixed, g.cone([root])).get(root, root)

    def _conjuncts(self, vertex: int) -> set[int]:
        own = self.vertices[vertex]
        if own.kind == Kind.GATE and own.need == len(own.children):
            return set().union(*map(self._conjuncts, own.children))
        return {vertex} - {ALWAYS}

    def _new_fact(self, row: int, wanted: bool) -> int:
        holds = self._inputs[row] if wanted else self._graph.not_(self._inputs[row])
        vertex = self._fact_vertex(holds, row)
        if self._given(self._successor[row], row, wanted) == (TRUE if wanted else FALSE):
            self.vertices[vertex].level += 1  # no other subgoal can undo it
        self._unexpanded.append(functools.partial(self._connect_fact, vertex, row, wanted))
        return vertex

    def _fact_vertex(self, holds: int, row: int) -> int:
        price = self._graph.select(holds, ZERO, self._graph.constant(math.inf))
        return self._added(Vertex(Kind.FACT, price=price, level=2 * self._causes.levels[row]))

    def _new_atom(self, atom: int | None) -> int:
        """With its preconditions, but for those that only further atoms could meet."""
        if atom is None:
            return ALWAYS
        price, changes = self._graph.constant(_ATOM_COST), self._preconditions.changes((atom,))
        own = self._added(Vertex(Kind.ATOM, price=price, is_controlled=True, subject=atom))
        parts = {changes[root] for root in changes.keys() & self._preconditions.roots} - {FALSE}
        return self._all([own, *(self._literal(part, True) for part in sorted(parts))])

    def _new_literal(self, node: int, wanted: bool) -> int:
        g, (operation, operands, value, *_) = self._graph, self._graph[node]
        g.deadline.enforce()
        if operation == "constant":
            return ALWAYS if bool(value) == wanted else NEVER
        row = value if operation == "state" else self._acted_on.get(node)
        if row is not None and not self._is_number[row]:
            return self._fact(row, wanted)
        if operation == "bernoulli":
            return self._coin(operands[0], wanted)
        if operation == "action" or (operation == "table" and g[operands[0]].operation == "action"):
            return self._choice(node, wanted)
        if operation == "table" and g[operands[0]].range.is_boolean:
            return self._literal(operands[0], bool(value[1]) == wanted)
        if (vertex := self._among_places(node, wanted)) is not None:
            return vertex
        if operation in ("and", "or"):
            children = [self._literal(part, wanted) for part in self._grouped(node)]
            return self._all(children) if (operation == "and") == wanted else self._any(children)
        if operation == "select":
            return self._either(operands[0], *(self._literal(n, wanted) for n in operands[1:]))
        if operation == "table" and (flags := self._flags(operands[0])):
            counts = [count for count, entry in enumerate(value) if bool(entry) == wanted]
            return self._count(flags, min(counts), max(counts))
        return self._comparison(node, wanted)

    def _coin(self, chance: int, wanted: bool) -> int:
        """Its price is its surprisal. Where that hangs on booleans, they may be changed first."""
        g, (operation, operands, value, *_) = self._graph, self._graph[chance]
        if operation == "select":
            return self._either(operands[0], *(self._coin(n, wanted) for n in operands[1:]))
        if operation == "table" and (flags := self._flags(operands[0])):
            return self._any(
                self._all([self._count(flags, count, count), self._coin(g.constant(entry), wanted)])
                for count, entry in enumerate(value)
            )
        chance = self._in_the_present(chance if wanted else g.apply("sub", ONE, chance))
        if chance in (ZERO, ONE):
            return self._literal(chance, True)
        if g[chance].operation != "constant":
            chance = g.apply("max", chance, g.constant(_LEAST_CHANCE))
        price = g.apply("max", g.apply("sub", ZERO, g.apply("ln", chance)), ZERO)
        return self._added(Vertex(Kind.COIN, price=price))

    def _choice(self, node: int, wanted: bool) -> int:
        """Of an action, or a table of one."""
        g, coding = self._graph, self._model.coding
        is_table = g[node].operation == "table"
        row = g[g[node].operands[0] if is_table else node].value
        entries = g[node].value if is_table else (0, 1)
        if bool(entries[int(coding.layout.defaults[row])]) == wanted:
            return ALWAYS
        atoms = np.flatnonzero(coding.atom_rows == coding.batch_row[row]).tolist()
        return self._any(
            self._atom(a) for a in atoms if bool(entries[int(coding.atom_values[a])]) == wanted
        )

    def _comparison(self, node: int, wanted: bool) -> int:
        g, node = self._graph, self._in_the_present(node)
        if not (rows := self._causes.rows_read([node])):
            return self._literal(node, wanted)
        holds, (operation, operands, *_) = node if wanted else g.not_(node), g[node]
        margin = g.not_(holds)
        if operation in ("lt", "le"):
            margin = g.apply("sub", *operands[:: 1 if wanted else -1])
        elif operation == "eq" and wanted:
            margin = g.apply("abs", g.apply("sub", *operands))
        distance = g.add(ONE, g.apply("ln", g.add(ONE, g.apply("max", margin, ZERO))))
        level, is_controlled = (
            2 * self._causes.levels[rows].max(),
            self._causes.is_controlled[rows].any(),
        )
        price = g.select(holds, ZERO, distance)
        return self._added(Vertex(Kind.COMPARISON, (), 1, price, level, is_controlled, margin))

    def _in_the_present(self, node: int) -> int:
        """As a function of the state alone, which stands in for the next one."""
        g = self._graph
        if g[node].depends & ACTION:
            cone = g.cone([node], ACTION)
            given = {n: self._inputs[self._acted_on[n]] for n in cone if n in self._acted_on}
            node = g.substituted(given, [n for n in cone if n not in given]).get(node, node)
            (node,) = Specialiser(g, self._model.coding, [node])(())
        return typical_values(self._model, [node]).get(node, node)

    def _pattern(self, node: int) -> tuple[int, ...]:
        """The rows to project on for a node that reads no boolean; else none."""
        if self._graph[node].depends & (ACTION | CHANCE) and self._acted_on.keys().isdisjoint(
            self._graph.cone([node], ACTION)
        ):
            return ()
        rows = self._causes.rows_read([self._in_the_present(node)])
        is_pure = self._is_number[rows].all()
        return tuple(self._causes.closure(rows, self._is_number)) if is_pure else ()

    def _grouped(self, node: int) -> list[int]:
        """The operands of a connective, with those of one pattern joined."""
        groups = defaultdict(list)
        for operand in self._graph[node].operands:
            groups[(self._is_number.any() and self._pattern(operand)) or operand].append(operand)
        if len(groups) == 1:
            return list(self._graph[node].operands)
        return [self._graph.rebuilt(node, group) for group in groups.values()]

    def _among_places(self, node: int, wanted: bool) -> int | None:
        rows = self._pattern(node) if self._is_number.any() else ()
        if not (places := rows and self._places(rows)):
            return None
        inputs, (points, vertices) = [self._inputs[row] for row in rows], places
        holds = program_of(self._graph, inputs, [self._in_the_present(node)])(points)[1][0]
        return self._any(vertices[holds == wanted].tolist())

    def _new_places(self, rows: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray] | None:
        """The points of that projection, and a fact for each."""
        g, model, inputs = self._graph, self._model, [self._inputs[row] for row in rows]
        actions = [g[n] for n in g.cone([self._successor[row] for row in rows], ACTION)]
        numerics = model.coding.layout_rows[model.coding.numeric_rows]
        if any(model.problem.states.fluent_at(row).kind == "real" for row in rows) or any(
            node.operation == "action" and node.value in numerics for node in actions
        ):
            return None
        effects = [self._effects[row] for row in rows]
        successors = {
            atom: [own.get(atom, own[None]) for own in effects] for one in effects for atom in one
        }
        start = tuple(model.problem.initial_state[list(rows)].tolist())
        if (projection := project(g, inputs, start, successors)) is None:
            return None
        facts = []
        for point in projection.points.T:
            tests = (g.apply("eq", n, g.constant(x)) for n, x in zip(inputs, point, strict=True))
            facts.append(self._fact_vertex(g.and_(*tests), rows[0]))
        self._unexpanded.append(functools.partial(self._connect_places, projection, facts))
        return projection.points, np.array(facts)

    def _connect_places(self, projection: Projection, facts: list[int]) -> None:
        achievers = defaultdict(set)
        for move, targets in zip(projection.moves, projection.targets.T.tolist(), strict=True):
            context = [self._literal(*literal) for literal in move.context]
            means = self._all([self._atom(move.atom), *context])
            for source, target in enumerate(targets):
                if target != source:
                    achievers[facts[target]].add(self._all([facts[source], means]))
        for fact, children in achievers.items():
            self.vertices[fact].children = tuple(children - {NEVER})

    def _flags(self, count: int) -> list[int]:
        """The booleans that it counts, if that is what it does."""
        terms = weighted_terms(self._graph, count)
        is_count = all(
            w == 1 and n != ONE and self._graph[n].range.is_boolean for n, w in terms.items()
        )
        return list(terms) if is_count else []

    def _count(self, flags: list[int], least: int, most: int) -> int:
        true, false = ([self._literal(flag, wanted) for flag in flags] for wanted in (True, False))
        return self._all([self._gate(true, least), self._gate(false, len(flags) - most)])

    def _either(self, condition: int, then: int, otherwise: int) -> int:
        sides = (True, then), (False, otherwise)
        return self._any(
            self._all([self._literal(condition, wanted), side])
            for wanted, side in sides
            if side != NEVER
        )

    def _all(self, children: list[int]) -> int:
        return self._gate(own := {*children}, len(own))

    def _any(self, children: Iterable[int]) -> int:
        return self._gate({*children}, 1)

    def _gate(self, children: Iterable[int], need: int) -> int:
        children = sorted(children)
        need -= children.count(ALWAYS)
        own = tuple(child for child in children if child not in (ALWAYS, NEVER))
        if not 0 < need <= len(own):
            return NEVER if need > 0 else ALWAYS
        if len(own) > 1 and (own, need) not in self._gates:
            self._gates[own, need] = self._added(Vertex(Kind.GATE, own, need))
        return self._gates.get((own, need), own[0])

    def _added(self, vertex: Vertex) -> int:
        if len(self.vertices) >= _MOST_VERTICES:
            raise NotCompilable("its relaxation is too large")
        self.vertices.append(vertex)
        return len(self.vertices) - 1
