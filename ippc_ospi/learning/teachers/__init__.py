"""The planners that a policy imitates. This module is the interface that they share."""

from typing import Protocol

import numpy as np

from ippc_ospi.simulator import Proposals


class Teacher(Protocol):
    """A value that it does not know is NaN."""

    def action_values(
        self, states: np.ndarray, steps_to_go: np.ndarray, keys: np.ndarray, proposals: Proposals
    ) -> np.ndarray: ...

    def state_values(self, states: np.ndarray, steps_to_go: np.ndarray) -> np.ndarray: ...

    def known_horizons(self, states: np.ndarray) -> np.ndarray:
        """The most steps to go for which the teacher really knows each state."""
