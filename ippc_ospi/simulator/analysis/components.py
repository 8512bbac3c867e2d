"""The components of a problem: sets of actions, each with the reward terms that only it can reach.

Fluents that no action influences, such as a clock or the weather, join nothing: every component
that reads them has a copy. Neither does a budget, which is a linear limit on several components.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from scipy.cluster.hierarchy import DisjointSet

from ippc_ospi.simulator.analysis.relevance import influences
from ippc_ospi.simulator.analysis.terms import Terms, weighted_terms
from ippc_ospi.simulator.compiler.graph import ACTION, CHANCE, FALSE, ONE, STATE, TRUE, Graph
from ippc_ospi.simulator.ground_model import GroundModel

_STRICTNESS = 1e-7  # a < b is read as a <= b - this


@dataclass(frozen=True)
class Budget:
    """In every step, the terms must add up to no more than the limit."""

    terms: Terms
    limit: float


@dataclass
class Component:
    """Some actions, with the state fluents, reward terms and rules that they bear on."""

    reward: Terms = field(default_factory=dict)
    preconditions: list[int] = field(default_factory=list)
    usage: dict[int, Terms] = field(default_factory=dict)  # its terms of each budget, by number
    endings: list[int] = field(default_factory=list)  # any of which ends the round
    state_rows: list[int] = field(default_factory=list)  # all that bear on the above
    action_rows: list[int] = field(default_factory=list)  # in the problem's layout


@dataclass(frozen=True)
class Decomposition:
    """A problem's components, and the budgets that they share."""

    components: list[Component]
    budgets: list[Budget] = field(default_factory=list)
    # The components' own endings, which are broken invariants. If one can happen, it ends the round
    # for all of them, and they are not independent after all.
    has_invariants: bool = False


def whole(model: GroundModel) -> Component:
    """The problem as one component."""
    g, dynamics = model.graph, model.dynamics
    assert dynamics is not None
    preconditions = list(model.preconditions or ())
    if limit := action_limit(model):
        preconditions.append(g.apply("le", g.add(*limit.terms), g.constant(limit.limit)))
    result = Component(weighted_terms(g, dynamics.reward), preconditions, {}, [dynamics.terminal])
    return _with_rows(model, result, dynamics.observation)


def decompose(model: GroundModel) -> Decomposition:
    """The finest components. The problem must be fully observed."""
    g, dynamics = model.graph, model.dynamics
    assert dynamics is not None
    is_controlled = Control(model)
    if is_controlled(dynamics.termination):
        return Decomposition([whole(model)])
    reward = weighted_terms(g, dynamics.reward, lambda node: not is_controlled(node))
    invariants = set(_parts(g, [dynamics.terminal], "or"))
    invariants -= {FALSE, *_parts(g, [dynamics.termination], "or")}
    conditions = {node: as_budgets(g, node) for node in conjuncts(g, model.preconditions or ())}
    limit = action_limit(model)

    roots = [*reward, *invariants, *(limit.terms if limit else ())]
    for condition, forms in conditions.items():
        roots += forms[0].terms if forms else [condition]
    groups = _joined(model, roots, is_controlled)
    components = defaultdict[int, Component](lambda: Component(endings=[dynamics.termination]))
    budgets = list[Budget]()

    def require(forms: Sequence[Budget], condition: int) -> None:
        owners = {groups[term] for form in forms for term in form.terms} or {groups[condition]}
        if len(owners) == 1:
            components[owners.pop()].preconditions.append(condition)
            return
        for form in forms:
            for term, weight in form.terms.items():
                components[groups[term]].usage.setdefault(len(budgets), {})[term] = weight
            budgets.append(form)

    for term, weight in reward.items():
        components[groups[term]].reward[term] = weight
    for invariant in sorted(invariants):
        components[groups[invariant]].endings.append(invariant)
    for condition, forms in conditions.items():
        require(forms, condition)
    if limit:
        require([limit], g.apply("le", g.add(*limit.terms), g.constant(limit.limit)))
    found = [_with_rows(model, component) for component in components.values()]
    found.sort(key=lambda component: component.action_rows or [math.inf])
    return Decomposition(found or [whole(model)], budgets, bool(invariants))


