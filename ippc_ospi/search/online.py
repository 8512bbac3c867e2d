"""Online search for policy improvement: a base policy, a choice function and FSSS, assembled."""

import dataclasses
import math

import numpy as np

from ippc_ospi.choice import NonStationary
from ippc_ospi.choice.batched import BatchedLDCF
from ippc_ospi.deadline import NEVER, Deadline
from ippc_ospi.policies import HorizonErrors, Policy
from ippc_ospi.search.calibration import best_horizon
from ippc_ospi.search.decision import Decision, PairedRace, decide_plainly
from ippc_ospi.search.fsss import FSSS
from ippc_ospi.search.hand_coded import PathChooser
from ippc_ospi.search.leaves import LeafEvaluation, RolloutLeaf, ZeroLeaf
from ippc_ospi.search.settings import SearchSettings
from ippc_ospi.simulator import Proposals, Simulator
from ippc_ospi.simulator.batches import best_of_each
from ippc_ospi.simulator.noise import random_keys

DEFAULT_SAMPLES = 2000  # for a decision that has neither a clock nor a configured amount
_WAVE_SECONDS = 2e-4  # what a wave costs however small it is
_FEWEST_PASSES = 4
_BIASES = 2.0  # of the leaf values, that a departure must gain where actions are numeric
_STEPS_A_SAMPLE = 4  # roughly; turns a number of samples into a budget for choosing the horizon


class OnlineSearch:
    def __init__(
        self,
        simulator: Simulator,
        policy: Policy,
        value: LeafEvaluation | None,
        settings: SearchSettings,
        rng: np.random.Generator,
        horizon_errors: HorizonErrors | None = None,
        threads: int = 1,
        choice: NonStationary | None = None,
    ) -> None:
        """`choice` is the user's own, in place of the configured LDCF."""
        self.simulator, self.policy, self.settings, self.rng = simulator, policy, settings, rng
        self._errors, self._choice = horizon_errors, choice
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
            # Some perturbation is always uphill on the leaf values' own errors, step after step.
            bias, _ = self._errors.get(self.limits.horizon, (0.0, 0.0))
            self._margin = _BIASES * math.sqrt(bias)
        chooser = BatchedLDCF(self.policy.propose, self.limits)
        self.search = FSSS(self.simulator, chooser, self._leaf, settings.sampling)

    def least_seconds(self) -> float:
        """Roughly what the smallest useful search takes."""
        actions = min(1 + self.limits.proposals_at(0), 1 + self.simulator.coding.score_count, 64)
        return self.limits.horizon * (_WAVE_SECONDS + 4 * actions * self.simulator.step_cost)

    def decide(
        self, state: np.ndarray, steps_to_go: int, deadline: Deadline = NEVER
    ) -> Decision | None:
        """`state` is a batch of one. None if the choice function offers no action."""
        search = self.search
        if self._choice:
            step = self.simulator.problem.horizon - steps_to_go
            choose = PathChooser(self.simulator, self.policy, self._choice.at(step))
            search = dataclasses.replace(search, choose=choose)
        roots = search.choose(state, np.array([steps_to_go]), 0, np.zeros(1, int))
        if len(roots.owners) <= 1:
            only = Decision.unsearched(roots.actions, "there is no other action to consider")
            return only if len(roots.owners) else None
        if self.settings.rule == "plain":
            return decide_plainly(search, state, steps_to_go, roots, self.rng)
        samples = self.settings.samples or (DEFAULT_SAMPLES if deadline.at == math.inf else None)
        margin = self._margin if steps_to_go > search.choose.horizon else 0.0
        return self._race(search, state, steps_to_go, roots, self.rng, deadline, samples, margin)

    def decide_all(self, states: np.ndarray, steps_to_go: int) -> list[np.ndarray | None]:
        """An action for each column. The plain rule searches all the trees in one batch."""
        count = states.shape[1]
        if self.settings.rule != "plain" or self._choice:
            decisions = [self.decide(states[:, [i]], steps_to_go) for i in range(count)]
            return [decision.action if decision else None for decision in decisions]
        times = np.full(count, steps_to_go)
        roots = self.search.choose(states, times, 0, np.zeros(count, int))
        values = self.search(states, times, random_keys(self.rng, count), roots)
        best = best_of_each(roots.owners, values.lower)
        return Proposals(roots.actions[:, best], roots.owners[best], 0 * best).by_state(count)
