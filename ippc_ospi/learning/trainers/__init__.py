"""The training algorithms, one a file. This module has their interface and its optional parts."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ippc_ospi.deadline import Deadline
from ippc_ospi.learning.context import TrainingContext
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.policies import Policy
from ippc_ospi.policies.trained import TrainedPolicy
from ippc_ospi.simulator import Simulator


class Trial(NamedTuple):
    """What a trainer needs before its curve says anything. A part of it would show nothing."""

    updates: float = 0
    most_share: float = 0  # of the budget; if the updates would take more, it goes without


class Trainer(ABC):
    """Add one to `portfolio.TRAINERS`, and it competes with the others."""

    can_take_over = True  # whether its policies can, in mid-round
    label = ""  # tells it from the other variants of its kind, in the log
    trial = Trial()

    def __init__(self, context: TrainingContext) -> None:
        self.context = context

    @staticmethod
    def applies(simulator: Simulator, settings: LearningSettings) -> bool:
        return True

    @classmethod
    def variants(cls, context: TrainingContext) -> Sequence["Trainer"]:
        """What it enters in the race: none, or one trainer for each kind of network, say."""
        return [cls(context)]

    @abstractmethod
    def update(self, progress: float, deadline: Deadline) -> None:
        """One step of training. `progress` runs from 0 to 1 over the whole budget."""

    @abstractmethod
    def snapshot(self) -> TrainedPolicy:
        """The policy as it is now, which later updates must not change."""

    @property
    def losses(self) -> tuple[float, float]:
        """The latest of the policy and of the value, for the log."""
        return math.nan, math.nan


class Adaptive(Trainer):
    """One that acts on its validations."""

    @abstractmethod
    def review(self, reward: float, better: Policy | None, deadline: Deadline) -> None:
        """Its latest snapshot has earned `reward`. `better` is a policy that earns more, if any."""


class Replicable(Trainer):
    """One whose replicas can train on other cores, and then be merged."""

    @abstractmethod
    def export(self) -> Sequence[np.ndarray]:
        """What its replicas should hear of."""

    def merge(self, exports: Sequence[Sequence[np.ndarray]], updates: Sequence[int]) -> None:
        """Go on from what some replicas have exported, each after so many updates."""
        self.load([np.average(arrays, 0, updates) for arrays in zip(*exports, strict=True)])

    def load(self, export: Sequence[np.ndarray]) -> None:
        """The inverse of `export`."""
        raise NotImplementedError
