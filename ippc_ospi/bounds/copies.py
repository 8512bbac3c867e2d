"""Tables for the components of a `Split`, each of which decides on its own copy of the shared node.

What no action influences is tabulated once, apart. A component sees only its *case*: the values of
those fluents that some component reads. A clock that only sets the odds then costs no states.
"""

import copy
import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ippc_ospi.exact import TooLarge, Unsolvable
from ippc_ospi.exact.actions import ActionEnumerator
from ippc_ospi.exact.enumeration import input_nodes
from ippc_ospi.exact.table import Table
from ippc_ospi.exact.tabulation import Allowance, tabulate, tabulate_with
from ippc_ospi.simulator.analysis.components import Component, Control, conjuncts, whole
from ippc_ospi.simulator.analysis.relevance import influences
from ippc_ospi.simulator.analysis.shared_node import Part, Split, extremes
from ippc_ospi.simulator.analysis.support import draws_in
from ippc_ospi.simulator.analysis.terms import weighted_sum
from ippc_ospi.simulator.batches import columns, distinct, hashes
from ippc_ospi.simulator.compiler.graph import CHANCE, FALSE, TRUE
from ippc_ospi.simulator.compiler.operations import BOOLEAN
from ippc_ospi.simulator.compiler.program import program_of
from ippc_ospi.simulator.ground_model import GroundModel

_MOST_CASES, _MOST_OUTLOOKS = 512, 32


class Copies(NamedTuple):
    """An *outlook* is a post-decision state of what no action influences."""

    tables: list[Table]  # a state's pairs are in the order of the cases; `usage` is (case, copy)
    shared: np.ndarray  # (2, cases) the reward that hangs on the shared node alone, by its value
    chances: list[np.ndarray]  # for each step, (outlooks before, outlooks, cases)


def tabulate_copies(model: GroundModel, split: Split, allowance: Allowance) -> Copies:
    """Raises `Unsolvable` if a round may end early, since it would for all components at once."""
    g, dynamics, is_controlled = model.graph, model.dynamics, Control(model)
    assert dynamics is not None
    if dynamics.terminal != FALSE or any(g[term].depends & CHANCE for term in split.reward):
        raise Unsolvable("its rounds may end early, or its shared reward is random")
    rules = conjuncts(g, whole(model).preconditions)
    inputs = [node for part in split.parts for node in part.inputs]
    own = [dynamics.successor[g[node].value] for node in inputs if g[node].operation == "state"]
    roots = [dynamics.reward, *own, *rules]
    read = [n for n in g.cone(roots) if g[n].operation == "state" and not is_controlled(n)]
    rows = sorted(g[n].value for n in influences(model, read) if g[n].operation == "state")
    if set(draws_in(g, roots)) & set(draws_in(g, [dynamics.successor[row] for row in rows])):
        raise Unsolvable("one draw moves both a component and what all of them see")
    cases, chances = _exogenous(model, rows, [g[node].value for node in read], allowance)
    flags = np.repeat([[0.0, 1.0]], cases.shape[1], axis=1)
    paid = program_of(g, [*read, split.node], [weighted_sum(g, split.reward)])
    shared = paid(np.vstack([np.tile(cases, 2), flags]))[1].reshape(2, -1)
    unknown = {n for n in g.cone([*roots, split.node]) if not g[n].operands and is_controlled(n)}
    doubts = _rules_that_idling_may_break(model, rules)
    if any(all(doubt.inputs - part.inputs - set(read) for part in split.parts) for doubt in doubts):
        raise Unsolvable("its components may together reach a state with no legal action")
    tables = []
    for part in split.parts:
        relaxed = [extremes(model, rule, unknown - part.inputs)[1] for rule in rules]
        needed = [doubt.node for doubt in doubts if doubt.inputs <= part.inputs | set(read)]
        ends = extremes(model, split.node, unknown - part.inputs)
        choices = _Choices(model, part, read, cases, relaxed, ends, g.and_(*needed))
        tables.append(tabulate_with(*_with_copy(model, split, part, read), choices, allowance))
    return Copies(tables, shared, chances)


class _Rule(NamedTuple):
    node: int
    inputs: set[int]


def _rules_that_idling_may_break(model: GroundModel, rules: list[int]) -> list[_Rule]:
    """With the default action put in. Where they hold, a state is no dead end."""
    g, cone, defaults = model.graph, model.graph.cone(rules), model.problem.actions.defaults
    idle = {n: g.constant(defaults[g[n].value]) for n in cone if g[n].operation == "action"}
    idle = g.substituted(idle, cone)
    found = conjuncts(g, [idle.get(rule, rule) for rule in rules])
    return [_Rule(own, {n for n in g.cone([own]) if g[n].operation == "state"}) for own in found]


