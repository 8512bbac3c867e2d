"""Limits on sums of numeric actions, and scaling an action back to fit them.

A precondition states some. Others are only a test in the rules, such as "a shipment larger than the
stock is cancelled", and a policy may do well to treat those as preconditions too.
"""

from collections.abc import Iterable

import numpy as np

from ippc_ospi.simulator.analysis.components import as_budgets, conjuncts
from ippc_ospi.simulator.analysis.terms import weighted_sum
from ippc_ospi.simulator.compiler.graph import ACTION, CHANCE, STATE, NotCompilable
from ippc_ospi.simulator.compiler.program import Program
from ippc_ospi.simulator.ground_model import GroundModel

_MOST_LIMITS = 64
_MARGIN = 1e-9  # of a real's change, against rounding


class SumLimits:
    """The limits on sums of numeric actions that a state imposes."""

    def __init__(self, model: GroundModel, with_guards: bool) -> None:
        g, coding, dynamics = model.graph, model.coding, model.dynamics
        if dynamics is None:
            raise NotCompilable("it has no compiled model")
        limits = list(_limits(model, conjuncts(g, model.preconditions or ()), fewest=2))
        nodes = [n for n in g.cone(dynamics.nodes, ACTION) if g[n].operation in ("le", "lt")]
        # Of a test's two sides, the one that has room for more is taken.
        tests = [side for node in nodes for side in (node, g.not_(node))]
        guards = [
            (weights, room)
            for weights, room in _limits(model, tests[: 8 * _MOST_LIMITS], fewest=1)
            if min(weights.values()) > 0 and (len(weights) > 1 or g[room].depends & STATE)
        ]
        self.has_guards = bool(guards)
        limits = (limits + guards * with_guards)[:_MOST_LIMITS]
        self._rooms = Program(g, coding.dtype, (), [room for _, room in limits])
        self._sums = [
            (np.array([coding.batch_row[row] for row in own]), np.array([*own.values()])[:, None])
            for own, _ in limits
        ]
        kinds = [coding.layout.fluent_at(row).kind for row in coding.layout_rows.tolist()]
        self._is_integer, self._defaults = (
            np.array(kinds)[:, None] == "int",
            coding.defaults[:, None],
        )

    def fit(self, states: np.ndarray, actions: np.ndarray) -> None:
        """Where a sum is too large, draw its terms towards their defaults, in proportion."""
        rooms = self._rooms(states)[1] if self._sums else ()
        for (rows, weights), room in zip(self._sums, rooms, strict=True):
            excess = (weights * actions[rows]).sum(axis=0) - room
            if not len(over := np.flatnonzero(excess > 0)):
                continue
            own = actions[np.ix_(rows, over)]
            loads = (weights * (own - self._defaults[rows])).clip(min=0)
            cuts = loads * (excess[over] / np.fmax(loads.sum(axis=0), excess[over]))
            whole = _apportioned(cuts / np.abs(weights))
            cuts = np.where(self._is_integer[rows], whole * np.abs(weights), cuts * (1 + _MARGIN))
            actions[np.ix_(rows, over)] = own - np.fmin(cuts, loads) / weights


def _apportioned(shares: np.ndarray) -> np.ndarray:
    """Whole numbers that add up to no less, by the largest remainders of each column."""
    whole = np.floor(shares + _MARGIN)
    missing = np.ceil((shares - whole).sum(axis=0) - _MARGIN * len(shares))
    return whole + (np.argsort(np.argsort(whole - shares, axis=0), axis=0) < missing)


def _limits(
    model: GroundModel, conditions: Iterable[int], fewest: int
) -> Iterable[tuple[dict[int, float], int]]:
    """Of those that are linear in so many numbers: each one's weight, and a node for the limit."""
    g, counts = model.graph, model.problem.actions.value_counts
    for budget in (budget for condition in conditions for budget in as_budgets(g, condition)):
        own = {n: w for n, w in budget.terms.items() if g[n].depends & (ACTION | CHANCE)}
        if len(own) >= fewest and all(
            g[n].operation == "action" and not counts[g[n].value] for n in own
        ):
            rest = weighted_sum(g, {n: w for n, w in budget.terms.items() if n not in own})
            yield (
                {g[n].value: w for n, w in own.items()},
                g.apply("sub", g.constant(budget.limit), rest),
            )
