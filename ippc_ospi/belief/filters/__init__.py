"""Filters that run in every column of a batch. This module is the interface that they share.

A column is a state, then the `Summary` of a belief, then any rows of the filter's own. A filter
reads the belief and the known rows of the state, and never the uncertain ones.
"""

from abc import ABC, abstractmethod

import numpy as np


class Filter(ABC):
    """Updates a belief with an action and an observation, and draws states from it."""

    name: str
    is_exact = False  # so that no larger sample could add to it
    cost: float  # roughly the seconds for one column's update, worked out from sizes
    uncertain: np.ndarray  # the rows of the state that the history does not give
    needs_observation: np.ndarray  # (observation rows,) whether the marginals may lose its news

    @abstractmethod
    def of_particles(self, particles: np.ndarray) -> np.ndarray:
        """One column for these states, (state rows, particles), with an observation of zeros."""

    @abstractmethod
    def update(
        self, states: np.ndarray, actions: np.ndarray, observations: np.ndarray
    ) -> np.ndarray:
        """The next columns. Their uncertain rows are left for the caller to fill."""

    def informed(self, column: np.ndarray, particles: np.ndarray) -> np.ndarray:
        """The column, with whatever it can gain from a larger sample of its own belief."""
        return column

    @abstractmethod
    def draw(self, states: np.ndarray, keys: np.ndarray) -> np.ndarray:
        """(uncertain rows, batch) a sample from each column's belief."""

    @abstractmethod
    def possibly(self, condition: int) -> int:
        """A node for whether the belief allows a state in which `condition` holds."""
