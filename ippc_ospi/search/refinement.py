"""Proposals refined by gradients: short plans from the current state, improved by Rprop.

Each number's step grows while its gradient keeps its sign, and shrinks when it does not. So neither
the scale of the reward nor that of the bounds matters.

This is model predictive control, but only as a source of proposals for the root. Each plan is
optimised over several samples of the noise, for a horizon of its own. It starts from the policy's
actions, or from the last step's plan.
"""

from dataclasses import dataclass

import numpy as np

from ippc_ospi.deadline import Deadline
from ippc_ospi.policies import Policy
from ippc_ospi.policies.rollouts import following
from ippc_ospi.policies.trajectories import open_loop, record, score_gradients
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.noise import random_keys

_GROWTH, _SHRINKAGE, _RETREAT = 1.5, 0.35, 0.6  # of a step; the last if its plan got worse


@dataclass(frozen=True)
class Hyperparameters:
    """The plans that are refined, and the effort spent on them."""

    horizons: tuple[int, ...] = (1, 2, 4, 8)
    rates: tuple[float, ...] = (0.01, 0.2)  # in scores a step, at first
    samples: int = 16  # of the noise, for each plan
    share: float = 0.45  # of a decision's time
    most_steps: int = 30
    fewest_steps: int = 20  # where a decision has a number of samples
    samples_a_step: int = 100  # likewise


class _Rprop:
    """Many plans at once, each (steps, numbers). A plan that gets worse goes back to its best."""

    def __init__(self, plans: np.ndarray, rates: np.ndarray, limits: np.ndarray) -> None:
        self.trial, self.best, self._limits = plans.copy(), plans.copy(), limits
        self.merits, self._signs = np.full(len(plans), -np.inf), np.zeros(plans.shape)
        self._rates = self._signs + rates[:, None, None]

    def step(self, merits: np.ndarray, gradients: np.ndarray) -> None:
        """Both are those of `trial`."""
        is_better, signs = merits >= self.merits, np.sign(gradients)
        turns = signs * self._signs
        factors = np.where(turns < 0, _SHRINKAGE, np.where(turns > 0, _GROWTH, 1))
        factors[~is_better] = np.fmin(factors[~is_better], _RETREAT)
        self._rates = np.fmin(self._rates * factors, 1)
        self.merits[is_better], self.best[is_better] = merits[is_better], self.trial[is_better]
        self._signs[is_better] = signs[is_better]
        self.trial = (self.best + self._rates * self._signs).clip(-self._limits, self._limits)


class GradientRefinement:
    """Further root actions: the first steps of plans that gradients have improved."""

    hyper = Hyperparameters()

    def __init__(self, simulator: Simulator, policy: Policy, rng: np.random.Generator) -> None:
        self.simulator, self.policy, self.rng = simulator, policy, rng
        # A plan for each horizon, each rate and each of the two starts.
        grid = np.meshgrid(self.hyper.horizons, self.hyper.rates, (False, True), indexing="ij")
        self._horizons, self._rates, self._is_warm = (axis.ravel() for axis in grid)
        self._last: dict[int, np.ndarray] = {}  # the plans, by the steps to go that they had

    def __call__(
        self, state: np.ndarray, steps_to_go: int, deadline: Deadline, samples: int | None
    ) -> np.ndarray:
        """(action rows, n) the first action of the best plan for each horizon."""
        simulator, hyper, numeric = self.simulator, self.hyper, len(self.simulator.coding.atoms)
        most_steps = (
            max(samples // hyper.samples_a_step, hyper.fewest_steps)
            if samples
            else hyper.most_steps
        )
        if not samples:
            deadline = deadline.within(hyper.share * deadline.seconds_left)
        plans = self._starts(state, steps_to_go, deadline)  # (plans, steps, scores)
        count, steps, _ = plans.shape
        starts, keys = (
            state.repeat(count * hyper.samples, 1),
            np.tile(random_keys(self.rng, hyper.samples), count),
        )
        horizons = np.minimum(self._horizons, steps).repeat(hyper.samples)
        optimiser = _Rprop(plans[:, :, numeric:], self._rates, simulator.coding.score_limits.T)
        for _ in range(min(most_steps, hyper.most_steps)):
            plans[:, :, numeric:] = optimiser.trial
            act = open_loop(simulator, plans.repeat(hyper.samples, axis=0))
            played = record(simulator, act, starts, horizons, keys, steps, deadline)
            totals = played.totals(simulator.problem.discount).reshape(count, -1).mean(axis=1)
            gradients = score_gradients(simulator, played).reshape(steps, -1, count, hyper.samples)
            optimiser.step(totals, gradients.mean(axis=3).transpose(2, 0, 1))
            if deadline.has_passed():
                break
        plans[:, :, numeric:] = optimiser.best
        self._last = {steps_to_go: plans}
        by_horizon = optimiser.merits.reshape(len(hyper.horizons), -1)
        winners = by_horizon.argmax(axis=1) + by_horizon.shape[1] * np.arange(len(by_horizon))
        return simulator.useful_actions.propose(
            state.repeat(len(winners), 1), plans[winners, 0].T, 1
        ).actions

    def _starts(self, state: np.ndarray, steps_to_go: int, deadline: Deadline) -> np.ndarray:
        simulator, steps = self.simulator, min(max(self.hyper.horizons), steps_to_go)
        times, keys = np.array([steps_to_go]), random_keys(self.rng, 1)
        played = record(simulator, following(self.policy), state, times, keys, steps, deadline)
        own = simulator.useful_actions.scores_of(
            played.states[:-1, :, 0].T, played.actions[:, :, 0].T
        )
        plans = np.tile(own.T, (len(self._horizons), 1, 1))
        if (last := self._last.get(steps_to_go + 1)) is not None:
            for plan in np.flatnonzero(self._is_warm & (self._horizons > 1)):
                kept = min(self._horizons[plan] - 1, steps)
                plans[plan, :kept] = last[plan, 1 : kept + 1]
                plans[plan, kept:] = last[plan, kept]
        return plans
