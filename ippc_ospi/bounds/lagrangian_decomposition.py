"""Lagrangian decomposition at a shared node (Topaloglu 2009; Atkins and Iyogun 1988).

Each component decides on its own copy of the node, and is paid a share of the node's reward for it.
The shares add up to that reward in every step and case, so where the copies agree nothing changes,
and the components' optima add up to a bound. L-BFGS lowers it, on soft maxima.
"""

import contextlib
import time

import numpy as np
from scipy.optimize import minimize

from ippc_ospi.bounds import Finding
from ippc_ospi.bounds.copies import Copies, tabulate_copies
from ippc_ospi.deadline import Deadline, OutOfTime
from ippc_ospi.exact import TooLarge, Unsolvable, claims
from ippc_ospi.exact.claims import Claim
from ippc_ospi.exact.draws import EnumerableDraws
from ippc_ospi.exact.induction import first_states, truncations
from ippc_ospi.exact.lagrangian import soft_maxima
from ippc_ospi.exact.table import Table
from ippc_ospi.exact.tabulation import Allowance
from ippc_ospi.problem import Problem
from ippc_ospi.simulator.analysis.relevance import pruned
from ippc_ospi.simulator.analysis.shared_node import split_at_a_node
from ippc_ospi.simulator.ground_model import GroundModel

_TEMPERATURES = (0.02, 0.004)  # in typical shared rewards
_MOST_EVALUATIONS = 150  # at each
_NEGLIGIBLE = 1e-7  # a chance that the gradient leaves out


def lagrangian_decomposition(problem: Problem, deadline: Deadline) -> Finding:
    """Raises `Unsolvable`, `NotCompilable` or `OutOfTime`."""
    if (model := GroundModel(problem, EnumerableDraws, deadline)).dynamics is None:
        raise TooLarge(model.obstacle)
    with model.graph.until(deadline), np.errstate(over="ignore", invalid="ignore"):
        if (split := split_at_a_node(model := pruned(model))) is None:
            raise Unsolvable("no one decision joins its components")
        copies = tabulate_copies(model, split, Allowance(deadline.seconds_left / 2, deadline))
    value = _Dual(copies, problem.discount).lowest(deadline)
    claim = Claim.of(value, [claims.COPIED, *truncations(problem, copies.tables, value)])
    return Finding(claim, f"the Lagrangian decomposition of {len(copies.tables):,} components")


