"""Policies, their rollouts and their files. This module is the interface that they share."""

import time
from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

from ippc_ospi.simulator import Proposals

# Of a policy's leaf values, by search horizon: the squared bias, and a sample's variance times
# the steps that it takes.
HorizonErrors = Mapping[int, tuple[float, float]]


class Policy(ABC):
    """Ranks the legal actions of each state in a batch. The first is its own."""

    can_take_over = True  # in mid-round, from states that it did not lead to itself
    is_random = False
    is_searchable = True  # quick enough for a search to call
    is_optimal = False  # true only if that is proved
    cost = 0.0  # roughly the seconds for a state, if that is far more than a step of the simulator

    @abstractmethod
    def propose(self, states: np.ndarray, steps_to_go: np.ndarray, count: int) -> Proposals:
        """Up to `count` legal actions a state. Rank 0 is the policy's own."""

    def is_optimal_in(self, states: np.ndarray, steps_to_go: np.ndarray) -> np.ndarray:
        """(batch,) where no search could improve on it."""
        return np.zeros(len(steps_to_go), bool)

    def seconds_a_state(self, states: np.ndarray, steps_to_go: int) -> float:
        """Measured on this batch."""
        start = time.perf_counter()
        self.propose(states, np.full(states.shape[1], steps_to_go), 1)
        return (time.perf_counter() - start) / states.shape[1]
