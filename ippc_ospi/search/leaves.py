"""Leaf evaluations: the value that a search gives to a state where its tree ends."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ippc_ospi.deadline import Deadline
from ippc_ospi.policies import Policy
from ippc_ospi.policies.rollouts import following, returns
from ippc_ospi.simulator import Simulator


class LeafEvaluation(Protocol):
    """Estimates the reward still to come from each state of a batch."""

    @property
    def bounds(self) -> tuple[float, float]:
        """No value lies outside these. They may be infinite, which only stops pruning."""

    def __call__(
        self, states: np.ndarray, steps_to_go: np.ndarray, keys: np.ndarray, deadline: Deadline, /
    ) -> np.ndarray:
        """The last two are for an evaluation that simulates."""


class ZeroLeaf:
    """Values every leaf at 0."""

    bounds = (0.0, 0.0)

    def __call__(self, states: np.ndarray, steps_to_go: np.ndarray, *_: object) -> np.ndarray:
        return np.zeros(len(steps_to_go))


@dataclass(frozen=True)
class RolloutLeaf:
    """Values a leaf by one rollout: unbiased, where no value network can be trusted."""

    simulator: Simulator
    policy: Policy
    bounds: tuple[float, float] = (-math.inf, math.inf)

    def __call__(
        self, states: np.ndarray, steps_to_go: np.ndarray, keys: np.ndarray, deadline: Deadline
    ) -> np.ndarray:
        act = following(self.policy)
        return returns(self.simulator, act, states, steps_to_go, keys, deadline).clip(min=-1e100)
