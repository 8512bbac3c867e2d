"""The training algorithms, one a file. This module is the interface that they share."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from ippc_ospi.deadline import Deadline
from ippc_ospi.learning.context import TrainingContext
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.policies import Policy
from ippc_ospi.policies.trained import TrainedPolicy
from ippc_ospi.simulator import Simulator


class Trainer(ABC):
    """Add one to `portfolio.TRAINERS`, and it competes with the others."""

    can_take_over = True  # whether its policies can, in mid-round

    def __init__(self, context: TrainingContext) -> None:
        self.context = context

    @staticmethod
    def applies(simulator: Simulator, settings: LearningSettings) -> bool:
        return True

    @classmethod
    def variants(cls, context: TrainingContext) -> Sequence["Trainer"]:
        """What it enters in the portfolio, such as one trainer for each kind of network."""
        return [cls(context)]

    @abstractmethod
    def update(self, progress: float, deadline: Deadline) -> None:
        """One step of training. `progress` runs from 0 to 1 over the whole budget."""

    @abstractmethod
    def snapshot(self) -> TrainedPolicy:
        """The policy as it is now, which later updates must not change."""

    def name(self, snapshot: TrainedPolicy) -> str:
        """For the log: its class's name in words, and the kind of network if that is unusual."""
        words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", type(self).__name__).lower()
        return f"{words}, structured" if snapshot.policy.kind == "structured" else words

    @property
    def can_be_judged(self) -> bool:
        """False while its reward says nothing about where it will end."""
        return True

    @property
    def losses(self) -> tuple[float, float]:
        """The latest of the policy and of the value."""
        return math.nan, math.nan

    def validated(self, estimate: float) -> None:  # noqa: B027
        """Its latest snapshot has earned this."""

    def learn_from(self, rival: Policy, deadline: Deadline) -> None:  # noqa: B027
        """Another trainer's policy earns more. It may take that as a starting point."""

    def export(self) -> Sequence[np.ndarray]:
        """What its replicas on other cores should hear of. With nothing, it runs on one core."""
        return ()

    def merge(self, exports: Sequence[Sequence[np.ndarray]], updates: Sequence[int]) -> None:
        """Go on from what some replicas have exported, each after so many updates."""
        averages = [np.average(arrays, 0, updates) for arrays in zip(*exports, strict=True)]
        self.load(averages)

    def load(self, export: Sequence[np.ndarray]) -> None:
        """The inverse of `export`."""
        raise NotImplementedError
