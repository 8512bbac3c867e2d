"""The shape of a round's trees: the choice function, the leaf evaluation and the horizon."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from ippc_ospi.choice import NonStationary
from ippc_ospi.choice.batched import BatchedLDCF, Choices
from ippc_ospi.deadline import Deadline
from ippc_ospi.policies import HorizonErrors, Policy
from ippc_ospi.search.calibration import best_horizon
from ippc_ospi.search.decision import WAVE_SECONDS
from ippc_ospi.search.fsss import FSSS
from ippc_ospi.search.hand_coded import PathChooser
from ippc_ospi.search.leaves import LeafEvaluation
from ippc_ospi.search.settings import BRANCHING_HORIZON, DEFAULT_SAMPLES, SearchSettings
from ippc_ospi.simulator import Simulator

_FEWEST_PASSES = 4
_STEPS_A_SAMPLE = 4  # roughly; turns a number of samples into a budget for choosing the horizon
_BIASES = 2.0  # of the leaf values, that a departure must gain where actions are numeric
_LENGTHENING = 4  # of a horizon that has misled the search


@dataclass(frozen=True)
class Leaves:
    """A leaf evaluation, and how deep a tree must be before it is used."""

    evaluation: LeafEvaluation
    horizon: int  # unless their errors were measured: values that never were are not trusted
    errors: HorizonErrors | None = None


class Tree:
    """Configures FSSS for a round, and for each decision in it."""

    def __init__(
        self, simulator: Simulator, policy: Policy, leaves: Leaves, settings: SearchSettings,
        choice: NonStationary | None = None, surrogate: Policy | None = None,
    ) -> None:  # fmt: skip
        """`choice` is the user's own, in place of the LDCF. A `surrogate` plays below the root."""
        self._surrogate = surrogate
        self.simulator, self.policy, self.settings = simulator, policy, settings
        self._leaves, self._choice, self._shortest_horizon = leaves, choice, 1
        self.branches = settings.branches or choice is not None  # below its root
        self.fit()

    def fit(self, core_seconds: float | None = None, seconds: float | None = None) -> None:
        """Choose the horizon for a decision that has so long on all its cores, and on the clock."""
        steps: float = _STEPS_A_SAMPLE * (self.settings.samples or DEFAULT_SAMPLES)
        deepest: float = self.simulator.problem.horizon
        if core_seconds is not None and seconds is not None and not self.settings.samples:
            steps = core_seconds / self.simulator.step_cost
            deepest = max(seconds / (_FEWEST_PASSES * WAVE_SECONDS), 1)
        errors = self._leaves.errors
        horizon = best_horizon(errors, steps, deepest) if errors else self._leaves.horizon
        self._use_horizon(max(horizon, self._shortest_horizon))

    def lengthen(self) -> bool:
        """Whether it could."""
        horizon, longest = self.limits.horizon, self.simulator.problem.horizon
        if horizon >= longest or self.settings.horizon or self.branches:
            return False
        self._shortest_horizon = min(_LENGTHENING * horizon, longest)
        self._use_horizon(self._shortest_horizon)
        return True

    def at(self, steps_to_go: int, deadline: Deadline) -> FSSS:
        """For one decision."""
        choose = self.fsss.choose
        if self._choice:
            step = self.simulator.problem.horizon - steps_to_go
            choose = PathChooser(self.simulator, self.policy, self._choice.at(step))
        return dataclasses.replace(self.fsss, choose=choose, deadline=deadline)

    def roots(self, fsss: FSSS, state: np.ndarray, steps_to_go: int) -> Choices:
        choose = BatchedLDCF(self.policy.propose, self.limits) if self._surrogate else fsss.choose
        return choose(state[:, :1], np.array([steps_to_go]), 0, np.zeros(1, int))

    def margin(self, steps_to_go: int) -> float:
        """Some perturbation of a number is always uphill on the leaf values' own errors, step
        after step. So a gain counts only beyond this."""
        errors, horizon = self._leaves.errors, self.limits.horizon
        has_leaves = steps_to_go > horizon and not self._choice
        if not (errors and has_leaves and len(self.simulator.coding.numeric_rows)):
            return 0.0
        squared_bias, _ = errors.get(horizon, (0.0, 0.0))
        return _BIASES * math.sqrt(squared_bias)

    @property
    def deepest_branching(self) -> int:
        return BRANCHING_HORIZON if self._choice else self.limits.max_discrepancy_depth

    def seconds_a_wave(self, a_step: float = 0.0) -> float:
        """Roughly, for a few samples of each root action, if a step takes at least so long."""
        actions = 1 + min(self.limits.proposals_at(0), self.simulator.coding.score_count, 63)
        return 2 * WAVE_SECONDS + 4 * actions * max(self.simulator.step_cost, a_step)

    def _use_horizon(self, horizon: int) -> None:
        settings, simulator = self.settings, self.simulator
        self.limits = settings.limits(min(horizon, BRANCHING_HORIZON) if self.branches else horizon)
        chooser = BatchedLDCF((self._surrogate or self.policy).propose, self.limits)
        sampling = settings.sampling(simulator.is_deterministic)
        # Where a tree takes a maximum, it must not know which particle it holds.
        takes_maxima = self.branches or settings.rule == "plain"
        model = simulator.over_histories if takes_maxima else simulator
        self.fsss = FSSS(model, chooser, self._leaves.evaluation, sampling)
