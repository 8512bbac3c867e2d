"""From scores to the values of real and wide integer action fluents."""

import numpy as np

from ippc_ospi.kernels import kernel
from ippc_ospi.simulator import noise
from ippc_ospi.simulator.actions.coding import ActionCoding

_PERTURBATION_SIZES = (0.3, 0.1, 1.0, 0.03)  # in scores, where a bounded fluent spans 2
UNBOUNDED_STRETCH = 6  # a score of 1 moves an unbounded fluent sinh(6), about 200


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


@np.errstate(invalid="ignore", divide="ignore")
def numeric_scores(
    coding: ActionCoding, values: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """The inverse of `numeric_values`."""
    rest = np.clip(coding.defaults[coding.numeric_rows, None], lower, upper)
    spanning, stretched = 2 * (values - lower) / (upper - lower) - 1, np.arcsinh(values - rest)
    scores = np.where(np.isfinite(upper - lower), spanning, stretched / UNBOUNDED_STRETCH)
    return np.nan_to_num(scores).astype(np.float32)


@kernel()
def _spanning(
    scores: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    limits: np.ndarray,
    defaults: np.ndarray,
    is_integer: np.ndarray,
) -> np.ndarray:
    values = np.empty(scores.shape)
    for row, value in enumerate(values):
        low, high, score, limit = lower[row], upper[row], scores[row], limits[row, 0]
        if is_integer[row]:
            low, high = np.ceil(low), np.floor(high)
        are_bounded = True
        for i in range(len(value)):
            value[i] = low[i] + (high[i] - low[i]) * (np.float64(score[i]) + 1) / 2
            are_bounded &= np.isfinite(high[i] - low[i])
        for i in range(0 if are_bounded else len(value)):  # apart, since sinh is slow
            if not np.isfinite(high[i] - low[i]):
                stretched = UNBOUNDED_STRETCH * np.float64(min(max(score[i], -limit), limit))
                value[i] = min(max(defaults[row, 0], low[i]), high[i]) + np.sinh(stretched)
        for i in range(len(value)):
            whole = np.rint(value[i]) if is_integer[row] else value[i]
            value[i] = min(max(whole, low[i]), high[i])
    return values


@kernel()
def perturbations(keys: np.ndarray, fluents: int, count: int) -> np.ndarray:
    """(fluents, count, batch) changes of score, in mirrored pairs, fixed by each state's key."""
    result = np.empty((fluents, count, len(keys)), np.float32)
    for fluent in range(fluents):
        for rank in range(count):
            size = _PERTURBATION_SIZES[rank // 2 % len(_PERTURBATION_SIZES)] * (1 - 2 * (rank % 2))
            for i in range(len(keys)):
                draw = noise.uniform(keys[i], rank // 2 * fluents + fluent)
                result[fluent, rank, i] = size * (2 * draw - 1)
    return result
