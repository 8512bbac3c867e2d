"""Every legal action of a component, in a batch of its states."""

import math
from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from ippc_ospi.exact import TooLarge, Unsolvable
from ippc_ospi.exact.draws import spread
from ippc_ospi.exact.enumeration import input_nodes
from ippc_ospi.simulator.actions.coding import ActionCoding
from ippc_ospi.simulator.actions.constraints import ROUNDING
from ippc_ospi.simulator.actions.listed import list_joint_actions
from ippc_ospi.simulator.analysis.components import Budget, Component, as_budgets, conjuncts
from ippc_ospi.simulator.analysis.terms import weighted_sum
from ippc_ospi.simulator.batches import columns
from ippc_ospi.simulator.compiler.graph import ACTION
from ippc_ospi.simulator.compiler.program import program_of
from ippc_ospi.simulator.ground_model import GroundModel

_MOST_JOINTS = 4096  # of the discrete fluents
_MOST_ACTIONS = 100_000  # in a state

Grids = Mapping[int, np.ndarray]  # the values to try for each real action fluent, by its row


class Enumerator(Protocol):
    """Lists the legal actions of each state in a batch."""

    subject: str  # what it lists, for a message

    def counts(self, states: np.ndarray) -> np.ndarray: ...

    def __call__(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]: ...


class ActionEnumerator:
    """An enumerator over the values that the preconditions allow each action fluent."""

    def __init__(
        self, model: GroundModel, component: Component, budgets: Sequence[Budget], grids: Grids
    ) -> None:
        g, layout, rows = model.graph, model.problem.actions, component.action_rows
        self.subject = "action on the grid" if grids else "action"
        self._joints = _discrete_actions(model, rows)
        numeric = [row for row in rows if row not in model.constraints.values]
        self._labels = [layout.label(row) for row in numeric]
        self._numeric = [(rows.index(row), grids.get(row)) for row in numeric]
        if reals := [r for r in numeric if layout.fluent_at(r).kind == "real" and r not in grids]:
            raise Unsolvable(f"its action `{layout.label(reals[0])}` is real-valued")
        states = input_nodes(model, "state", component.state_rows)
        limits = [budgets[number] for number in component.usage]
        limits += [b for part in conjuncts(g, component.preconditions) for b in as_budgets(g, part)]
        bounds = [bound for row in numeric for bound in _bounds(model, component, limits, row)]
        self._bounds = program_of(g, states, bounds)
        usage = [weighted_sum(g, component.usage.get(budget, {})) for budget in range(len(budgets))]
        inputs = states + input_nodes(model, "action", rows)
        self._tests = program_of(g, inputs, [g.and_(*component.preconditions), *usage])

    def counts(self, states: np.ndarray) -> np.ndarray:
        """How many actions have to be tried in each state."""
        return self._joints.shape[1] * self._ranges(states)[2].prod(axis=0)

    def __call__(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each legal action, in the order of the states: the column of its state, the state
        above the action, and what it uses of each budget."""
        lower, upper, sizes = self._ranges(states)
        owners, digits = spread(self._joints.shape[1] * sizes.prod(axis=0))
        digits, joints = np.divmod(digits, self._joints.shape[1])
        actions = columns(self._joints, joints)
        for (row, grid), low, high, size in zip(self._numeric, lower, upper, sizes, strict=True):
            digits, digit = np.divmod(digits, size[owners])
            values = low[owners] + digit if grid is None else grid[digit]
            actions[row] = values.clip(low[owners], high[owners]) + 0.0
        pairs = np.vstack([columns(states, owners), actions])
        tests = self._tests(pairs)[1]
        legal = np.flatnonzero(tests[0])
        return owners[legal], columns(pairs, legal), columns(tests[1:], legal)

    def _ranges(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(numeric fluents, batch) each one's bounds, and how many values it has to try."""
        bounds = self._bounds(states)[1]
        lower, upper, sizes = bounds[0::2], bounds[1::2], np.empty_like(bounds[0::2])
        for i, (_, grid) in enumerate(self._numeric):
            if grid is None:
                lower[i], upper[i] = np.ceil(lower[i]), np.floor(upper[i])
            sizes[i] = (upper[i] - lower[i] + 1).clip(min=0) if grid is None else len(grid)
            if not np.isfinite(sizes[i]).all():
                raise Unsolvable(f"no precondition bounds its action `{self._labels[i]}`")
        if self._joints.shape[1] * sizes.prod(axis=0).max(initial=0) > _MOST_ACTIONS:
            raise TooLarge(f"a state has more than {_MOST_ACTIONS:,} actions")
        return lower, upper, sizes.astype(np.int64)


def _discrete_actions(model: GroundModel, rows: list[int]) -> np.ndarray:
    """(rows, joint actions) the no-op first. Numeric fluents are at their defaults."""
    layout, wanted = model.problem.actions, set(rows)
    atoms = [atom for atom in model.coding.atoms if atom[0] in wanted]
    coding = ActionCoding(layout, atoms, [], (), np.float64, ())
    if (joints := list_joint_actions(coding, model.constraints, _MOST_JOINTS)) is None:
        raise TooLarge(f"it has more than {_MOST_JOINTS:,} joint actions")
    actions = layout.defaults[rows, None].repeat(len(joints), axis=1)
    places = np.searchsorted(rows, [row for row, _ in atoms])
    for column, joint in enumerate(joints):
        for atom in joint:
            actions[places[atom], column] = atoms[atom][1]
    return actions


def _bounds(
    model: GroundModel, component: Component, limits: Sequence[Budget], row: int
) -> tuple[int, int]:
    """Those that the preconditions state, tightened by any limit on a sum of actions."""
    g, constraints = model.graph, model.constraints
    (action,), own = input_nodes(model, "action", [row]), set(component.state_rows)

    def is_known(node: int) -> bool:
        read = (g[n] for n in g.cone([node]) if g[n].operation == "state")
        return not g[node].depends & ACTION and all(state.value in own for state in read)

    def least_of_others(budget: Budget) -> int | None:
        terms = []
        for term, weight in budget.terms.items():
            node = g[term]
            if node.operation == "action" and node.value not in constraints.values:
                least = (constraints.lower if weight > 0 else constraints.upper)[node.value]
            else:
                least = term if is_known(term) else g.constant(node.range[weight < 0])
            if term != action:
                terms.append(g.apply("mul", g.constant(weight), least))
        return g.add(*terms) if all(map(is_known, terms)) else None

    lower, upper = (
        node if is_known(node) else g.constant(sign * math.inf)
        for sign, node in ((-1, constraints.lower[row]), (1, constraints.upper[row]))
    )
    for budget in limits:
        weight = budget.terms.get(action) if len(budget.terms) > 1 else None
        if weight and (others := least_of_others(budget)) is not None:
            room = g.apply("sub", g.constant(budget.limit + ROUNDING), others)
            bound = g.apply("div", room, g.constant(weight))
            upper = g.apply("min", upper, bound) if weight > 0 else upper
            lower = g.apply("max", lower, bound) if weight < 0 else lower
    return lower, upper
