"""Backward induction on the tables of a problem's components, and the caveats that it brings."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ippc_ospi.deadline import Deadline
from ippc_ospi.exact import claims
from ippc_ospi.exact.claims import Caveat, Claim, is_negligible
from ippc_ospi.exact.solution import ActionValues, Lookup, Solution
from ippc_ospi.exact.table import Table
from ippc_ospi.problem import Problem
from ippc_ospi.simulator.analysis.components import Component

MOST_ACTION_VALUES = 50_000_000


class Budgets(NamedTuple):
    """The limits that components share, and their Lagrange multipliers."""

    limits: np.ndarray  # (budgets,)
    prices: np.ndarray  # (steps, budgets) for 1, 2, ... steps to go
    worth: np.ndarray  # (steps,) of all the limits at those prices


def by_induction(
    problem: Problem, components: Sequence[Component], tables: Sequence[Table], deadline: Deadline,
    budgets: Budgets | None = None,
) -> Solution:  # fmt: skip
    """Its policy keeps clear of dead ends, if any policy can. With `budgets`, the claim is that
    of the problem in which they are only paid for."""
    table, horizon = Table.side_by_side(tables), problem.horizon
    budgets = budgets or Budgets(np.empty(0), np.empty((horizon, 0)), np.zeros(horizon))
    terms = problem, components, table, first_states(tables), budgets, deadline
    lookup, pairs, value = _induction(*terms, dead_end=0.0)
    claim = Claim.of(value)
    if table.dead_ends.any():
        safe_lookup, safe_pairs, safe = _induction(*terms, dead_end=-math.inf)
        if not math.isfinite(safe):
            claim = claim.given([claims.DEAD_END_ENTERED])
        else:
            lookup, pairs = _without_infinities(safe_lookup, safe_pairs)
            if not math.isclose(value, safe, abs_tol=1e-12):
                claim = Claim(value, safe, (claims.DEAD_END_AVOIDED,))
    method = f"backward induction over {len(table.horizons):,} states"
    return Solution(lookup, pairs, method, claim.given(truncations(problem, tables, value)))


def first_states(tables: Sequence[Table]) -> np.ndarray:
    return np.cumsum([0, *(len(table.horizons) for table in tables)])


def _induction(
    problem: Problem, components: Sequence[Component], table: Table, firsts: np.ndarray,
    budgets: Budgets, deadline: Deadline, dead_end: float,
) -> tuple[Lookup, ActionValues | None, float]:  # fmt: skip
    horizon = problem.horizon
    best = np.empty((horizon, len(table.horizons)), np.min_scalar_type(-table.actions.shape[1] - 1))
    values, budget_values = np.empty(best.shape, np.float32), np.zeros(horizon + 1)
    has_room = horizon * len(table.rewards) <= MOST_ACTION_VALUES
    action_values = np.empty((horizon, len(table.rewards) * has_room), np.float32)
    pair_actions = np.append(table.pair_actions, -1)
    steps = table.backward_induction(problem.discount, budgets.prices, deadline, dead_end)
    for step, (by_pair, by_state, pairs) in enumerate(steps):
        best[step], values[step] = pair_actions[pairs], by_state
        action_values[step] = by_pair[: action_values.shape[1]]
        budget_values[step + 1] = budgets.worth[step] + problem.discount * budget_values[step]
    lookup = Lookup(
        _padded([component.state_rows for component in components]),
        _padded([component.action_rows for component in components]),
        firsts, table.states, table.horizons, table.actions, best, values, budget_values[1:],
    )  # fmt: skip
    kept = ActionValues(
        table.starts, table.pair_actions, action_values, table.usage, budgets.limits
    )
    value = float(by_state[firsts[:-1]].sum() + budget_values[-1])
    return lookup, kept if has_room else None, value


def _without_infinities(
    lookup: Lookup, pairs: ActionValues | None
) -> tuple[Lookup, ActionValues | None]:
    """A search and a teacher need finite values, so a dead end gets one far below all others."""
    finite = lookup.values[np.isfinite(lookup.values)]
    lowest = finite.min() - 10 * (np.ptp(finite) + 1)
    for values in (lookup.values, *([pairs.values] if pairs else [])):
        values[~np.isfinite(values)] = lowest
    return lookup, pairs


def truncations(problem: Problem, tables: Sequence[Table], value: float) -> Iterator[Caveat]:
    scale = max(abs(value), sum(float(np.abs(table.rewards).mean()) for table in tables))
    if not is_negligible(sum(table.tail_error for table in tables), scale):
        yield claims.HEAVY_TAIL
    if problem.is_open_ended and not all(_ends_in_time(problem, table, scale) for table in tables):
        yield claims.NO_END


def _ends_in_time(problem: Problem, table: Table, scale: float) -> bool:
    """Whether no policy can gain or lose anything after the steps that were solved."""
    lasting = table.survival(problem.horizon)[-1]
    if not lasting[0] or table.horizons.min() < problem.horizon:  # later states are not listed
        return not lasting[0]
    # From any state, each further run of so many steps is reached with at most this weight.
    weight = lasting.max() * problem.discount**problem.horizon
    most = problem.horizon * np.abs(table.rewards).max()
    return weight < 1 and is_negligible(most * weight / (1 - weight), scale)


def _padded(rows: Sequence[list[int]]) -> np.ndarray:
    most = max(map(len, rows))
    return np.array([own + [-1] * (most - len(own)) for own in rows], np.int64).T
