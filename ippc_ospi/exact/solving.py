"""Choose the exact method that fits a problem, or else the bound."""

import contextlib
import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from ippc_ospi.belief.summary import Summary
from ippc_ospi.deadline import NEVER, Deadline
from ippc_ospi.exact import TooLarge, Unsolvable
from ippc_ospi.exact.actions import Grids
from ippc_ospi.exact.bandits import myopic_solution
from ippc_ospi.exact.beliefs import HiddenModel, belief_table, marginal_rows
from ippc_ospi.exact.draws import EnumerableDraws
from ippc_ospi.exact.grids import first_grids, refined_grids
from ippc_ospi.exact.lagrangian import lowest_prices
from ippc_ospi.exact.solution import ActionValues, Bound, Lookup, Solution
from ippc_ospi.exact.table import Table
from ippc_ospi.exact.tabulation import Allowance, tabulate
from ippc_ospi.problem import Problem
from ippc_ospi.simulator.analysis.components import Component, Decomposition, decompose, whole
from ippc_ospi.simulator.analysis.relevance import pruned
from ippc_ospi.simulator.compiler.graph import STATE, NotCompilable
from ippc_ospi.simulator.ground_model import GroundModel

_SECONDS = 25.0  # of work, where there is no clock
_MOST_ACTION_VALUES = 50_000_000
_MOST_JOINT_STATES = 2_000_000  # of components with a budget, for trying them as one table


def solve(problem: Problem) -> float:
    """The highest expected reward of a round. Raises if it cannot be found exactly."""
    solution = find_solution(problem)
    if solution.bound and solution.bound.is_optimum:
        return solution.bound.value
    known = f"; it is at most {solution.bound.value:.9g}" if solution.bound else ""
    raise Unsolvable(f"{problem.name} cannot be solved exactly, only by {solution.method}{known}")


def find_solution(
    problem: Problem, seconds: float = _SECONDS, deadline: Deadline = NEVER
) -> Solution:
    """`seconds` limits the work, as estimated from sizes. Raises `Unsolvable` with the reason."""
    try:
        model = GroundModel(problem, EnumerableDraws, deadline)
        if model.dynamics is None:
            raise TooLarge(model.obstacle)
        with model.graph.until(deadline), np.errstate(over="ignore", invalid="ignore"):
            return _on_grids(pruned(model), Allowance(seconds, deadline))
    except (TooLarge, NotCompilable) as error:
        raise TooLarge(f"{problem.name} is too large to solve exactly: {error}") from None
    except Unsolvable as error:
        raise Unsolvable(f"{problem.name} cannot be solved exactly: {error}") from None


def hidden_model(
    problem: Problem, seconds: float, deadline: Deadline
) -> tuple[HiddenModel, Component]:
    """Of a POMDP, with the rows that it covers. Raises `Unsolvable` or `NotCompilable`."""
    model = GroundModel(problem, EnumerableDraws, deadline)
    if model.dynamics is None:
        raise TooLarge(model.obstacle)
    with model.graph.until(deadline), np.errstate(over="ignore", invalid="ignore"):
        component = whole(model := pruned(model))
        table = tabulate(model, component, (), {}, Allowance(seconds, deadline))
    return HiddenModel(table, len(component.state_rows)), component


def _on_grids(model: GroundModel, allowance: Allowance) -> Solution:
    """Real actions are tried on a grid, and then on a finer one. That proves no upper bound."""
    grids = first_grids(model)
    solution = _solution(model, grids, allowance)
    if not grids:
        return solution
    with contextlib.suppress(TooLarge):
        finer = _solution(model, refined_grids(grids, solution.lookup), allowance.renewed())
        solution = max(finer, solution, key=lambda found: found.lower_bound or -math.inf)
    method = f"{solution.method}, with its real actions on a grid"
    return dataclasses.replace(solution, method=method, bound=None, is_optimal=False)


def _solution(model: GroundModel, grids: Grids, allowance: Allowance) -> Solution:
    if model.problem.is_partially_observed:
        return _over_beliefs(model, grids, allowance)
    parts = decompose(model)
    tables = [tabulate(model, c, parts.budgets, grids, allowance) for c in parts.components]
    # A round ends for all components at once.
    may_end = any(t.has_dead_end or (parts.has_invariants and t.can_end) for t in tables)
    must_join = may_end and len(tables) > 1
    joint_states = math.prod(len(table.horizons) for table in tables)
    if must_join or (parts.budgets and joint_states <= _MOST_JOINT_STATES):
        with contextlib.nullcontext() if must_join else contextlib.suppress(TooLarge):
            # The relaxation keeps its share of the time, in case this fails.
            own = allowance.renewed(share=1 if must_join else 0.5)
            tables, parts = (
                [tabulate(model, one := whole(model), (), grids, own)],
                Decomposition([one]),
            )
    if parts.budgets:
        return _with_budgets(model, parts, tables, allowance)
    solution = _by_induction(model.problem, parts.components, tables, allowance.deadline)
    acting = sum(bool(component.action_rows) for component in parts.components)
    method = solution.method + f" in {acting:,} independent components" * (acting > 1)
    return dataclasses.replace(solution, method=method)


