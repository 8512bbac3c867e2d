"""A base policy and the search that improves on it."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from ippc_ospi.search.calibration import HorizonErrors, best_horizon
from ippc_ospi.search.decision import Decision, PairedRace, decide_plainly
from ippc_ospi.search.fsss import FSSS
from ippc_ospi.search.ingredients import (
    Chooser,
    DiscrepancyChooser,
    LeafEvaluation,
    Policy,
    ZeroLeaf,
)
from ippc_ospi.search.rollouts import RolloutLeaf
from ippc_ospi.search.settings import SearchSettings
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.batches import best_of_each
from ippc_ospi.simulator.noise import random_keys

DEFAULT_SAMPLES = 2000  # for a decision that has neither a clock nor a configured amount
_WAVE_SECONDS = 2e-4  # what a wave costs however small it is
_FEWEST_PASSES = 4
_BIASES = 2.0  # of the leaf values, that a departure must gain where actions are numeric
_STEPS_A_SAMPLE = 4  # roughly; turns a number of samples into a budget for choosing the horizon


class Improver:
    def __init__(
        self,
        simulator: Simulator,
        policy: Policy,
        value: LeafEvaluation | None,
        settings: SearchSettings,
        rng: np.random.Generator,
        horizon_errors: HorizonErrors | None = None,
        threads: int = 1,
        chooser_at: Callable[[int], Chooser] | None = None,
    ) -> None:
        """`chooser_at` gives a choice function for each step, in place of the configured LDCF."""
        self.simulator, self.policy, self.settings, self.rng = simulator, policy, settings, rng
        self._errors, self._chooser_at = horizon_errors, chooser_at
        self._leaf: LeafEvaluation = RolloutLeaf(simulator, policy, rng)
        if settings.leaf == "zero":
            self._leaf = ZeroLeaf()
        elif settings.leaf == "value" and value is not None:
            self._leaf = value
        self._race = PairedRace(settings.confidence, simulator.is_deterministic, threads)
        self.begin_round()

    def begin_round(self, seconds_a_step: float | None = None) -> None:
        """Fix the choice function for a round: the safety theorem assumes that it stays put."""
        problem, settings = self.simulator.problem, self.settings
        steps: float = _STEPS_A_SAMPLE * (settings.samples or DEFAULT_SAMPLES)
        deepest: float = problem.horizon
        if seconds_a_step is not None and not settings.samples:
            steps = seconds_a_step / self.simulator.step_cost
            deepest = max(seconds_a_step / (_FEWEST_PASSES * _WAVE_SECONDS), 1)
        horizon = problem.horizon  # leaf values that were never measured are not trusted
        if self._errors and settings.leaf == "value":
            horizon = best_horizon(self._errors, steps, deepest)
        if settings.choice != "ldcf" or settings.max_discrepancy_depth:
            horizon = min(horizon, 3)  # a tree that branches below its root grows too fast
        self.limits, self._margin = settings.limits(horizon), 0.0
        if self._errors and settings.leaf == "value" and len(self.simulator.coding.numeric_rows):
            # Among nudges, one is always uphill on the leaf values' own errors, step after step.
            bias, _ = self._errors.get(self.limits.horizon, (0.0, 0.0))
            self._margin = _BIASES * math.sqrt(bias)
        chooser = DiscrepancyChooser(self.policy, self.limits)
        self.search = FSSS.on(self.simulator, chooser, self._leaf, settings.sampling)

    def least_seconds(self) -> float:
        """Roughly what the smallest useful search takes."""
        actions = min(1 + self.limits.proposals_at(0), 1 + self.simulator.coding.score_count, 64)
        return self.limits.horizon * (_WAVE_SECONDS + 4 * actions * self.simulator.step_cost)

    def decide(
        self, state: np.ndarray, steps_to_go: int, seconds: float | None = None
    ) -> Decision | None:
        """`state` is a batch of one. None if the choice function offers no action."""
        search = self.search
        if self._chooser_at:
            step = self.simulator.problem.horizon - steps_to_go
            search = dataclasses.replace(search, choose=self._chooser_at(step))
        roots = search.choose(state, np.array([steps_to_go]), 0, np.zeros(1, int))
        if len(roots.owners) <= 1:
            only = Decision.unsearched(roots.actions, "there is no other action to consider")
            return only if len(roots.owners) else None
        if self.settings.rule == "plain":
            return decide_plainly(search, state, steps_to_go, roots, self.rng)
        samples = self.settings.samples or (DEFAULT_SAMPLES if seconds is None else None)
        margin = self._margin if steps_to_go > search.choose.horizon else 0.0
        seconds = seconds or math.inf
        return self._race(search, state, steps_to_go, roots, self.rng, seconds, samples, margin)

    def decide_all(self, states: np.ndarray, steps_to_go: int) -> list[np.ndarray | None]:
        """An action for each column. The plain rule searches all the trees in one batch."""
        count = states.shape[1]
        if self.settings.rule != "plain" or self._chooser_at:
            decisions = [self.decide(states[:, [i]], steps_to_go) for i in range(count)]
            return [decision.action if decision else None for decision in decisions]
        times = np.full(count, steps_to_go)
        roots = self.search.choose(states, times, 0, np.zeros(count, int))
        values = self.search(states, times, random_keys(self.rng, count), roots)
        actions = {
            roots.owners[i]: roots.actions[:, i] for i in best_of_each(roots.owners, values.lower)
        }
        return [actions.get(i) for i in range(count)]
