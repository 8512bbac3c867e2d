"""Nearest neighbours among the columns of a batch."""

import math

import numpy as np
from scipy.spatial import KDTree

# SciPy splits equal points at the next number after theirs. After 0 that is a denormal, which the
# commands flush to 0, and it then recurses until the process dies. So no coordinate is left at 0.
_OFFSET = math.pi


class Neighbours:
    """Finds the nearest of some known states."""

    def __init__(self, points: np.ndarray) -> None:
        self._tree = KDTree(points.T + _OFFSET)

    def __call__(self, wanted: np.ndarray, count: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """The distances and the positions of the nearest; with a `count`, of so many for each."""
        return self._tree.query(np.nan_to_num(wanted).clip(-1e99, 1e99).T + _OFFSET, count)