def _exogenous(
    model: GroundModel, rows: list[int], read: list[int], allowance: Allowance
) -> tuple[np.ndarray, list[np.ndarray]]:
    """(read rows, cases) and the chances of `Copies`."""
    if not rows:
        return np.empty((0, 1)), [np.ones((1, 1, 1))] * model.problem.horizon
    table = tabulate(model, Component(state_rows=rows), (), {}, allowance)
    seen = table.states[np.searchsorted(rows, read)]
    cases, firsts = distinct(np.empty(0, np.uint64), hashes(seen))
    outlook_of, arrivals, chances = table.stages[0].indices, sparse.csr_array(np.ones((1, 1))), []
    for _ in range(model.problem.horizon):
        allowance.deadline.enforce()
        found = arrivals.tocoo()
        outlooks, places = np.unique(outlook_of[table.starts[found.col]], return_inverse=True)
        if len(firsts) > _MOST_CASES or len(outlooks) > _MOST_OUTLOOKS:
            raise TooLarge("what no action influences has too many values")
        chances.append(np.zeros((found.shape[0], len(outlooks), len(firsts))))
        np.add.at(chances[-1], (found.row, places, cases[found.col]), found.data)
        arrivals = sparse.eye_array(table.stages[0].shape[1], format="csr")[outlooks]
        for stage in table.stages[1:]:
            arrivals = arrivals @ stage
    return columns(seen, firsts), chances


def _rows(model: GroundModel, part: Part, source: str) -> list[int]:
    return sorted(model.graph[n].value for n in part.inputs if model.graph[n].operation == source)


def _with_copy(
    model: GroundModel, split: Split, part: Part, read: list[int]
) -> tuple[GroundModel, Component]:
    """The case's fluents and the copy become actions, after those of the problem."""
    g, dynamics, first = model.graph, model.dynamics, model.problem.actions.size
    assert dynamics is not None
    ranges = {node: g[node].range for node in read} | {split.node: BOOLEAN}
    added = {node: g.input("action", first + n, ranges[node]) for n, node in enumerate(ranges)}
    states = _rows(model, part, "state")
    cone = g.cone([*part.reward, *(dynamics.successor[row] for row in states)])
    new = g.substituted(added, [node for node in cone if node not in added])
    result = copy.copy(model)
    successor = [new.get(node, node) for node in dynamics.successor]
    result.dynamics = dataclasses.replace(dynamics, successor=successor)
    reward = {new.get(term, term): weight for term, weight in part.reward.items()}
    actions = [*_rows(model, part, "action"), *range(first, first + len(added))]
    return result, Component(reward, state_rows=states, action_rows=actions)


class _Choices:
    """An `Enumerator` of a case, an action, and a copy that fits what the component knows."""

    subject = "action"

    def __init__(
        self, model: GroundModel, part: Part, read: list[int], cases: np.ndarray, rules: list[int],
        ends: tuple[int, int], is_live: int,
    ) -> None:  # fmt: skip
        g, states, actions = model.graph, _rows(model, part, "state"), _rows(model, part, "action")
        seen = [*states, *(g[node].value for node in read)]
        known = Component({}, [rule for rule in rules if rule != TRUE], {}, [], seen, actions)
        self._legal, self._cases = ActionEnumerator(model, known, (), {}), cases
        inputs = input_nodes(model, "state", seen) + input_nodes(model, "action", actions)
        self._tests = program_of(g, inputs, [*ends, is_live])

    def counts(self, states: np.ndarray) -> np.ndarray:
        counts = self._legal.counts(self._in_each_case(states))
        return 2 * counts.reshape(states.shape[1], -1).sum(axis=1)

    def __call__(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        (size, count), (seen, cases) = states.shape, self._cases.shape
        owners, pairs, _ = self._legal(self._in_each_case(states))
        least, most, is_live = self._tests(pairs)[1]
        if not is_live.all() or len(np.unique(owners)) < count * cases:
            raise Unsolvable("a component may reach a state with no legal action")
        picks, flags = np.nonzero(np.column_stack([least == 0, most == 1]))
        own, case, action = np.split(columns(pairs, picks), [size, size + seen])
        owners, numbers = np.divmod(owners[picks], cases)
        return owners, np.vstack([own, action, case, flags]), np.vstack([numbers, flags])

    def _in_each_case(self, states: np.ndarray) -> np.ndarray:
        cases = self._cases
        return np.vstack([states.repeat(cases.shape[1], axis=1), np.tile(cases, states.shape[1])])
