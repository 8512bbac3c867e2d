"""Proposals refined by gradients: short plans from the current state, improved by Adam.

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


@dataclass(frozen=True)
class Hyperparameters:
    horizons: tuple[int, ...] = (1, 2, 4, 8)
    rates: tuple[float, ...] = (0.03, 0.2)  # in scores a step, at first
    samples: int = 16  # of the noise, for each plan
    decay: float = 0.85  # of the rate, with each step
    most_steps: int = 30
    momentum: float = 0.5
    memory: float = 0.9
    share: float = 0.45  # of a decision's time
    samples_a_step: int = 100  # where a decision has a number of samples instead


class GradientRefinement:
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
        most_steps = samples // hyper.samples_a_step + 1 if samples else hyper.most_steps
        if not samples:
            deadline = deadline.within(hyper.share * deadline.seconds_left)
        plans = self._starts(state, steps_to_go, deadline)  # (plans, steps, scores)
        count, steps, _ = plans.shape
        starts, keys = (
            state.repeat(count * hyper.samples, 1),
            np.tile(random_keys(self.rng, hyper.samples), count),
        )
        horizons = np.minimum(self._horizons, steps).repeat(hyper.samples)
        best, merits, limits = (
            plans.copy(),
            np.full(count, -np.inf),
            simulator.coding.score_limits.T,
        )
        means, squares = np.zeros((2, *plans[:, :, numeric:].shape))
        for step in range(min(most_steps, hyper.most_steps)):
            act = open_loop(simulator, plans.repeat(hyper.samples, axis=0))
            played = record(simulator, act, starts, horizons, keys, steps, deadline)
            totals = played.totals(simulator.problem.discount).reshape(count, -1).mean(axis=1)
            best[totals > merits], merits = plans[totals > merits], np.maximum(totals, merits)
            if deadline.has_passed():
                break
            gradients = score_gradients(simulator, played).reshape(steps, -1, count, hyper.samples)
            gradients = gradients.mean(axis=3).transpose(2, 0, 1)
            means += (gradients - means) * max(1 - hyper.momentum, 1 / (step + 1))
            squares += (gradients**2 - squares) * max(1 - hyper.memory, 1 / (step + 1))
            rates = self._rates[:, None, None] * hyper.decay**step
            moved = plans[:, :, numeric:] + rates * means / (np.sqrt(squares) + 1e-30)
            plans[:, :, numeric:] = moved.clip(-limits, limits)
        self._last = {steps_to_go: best}
        by_horizon = merits.reshape(len(hyper.horizons), -1)
        winners = by_horizon.argmax(axis=1) + by_horizon.shape[1] * np.arange(len(by_horizon))
        return simulator.useful_actions.propose(
            state.repeat(len(winners), 1), best[winners, 0].T, 1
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