class _Dual:
    """A *run* is a state with a case. Shares are (outlooks of all steps, components, cases)."""

    def __init__(self, copies: Copies, discount: float) -> None:
        self._table = table = Table.side_by_side(copies.tables)
        self._chances, self._shared, self._discount = copies.chances, copies.shared, discount
        firsts, self._cases = first_states(copies.tables), copies.shared.shape[1]
        self._initial, (cases, self._flags) = firsts[:-1], table.usage.astype(np.int64)
        self._runs = table.pair_states * self._cases + cases
        self._starts = np.searchsorted(self._runs, np.arange(firsts[-1] * self._cases + 1))
        owners = np.searchsorted(firsts, table.pair_states, side="right") - 1
        # Each pair's share, among those of one outlook; the last is for a copy of 0.
        size = len(copies.tables) * self._cases
        self._places = np.where(self._flags, owners * self._cases + cases, size)
        self._has_say = self._who_has_a_say(owners * self._cases + cases, size)
        self._firsts = np.cumsum([0, *(own.shape[1] for own in self._chances)])
        presence, likelihoods = np.ones(1), []
        for step, chances in enumerate(self._chances):
            joint = np.tensordot(presence, chances, 1)
            presence = joint.sum(axis=1)
            likelihoods.append(discount**step * joint)
        self._likelihoods = np.vstack(likelihoods)  # (outlooks, cases) discounted

    def lowest(self, deadline: Deadline) -> float:
        rewards = self._shared[1] - self._shared[0]
        scale = float(np.abs(rewards).mean() or self._table.rewards.std() or 1.0)
        even = self._has_say * rewards / self._has_say.sum(axis=0)
        # In these units the dual is about as steep in every direction.
        units = self._has_say * scale / np.sqrt(self._likelihoods[:, None].clip(min=1e-4))
        is_free = (units > 0) & (self._has_say.sum(axis=0) > 1) & (self._likelihoods[:, None] > 0)
        latest, start = np.zeros(np.count_nonzero(is_free)), time.perf_counter()

        def shares(scaled: np.ndarray) -> np.ndarray:
            changes = np.zeros(units.shape)
            changes[is_free] = scaled
            return np.asarray(even + self._centred(units * changes))

        def dual(scaled: np.ndarray, temperature: float, end: Deadline) -> tuple[float, np.ndarray]:
            value, taken = self._evaluate(shares(scaled), temperature, end)
            return value / scale, (units * self._centred(taken))[is_free] / scale

        def keep(scaled: np.ndarray) -> None:
            latest[:] = scaled

        best = self._evaluate(shares(latest), 0, deadline)[0]
        spare = deadline.seconds_left - 2 * (time.perf_counter() - start)
        options = {"maxfun": _MOST_EVALUATIONS, "ftol": 1e-7}
        for temperature in _TEMPERATURES if len(latest) else ():
            end = deadline.within(spare / len(_TEMPERATURES), grace=0)
            with contextlib.suppress(OutOfTime):
                minimize(
                    dual, latest.copy(), args=(temperature * scale, end), jac=True,
                    method="L-BFGS-B", callback=keep, options=options,
                )  # fmt: skip
        with contextlib.suppress(OutOfTime):
            best = min(best, self._evaluate(shares(latest), 0, deadline)[0])
        return best

    def _who_has_a_say(self, places: np.ndarray, size: int) -> np.ndarray:
        """(components, cases) where the copy makes a difference. One to whom it makes none would
        take any share that it is given, and never pay."""
        table = self._table
        marks = table.rewards + table.expected(np.random.default_rng(0).random(len(table.horizons)))
        difference = np.bincount(places, (marks + 1) * (2 * self._flags - 1), size)
        has_say = (np.abs(difference) > 1e-6).reshape(-1, self._cases)
        return has_say | ~has_say.any(axis=0)

    def _centred(self, shares: np.ndarray) -> np.ndarray:
        """So that they add up to 0 over the components."""
        own = shares * self._has_say
        return own - self._has_say * own.sum(axis=1, keepdims=True) / self._has_say.sum(axis=0)

    def _evaluate(
        self, shares: np.ndarray, temperature: float, deadline: Deadline
    ) -> tuple[float, np.ndarray]:
        """The bound, and how often each share is taken, discounted. At a temperature of 0 the
        bound is exact, and the second is left out."""
        table, policies = self._table, {}
        later = np.zeros((len(table.horizons), self._chances[-1].shape[1]))
        for step in reversed(range(len(self._chances))):
            deadline.enforce()
            chances, earlier = self._chances[step], 0.0
            for outlook in range(chances.shape[1]):
                row = self._firsts[step] + outlook
                net = table.expected(self._discount * later[:, outlook]) + table.rewards
                net += np.append(shares[row], 0)[self._places]
                values, weights = soft_maxima(self._starts, net, temperature or 1e-12)
                earlier += values.reshape(-1, self._cases) @ chances[:, outlook].T
                if temperature:
                    policies[row] = (pairs := np.flatnonzero(weights > _NEGLIGIBLE)), weights[pairs]
            later = np.asarray(earlier)
        value = float(later[self._initial].sum() + (self._likelihoods @ self._shared[0]).sum())
        return value, self._taken(policies, deadline) if temperature else np.empty(0)

    def _taken(
        self, policies: dict[int, tuple[np.ndarray, np.ndarray]], deadline: Deadline
    ) -> np.ndarray:
        table, size = self._table, self._has_say.size
        presence = np.bincount(self._initial, minlength=len(table.horizons))[:, None] * 1.0
        taken = np.zeros((self._firsts[-1], size))
        for step, chances in enumerate(self._chances):
            deadline.enforce()
            arrivals = []
            for outlook in range(chances.shape[1]):
                pairs, weights = policies[row := self._firsts[step] + outlook]
                visits = np.zeros(len(table.rewards))
                visits[pairs] = (presence @ chances[:, outlook]).ravel()[
                    self._runs[pairs]
                ] * weights
                taken[row] = np.bincount(self._places[pairs], visits[pairs], size + 1)[:-1]
                arrivals.append(table.arrivals(visits))
            presence = self._discount * np.column_stack(arrivals)
        return taken.reshape(-1, *self._has_say.shape)
