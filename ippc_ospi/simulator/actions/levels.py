"""A few values that cover the range of a numeric action fluent."""

import numpy as np


def covering_levels(
    low: float, high: float, default: float, count: int, finest: float
) -> np.ndarray:
    """Up to `count` values, ascending, with the bounds and the default among them.

    Users write bounds that never bind. So half of the levels are evenly spaced, and the others
    geometrically, from `finest` away from the default.
    """
    rest, even = np.clip(default, low, high), np.linspace(low, high, count // 2)
    sides = [end - rest for end in (low, high) if abs(end - rest) > finest]
    each = (count - len(even) - 1) // max(len(sides), 1)
    near = [rest + np.geomspace(np.copysign(finest, side), side, each, False) for side in sides]
    return np.unique(np.concatenate([[rest], even, *near]))
