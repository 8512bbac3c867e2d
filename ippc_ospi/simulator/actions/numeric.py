"""From scores to the values of real and wide integer action fluents."""

import numpy as np
from numba import njit

from ippc_ospi.simulator import noise
from ippc_ospi.simulator.actions.coding import ActionCoding

_NUDGE_SIZES = (0.3, 0.1, 1.0, 0.03)  # in scores, where a bounded fluent spans 2
UNBOUNDED_STRETCH = (
    6  # a score of 1 moves an unbounded fluent sinh(6), about 200; 2.5, over a million
)


def numeric_values(
    coding: ActionCoding,
    scores: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    spare: np.ndarray,
) -> np.ndarray:
    """Scores from -1 to 1 span the bounds. At most `spare` of a column leave their defaults."""
    defaults = coding.defaults[coding.numeric_rows, None]
    values = _spanning(scores, lower, upper, coding.score_limits, defaults, coding.is_integer)
    if (spare < len(values)).any():
        may_rest = (lower <= defaults) & (defaults <= upper)
        urgency = np.where(may_rest, np.abs(values - defaults), np.inf)
        values = np.where(
            np.argsort(np.argsort(-urgency, axis=0), axis=0) < spare, values, defaults
        )
    return values


@njit(cache=True, nogil=True)
def _spanning(
    scores: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    limits: np.ndarray,
    defaults: np.ndarray,
    is_integer: np.ndarray,
) -> np.ndarray:
    values = np.empty(scores.shape)
    for row in range(len(values)):
        for i in range(scores.shape[1]):
            low, high = lower[row, i], upper[row, i]
            score = np.float64(min(max(scores[row, i], -limits[row, 0]), limits[row, 0]))
            if is_integer[row]:
                low, high = np.ceil(low), np.floor(high)
            value = low + (high - low) * (score + 1) / 2
            if not np.isfinite(value):
                value = min(max(defaults[row, 0], low), high) + np.sinh(UNBOUNDED_STRETCH * score)
            values[row, i] = min(max(np.rint(value) if is_integer[row] else value, low), high)
    return values


@njit(cache=True, nogil=True)
def nudges(keys: np.ndarray, fluents: int, count: int) -> np.ndarray:
    """(fluents, count, batch) changes of score, in mirrored pairs, fixed by each state's key."""
    result = np.empty((fluents, count, len(keys)), np.float32)
    for fluent in range(fluents):
        for rank in range(count):
            size = _NUDGE_SIZES[rank // 2 % len(_NUDGE_SIZES)] * (1 - 2 * (rank % 2))
            for i in range(len(keys)):
                luck = noise.uniform(keys[i], rank // 2 * fluents + fluent)
                result[fluent, rank, i] = size * (2 * luck - 1)
    return result
