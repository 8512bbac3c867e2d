"""Choose the exact method that fits a problem, or else the bound."""

import contextlib
import dataclasses
import math

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, milp

from ippc_ospi.belief.summary import Summary
from ippc_ospi.deadline import NEVER, Deadline
from ippc_ospi.exact import TooLarge, Unsolvable
from ippc_ospi.exact.actions import Grids
from ippc_ospi.exact.bandits import myopic_solution
from ippc_ospi.exact.beliefs import HiddenModel, belief_table, marginal_rows
from ippc_ospi.exact.claims import BUDGET_MAY_FAIL, GUESS_FORCED, ON_A_GRID, RELAXED, Claim
from ippc_ospi.exact.draws import EnumerableDraws
from ippc_ospi.exact.grids import first_grids, refined_grids
from ippc_ospi.exact.induction import MOST_ACTION_VALUES, Budgets, by_induction, first_states
from ippc_ospi.exact.lagrangian import lowest_prices
from ippc_ospi.exact.solution import Solution
from ippc_ospi.exact.table import Table
from ippc_ospi.exact.tabulation import Allowance, tabulate
from ippc_ospi.problem import Problem
from ippc_ospi.problem.loading import required
from ippc_ospi.simulator.actions.constraints import ROUNDING
from ippc_ospi.simulator.analysis.components import Component, Decomposition, decompose, whole
from ippc_ospi.simulator.analysis.relevance import pruned
from ippc_ospi.simulator.compiler.graph import STATE, NotCompilable
from ippc_ospi.simulator.ground_model import GroundModel

_SECONDS = 25.0  # of work, where there is no clock
_MOST_JOINT_STATES = 2_000_000  # of components with a budget, for trying them as one table


def solve(problem: Problem) -> float:
    """The highest expected reward of a round. Raises if it cannot be found exactly."""
    claim = find_solution(required(problem)).claim
    if claim.optimum is None:
        raise Unsolvable(f"{problem.name} cannot be solved exactly: {claim}")
    return claim.optimum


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
    """Real actions are tried on a grid, and then on a finer one."""
    grids = first_grids(model)
    solution = _solution(model, grids, allowance)
    if not grids:
        return solution
    with contextlib.suppress(Unsolvable):
        finer = _solution(model, refined_grids(grids, solution.lookup), allowance.renewed())
        known = [found for found in (finer, solution) if found.lower_bound is not None]
        solution = max(known, key=lambda found: found.lower_bound or 0, default=finer)
    method = f"{solution.method}, with its real actions on a grid"
    return dataclasses.replace(solution, method=method, claim=solution.claim.given([ON_A_GRID]))


def _solution(model: GroundModel, grids: Grids, allowance: Allowance) -> Solution:
    if model.problem.is_partially_observed:
        return _over_beliefs(model, grids, allowance)
    parts = decompose(model)
    tables = [tabulate(model, c, parts.budgets, grids, allowance) for c in parts.components]
    # A round ends for all components at once.
    may_end = any(t.dead_ends.any() or (parts.has_invariants and t.can_end) for t in tables)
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
    solution = by_induction(model.problem, parts.components, tables, allowance.deadline)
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
    solution = by_induction(problem, [seen], [table], allowance.deadline)
    claim = solution.claim
    if table.dead_ends.any() and claim.caveats:  # a guess may be legal, and then play goes on
        claim = dataclasses.replace(claim, upper=None)
        claim = claim.given([GUESS_FORCED] * (claim.lower is None))
    method = f"backward induction over {len(table.horizons):,} beliefs"
    return dataclasses.replace(solution, method=method, claim=claim, is_played_exactly=are_distinct)


def _with_budgets(
    model: GroundModel, parts: Decomposition, tables: list[Table], allowance: Allowance
) -> Solution:
    problem, deadline, table = model.problem, allowance.deadline, Table.side_by_side(tables)
    if len(table.rewards) * problem.horizon > MOST_ACTION_VALUES:
        raise TooLarge(f"its components have {len(table.rewards):,} actions in all their states")
    limits = np.array([budget.limit for budget in parts.budgets])
    initial, horizon, discount = first_states(tables)[:-1], problem.horizon, problem.discount
    # No action bears on the ending, and a budget is worth nothing after it.
    lasting = tables[0].survival(horizon - 1)[::-1, 0] if table.can_end else np.ones(horizon)
    expected, seconds = lasting[:, None] * limits, (allowance.seconds - allowance.spent) / 2
    pricing = deadline.within(deadline.seconds_left / 2, grace=0)
    prices = lowest_prices(table, initial, expected, horizon, discount, seconds, pricing)
    budgets = Budgets(limits, prices, (prices * expected).sum(axis=1))
    solution = by_induction(problem, parts.components, tables, deadline, budgets)
    assert solution.action_values
    if bandit := myopic_solution(table, initial, limits, horizon, discount, deadline):
        optimum, indices = bandit
        ranked = dataclasses.replace(solution.action_values, values=indices.astype(np.float32))
        method = f"the myopic rule for {len(tables):,} deteriorating arms"
        return Solution(solution.lookup, ranked, method, Claim.of(optimum, solution.claim.caveats))
    caveats = [RELAXED] if _is_always_feasible(model, parts, tables) else [BUDGET_MAY_FAIL]
    method = f"the Lagrangian relaxation of {len(tables):,} components that share a budget"
    return dataclasses.replace(solution, method=method, claim=solution.claim.given(caveats))


def _is_always_feasible(model: GroundModel, parts: Decomposition, tables: list[Table]) -> bool:
    """Each state's first action fits the budgets; or the state has no say in what is legal, and
    some action is."""
    firsts = [table.usage[:, table.starts[:-1][table.horizons > 0]] for table in tables]
    worst = np.sum([usage.max(axis=1) for usage in firsts], axis=0)
    limits = np.array([budget.limit + ROUNDING for budget in parts.budgets])
    if (worst <= limits).all():
        return True
    if any(model.graph[node].depends & STATE for node in model.preconditions or ()):
        return False
    usages = [table.usage[:, : table.starts[1]] for table in tables]
    choices = sparse.block_diag([np.ones((1, usage.shape[1])) for usage in usages])
    rules = [LinearConstraint(np.hstack(usages), ub=limits), LinearConstraint(choices, 1, 1)]
    found = milp(np.zeros(choices.shape[1]), constraints=rules, integrality=1, bounds=(0, 1))
    return bool(found.success)
