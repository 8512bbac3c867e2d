"""Trainers for fully observed problems, at work on the mean of a Kalman filter."""

from ippc_ospi.deadline import Deadline
from ippc_ospi.learning.context import CannotLearn, TrainingContext, prepare
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.learning.trainers import Trainer
from ippc_ospi.learning.trainers.differential_training import DifferentialTraining
from ippc_ospi.learning.trainers.iterative_lqr import IterativeLQR
from ippc_ospi.learning.trainers.policy_gradient import PathwisePolicyGradient
from ippc_ospi.policies.certainty_equivalent import CertaintyEquivalentPolicy, kalman_filter_of
from ippc_ospi.policies.storage import StoredPolicy
from ippc_ospi.policies.trained import TrainedPolicy
from ippc_ospi.simulator import Simulator

_OBSERVING: tuple[type[Trainer], ...] = IterativeLQR, PathwisePolicyGradient, DifferentialTraining
_PREPARING_BUDGET = 2.0  # seconds, as `prepare` takes them


class CertaintyEquivalence(Trainer):
    """It never pays for information. Where that matters, trainers on beliefs win the race."""

    @staticmethod
    def applies(simulator: Simulator, settings: LearningSettings) -> bool:
        return settings.network == "auto" and kalman_filter_of(simulator) is not None

    @classmethod
    def variants(cls, context: TrainingContext) -> list[Trainer]:
        world, settings = context.simulator.world, context.settings
        try:
            observed = prepare(
                world, settings, None, None, _PREPARING_BUDGET, context.rng, context.deadline
            )
        except CannotLearn:
            return []
        kinds = [kind for kind in _OBSERVING if kind.applies(world, settings)]
        return [cls(context, own) for kind in kinds for own in kind.variants(observed)]

    def __init__(self, context: TrainingContext, observing: Trainer) -> None:
        self.context, self._observing, self.trial = context, observing, observing.trial

    def update(self, progress: float, deadline: Deadline) -> None:
        self._observing.update(progress, deadline)

    def snapshot(self) -> TrainedPolicy:
        policy = self._observing.snapshot().policy
        assert isinstance(policy, StoredPolicy)
        return TrainedPolicy(CertaintyEquivalentPolicy(self.context.simulator, policy), None)