def _over_beliefs(model: GroundModel, grids: Grids, allowance: Allowance) -> Solution:
    problem, component, summary = model.problem, whole(model), Summary(model.problem)
    hidden = tabulate(model, component, (), grids, allowance)
    table, are_distinct = belief_table(
        hidden, component.state_rows, summary, problem.horizon, allowance
    )
    rows = marginal_rows(summary, component.state_rows).tolist()
    seen = dataclasses.replace(component, state_rows=rows)
    solution = _by_induction(problem, [seen], [table], allowance.deadline)
    method = f"backward induction over {len(table.horizons):,} beliefs"
    return dataclasses.replace(solution, method=method, is_optimal=are_distinct)


def _with_budgets(
    model: GroundModel, parts: Decomposition, tables: list[Table], allowance: Allowance
) -> Solution:
    problem, deadline, table = model.problem, allowance.deadline, Table.side_by_side(tables)
    if len(table.rewards) * problem.horizon > _MOST_ACTION_VALUES:
        raise TooLarge(f"its components have {len(table.rewards):,} actions in all their states")
    limits = np.array([budget.limit for budget in parts.budgets])
    terms = table, _first_states(tables)[:-1], limits, problem.horizon, problem.discount
    seconds = (allowance.seconds - allowance.spent) / 2
    prices = lowest_prices(*terms, seconds, deadline.within(deadline.seconds_left / 2, grace=0))
    solution = _by_induction(problem, parts.components, tables, deadline, prices, limits)
    assert solution.bound and solution.action_values
    if bandit := myopic_solution(*terms, deadline):
        optimum, indices = bandit
        ranked = dataclasses.replace(solution.action_values, values=indices.astype(np.float32))
        method = f"the myopic rule for {len(tables):,} deteriorating arms"
        return Solution(solution.lookup, ranked, method, Bound(optimum, True), True, optimum)
    # A round that ends for lack of a legal action may earn more than the relaxation allows.
    bound = Bound(solution.bound.value) if _is_always_feasible(model, parts, tables) else None
    method = f"the Lagrangian relaxation of {len(tables):,} components that share a budget"
    return Solution(solution.lookup, solution.action_values, method, bound, is_optimal=False)


def _is_always_feasible(model: GroundModel, parts: Decomposition, tables: list[Table]) -> bool:
    """The state has no say in what is legal, or each state's first action fits the budgets."""
    if not any(model.graph[node].depends & STATE for node in model.preconditions or ()):
        return True
    firsts = [table.usage[:, table.starts[:-1][table.horizons > 0]] for table in tables]
    worst = np.sum([usage.max(axis=1) for usage in firsts], axis=0)
    return bool((worst <= [budget.limit + 1e-9 for budget in parts.budgets]).all())


def _by_induction(
    problem: Problem, components: Sequence[Component], tables: Sequence[Table], deadline: Deadline,
    prices: np.ndarray | None = None, limits: Sequence[float] | np.ndarray = (),
) -> Solution:  # fmt: skip
    """Without budgets, it is the optimum."""
    table, first_states, horizon = (
        Table.side_by_side(tables),
        _first_states(tables),
        problem.horizon,
    )
    prices = np.empty((horizon, 0)) if prices is None else prices
    best = np.empty((horizon, len(table.horizons)), np.min_scalar_type(-table.actions.shape[1] - 1))
    values, budget_values = np.empty(best.shape, np.float32), np.zeros(horizon + 1)
    has_room = horizon * len(table.rewards) <= _MOST_ACTION_VALUES
    action_values = np.empty((horizon, len(table.rewards) * has_room), np.float32)
    pair_actions = np.append(table.pair_actions, -1)
    steps = table.backward_induction(problem.discount, prices, deadline)
    for step, (by_pair, by_state, pairs) in enumerate(steps):
        best[step], values[step] = pair_actions[pairs], by_state
        action_values[step] = by_pair[: action_values.shape[1]]
        budget_values[step + 1] = prices[step] @ limits + problem.discount * budget_values[step]
    value = float(by_state[first_states[:-1]].sum() + budget_values[-1])
    lookup = Lookup(
        _padded([component.state_rows for component in components]),
        _padded([component.action_rows for component in components]),
        first_states, table.states, table.horizons, table.actions, best, values, budget_values[1:],
    )  # fmt: skip
    kept = ActionValues(
        table.starts, table.pair_actions, action_values, table.usage, np.array(limits, float)
    )
    method = f"backward induction over {len(table.horizons):,} states"
    return Solution(lookup, kept if has_room else None, method, Bound(value, True), True, value)


def _first_states(tables: Sequence[Table]) -> np.ndarray:
    return np.cumsum([0, *(len(table.horizons) for table in tables)])


def _padded(rows: Sequence[list[int]]) -> np.ndarray:
    most = max(map(len, rows))
    return np.array([own + [-1] * (most - len(own)) for own in rows], np.int64).T