class Control:
    """Whether an action can influence a node, in this step or from an earlier one."""

    def __init__(self, model: GroundModel) -> None:
        self._graph, dynamics = model.graph, model.dynamics
        assert dynamics is not None
        nodes, users = self._graph.nodes, defaultdict[int, list[int]](list)
        for number, node in enumerate(nodes):
            is_state = node.operation == "state" and 0 <= node.value < len(dynamics.successor)
            for source in [dynamics.successor[node.value]] if is_state else node.operands:
                users[source].append(number)
        self._graph.deadline.enforce()
        self._flags = [False] * len(nodes)
        pending = [number for number, node in enumerate(nodes) if node.operation == "action"]
        while pending:
            if not self._flags[number := pending.pop()]:
                self._flags[number] = True
                pending += users[number]

    def __call__(self, node: int) -> bool:
        for newer in self._graph.nodes[len(self._flags) : node + 1]:
            self._flags.append(any(self._flags[operand] for operand in newer.operands))
        return self._flags[node]


def _joined(model: GroundModel, roots: list[int], is_controlled: Control) -> DisjointSet:
    """Two roots are in one set if some action influences both."""
    g, dynamics, nodes = model.graph, model.dynamics, influences(model, roots)
    assert dynamics is not None
    sets = DisjointSet(sorted(nodes))
    for node in filter(is_controlled, nodes):
        g.deadline.enforce()
        is_state = g[node].operation == "state"
        sources = [dynamics.successor[g[node].value]] if is_state else g[node].operands
        for source in filter(is_controlled, sources):
            sets.merge(node, source)
    return sets


def _parts(g: Graph, roots: Iterable[int], connective: str) -> list[int]:
    return [
        p for root in roots for p in g.parts(g.truth(root), connective, STATE | ACTION | CHANCE)
    ]


def conjuncts(g: Graph, conditions: Iterable[int]) -> list[int]:
    return [part for part in _parts(g, conditions, "and") if part != TRUE]


def as_budgets(g: Graph, condition: int) -> list[Budget]:
    """A comparison of sums as one or two linear limits on the same terms; none if it is not one."""
    is_negated = g[condition].value == (1, 0)
    operation, operands, entries, *_ = g[g[condition].operands[0] if is_negated else condition]
    if operation in ("le", "lt"):
        excess = g.apply("sub", *(operands[::-1] if is_negated else operands))
        low, high = -math.inf, -_STRICTNESS * ((operation == "lt") != is_negated)
    elif operation == "eq" and not is_negated:
        excess, low, high = g.apply("sub", *operands), 0, 0
    elif operation == "table" and not is_negated:  # a test of a small count
        accepted = [count for count, entry in enumerate(entries) if entry]
        if len(accepted) <= accepted[-1] - accepted[0]:
            return []
        excess, low = operands[0], accepted[0] or -math.inf
        high = accepted[-1] if accepted[-1] < len(entries) - 1 else math.inf
    else:
        return []
    terms = weighted_terms(g, excess)
    constant = terms.pop(ONE, 0.0)
    opposite = {term: -weight for term, weight in terms.items()}
    sides = Budget(terms, high - constant), Budget(opposite, constant - low)
    found = [side for side in sides if side.terms and math.isfinite(side.limit)]
    if all(g[term].range.integral and weight.is_integer() for term, weight in terms.items()):
        return [Budget(side.terms, math.floor(side.limit + _STRICTNESS / 2)) for side in found]
    return found


def action_limit(model: GroundModel) -> Budget | None:
    """max-nondef-actions, if it can bind."""
    g, coding, limit = model.graph, model.coding, model.problem.max_concurrent_actions
    if limit >= len(coding.layout_rows):
        return None
    inputs = {node.value: n for n, node in enumerate(g.nodes) if node.operation == "action"}
    rests = [
        g.apply("eq", inputs[row], g.constant(coding.layout.defaults[row]))
        for row in coding.layout_rows.tolist()
    ]
    return Budget(dict.fromkeys(map(g.not_, rests), 1.0), limit)


def _with_rows(model: GroundModel, component: Component, more: Iterable[int] = ()) -> Component:
    g = model.graph
    g.deadline.enforce()
    roots = [*component.reward, *component.preconditions, *component.endings, *more]
    roots += [term for terms in component.usage.values() for term in terms]
    nodes = [g[node] for node in influences(model, roots)]
    component.state_rows = sorted(node.value for node in nodes if node.operation == "state")
    component.action_rows = sorted(node.value for node in nodes if node.operation == "action")
    return component
