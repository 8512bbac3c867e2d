"""Fit the goal-directed policy: try each attitude, and learn the tolls of the facts.

Tolls come from the measured risk of a dead end, and from a (1+1) evolution strategy, which settles
the order of subgoals that the relaxation takes for equal.
"""

import itertools

import numpy as np

from ippc_ospi.deadline import Deadline
from ippc_ospi.estimates import compare
from ippc_ospi.learning.context import TrainingContext
from ippc_ospi.learning.guided_walks import guided_walk
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.learning.trainers import Trainer, Trial
from ippc_ospi.policies.goal_directed import Attitude, GoalDirectedPolicy
from ippc_ospi.policies.trained import TrainedPolicy
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.goals.additive_heuristic import cautions

_TOLERANCES = None, 0.3
_ROUNDS = 32  # in which attitudes are compared
_STEP_SIZES, _LEAST_TOLL = (0.3, 1, 4), -0.9  # in steps
_MOST_WALKS = 32  # in an update
_DOUBT = 2  # safe arrivals that each fact is credited with


class GoalDirectedTraining(Trainer):
    """Searches the parameters of the goal-directed policy, by paired rounds."""

    trial = Trial(updates=12, most_share=0.25)

    @staticmethod
    def applies(simulator: Simulator, settings: LearningSettings) -> bool:
        return settings.network == "auto"

    @classmethod
    def variants(cls, context: TrainingContext) -> list[Trainer]:
        return [cls(context)] if context.has_far_goal else []

    def __init__(self, context: TrainingContext) -> None:
        self.context, simulator = context, context.simulator
        parallel = (True, False) if simulator.problem.max_concurrent_actions > 1 else (False,)
        choices = itertools.product(parallel, cautions(simulator.problem.horizon), _TOLERANCES)
        self._attitudes = [Attitude(caution, tolerance, own) for own, caution, tolerance in choices]
        self._best = GoalDirectedPolicy(simulator, self._attitudes[0])
        self._returns: np.ndarray | None = None
        self._arrivals, self._losses = np.zeros((2, len(self._best.tolls)))
        self._updates, self._knows_risks = 0, False

    def update(self, progress: float, deadline: Deadline) -> None:
        context, attitudes = self.context, self._attitudes
        if self._updates == 1 and not self._knows_risks:  # before the slower attitudes are tried
            attitude, tolls = self._best.attitude, self._risk_tolls(deadline)
            self._knows_risks = not deadline.has_passed()
            self._try(GoalDirectedPolicy(context.simulator, attitude, tolls), deadline)
            return
        turn, self._updates = self._updates - len(attitudes), self._updates + 1
        if turn < 0:
            attitude, tolls = attitudes[turn], np.zeros_like(self._best.tolls)
        elif turn % 2:
            attitude, tolls = self._best.attitude, self._mutated(self._best.tolls)
        else:
            attitude, tolls = attitudes[turn // 2 % len(attitudes)], self._risk_tolls(deadline)
        self._try(GoalDirectedPolicy(context.simulator, attitude, tolls), deadline)

    def _try(self, candidate: GoalDirectedPolicy, deadline: Deadline) -> None:
        returns = self.context.comparison.returns(candidate, deadline, _ROUNDS)
        if self._returns is None or compare(returns, self._returns).mean > 0:
            self._best, self._returns = candidate, returns

    def snapshot(self) -> TrainedPolicy:
        return TrainedPolicy(self._best, None)

    def _mutated(self, tolls: np.ndarray) -> np.ndarray:
        rng = self.context.rng
        is_changed = rng.random(len(tolls)) < len(tolls) ** -rng.uniform(0.1, 0.7)
        changes = rng.normal(0, rng.choice(_STEP_SIZES), len(tolls))
        return np.maximum(tolls + is_changed * changes, _LEAST_TOLL)

    def _risk_tolls(self, deadline: Deadline) -> np.ndarray:
        """A fact's risk is the mean share of the prospects that is lost when it comes to hold.
        Walks go on while each finds a risk that the others did not."""
        for _ in range(_MOST_WALKS):
            known = np.count_nonzero(self._losses)
            self._walk(deadline)
            if np.count_nonzero(self._losses) == known:
                break
        return self._tolls()

    def _walk(self, deadline: Deadline) -> None:
        simulator, attitude = self.context.simulator, Attitude(self._best.attitude.caution)
        policy, goals = GoalDirectedPolicy(simulator, attitude, self._tolls()), simulator.goals
        assert goals
        for step in guided_walk(policy, self.context.rng, deadline):
            arrivals = goals.facts(step.successors) & ~goals.facts(step.states)
            self._arrivals += arrivals.sum(axis=1)
            self._losses += arrivals @ step.losses

    def _tolls(self) -> np.ndarray:
        risks = self._losses / (self._arrivals + _DOUBT)
        return np.asarray(-self.context.simulator.problem.horizon * np.log1p(-risks))
