"""From scores to the values of real and wide integer action fluents."""

import numpy as np
from numba import njit

from ippc_ospi.simulator import noise
from ippc_ospi.simulator.actions.coding import ActionCoding

_NUDGE_SIZES = (0.3, 0.1, 1.0, 0.03)  # in scores, where a bounded fluent spans 2
_UNBOUNDED_STRETCH = 6  # a score of 1 moves an unbounded fluent sinh(6), about 200


def numeric_values(
    coding: ActionCoding,
    scores: np.ndarray,
    nudge: np.ndarray | float,
    lower: np.ndarray,
    upper: np.ndarray,
    spare: np.ndarray,
) -> np.ndarray:
    """Scores from -1 to 1 span the bounds. At most `spare` of a column leave their defaults."""
    defaults, is_integer = coding.defaults[coding.numeric_rows, None], coding.is_integer[:, None]
    lower = np.where(is_integer, np.ceil(lower), lower)
    upper = np.where(is_integer, np.floor(upper), upper)
    scores = np.clip(np.clip(scores, -1, 1) + nudge, -1, 1)
    with np.errstate(invalid="ignore"):
        values = lower + (upper - lower) * (scores + 1) / 2
    if not (bounded := np.isfinite(values)).all():
        free = np.clip(defaults, lower, upper) + np.sinh(_UNBOUNDED_STRETCH * scores)
        values = np.where(bounded, values, free)
    values = np.clip(np.where(is_integer, np.rint(values), values), lower, upper)
    if (spare < len(values)).any():
        may_rest = (lower <= defaults) & (defaults <= upper)
        urgency = np.where(may_rest, np.abs(values - defaults), np.inf)
        values = np.where(
            np.argsort(np.argsort(-urgency, axis=0), axis=0) < spare, values, defaults
        )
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
