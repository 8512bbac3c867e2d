"""Divide the time for learning among trainers, by extrapolating their learning curves.

Each curve is carried on at its recent pace, as a straight line in the logarithm of time. A
trainer's weight is the chance that it will end above both the best policy at hand and the leader's
line. One that is behind only for having had less time keeps the benefit of the doubt, and nothing
is ever dropped, so a trainer in a dip can come back. After Domhan, Springenberg and Hutter (2015).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ippc_ospi.estimates import Estimate, compare

_TRIAL_SHARE = 0.12  # of the budget is divided evenly, since first validations say little
_RECENT = 0.6  # the pace is measured from this share of a trainer's own time on
_SAME_TIME = 1.2  # a factor
_DOUBT = 0.3  # the standard error of the leader's line, as a share of its rise
_LEAST_WEIGHT, _LEADERS_WEIGHT = 0.01, 0.2


class Point(NamedTuple):
    """One validation on a trainer's learning curve."""

    spent: float  # by this trainer, as a share of the whole budget
    returns: np.ndarray  # of its policy then, on the noise of all validations


Curve = Sequence[Point]


def race(
    curves: Sequence[Curve], held: np.ndarray | None = None, trials: Sequence[float] = ()
) -> np.ndarray:
    """Each trainer's share of the time to come. `held` is the returns of the best policy so far,
    if that may be none of theirs. `trials` are the shares that each needs before it is judged."""
    peaks = [_peak(curve) for curve in curves]
    leader = max(range(len(peaks)), key=lambda place: compare(peaks[place], peaks[0]).mean)
    best = held if held is not None and compare(held, peaks[leader]).mean > 0 else peaks[leader]
    left = max(1 - sum(curve[-1].spent for curve in curves), 0)
    needs = np.maximum(trials or 0, np.full(len(curves), _TRIAL_SHARE / len(curves)))
    forecasts = [_forecast(curve, best, left) for curve in curves]
    rise = max(forecasts[leader].mean, 0) if math.isfinite(forecasts[leader].mean) else 0
    weights = np.ones(len(curves))
    for place, (curve, forecast) in enumerate(zip(curves, forecasts, strict=True)):
        if curve[-1].spent >= needs[place]:
            chance = _chance(forecast, 0 if place == leader else rise) * _nearness(curve, best)
            benefit = _LEADERS_WEIGHT * _pace(curve, curves[leader], best) ** 2
            weights[place] = max(chance, benefit, _LEAST_WEIGHT)
    weights[leader] = max(weights[leader], _LEADERS_WEIGHT)  # its learning rate is still to fall
    return weights / weights.sum()


def recent_gain(curve: Curve) -> Estimate:
    """What the latter part of a trainer's time has added to its best policy."""
    earlier, recent = _split(curve)
    return compare(_peak(recent), _peak(earlier))


def _forecast(curve: Curve, best: np.ndarray, left: float) -> Estimate:
    """Its lead over `best` with half of the time that is `left`. Either its peaks go on rising, or
    it goes on climbing out of a dip."""
    earlier, recent = _split(curve)
    now, then = curve[-1].spent, max(earlier[-1].spent, _RECENT * curve[-1].spent / 2)
    reach = math.log1p(left / 2 / now) / math.log(now / then) if now > then else 0.0
    trends = (_peak(recent), _peak(earlier)), (curve[-1].returns, earlier[-1].returns)
    lines = (_line(compare(end, best), compare(end, start), reach) for end, start in trends)
    return max(lines, key=lambda own: own.mean - own.error)


def _line(lead: Estimate, gain: Estimate, reach: float) -> Estimate:
    if math.isinf(gain.mean) or math.isinf(lead.mean):  # some rounds fail
        return Estimate(math.inf if gain.mean > 0 else -math.inf, 0, lead.count)
    error = math.hypot(lead.error, reach * gain.error)
    return Estimate(lead.mean + reach * gain.mean, error, lead.count)


def _chance(forecast: Estimate, target: float) -> float:
    """That it exceeds the target by more than its own noise."""
    lead, error = forecast.mean - target, math.hypot(forecast.error, _DOUBT * target)
    return float(ndtr(lead / error - 1)) if error > 0 else float(lead > 0)


def _nearness(curve: Curve, best: np.ndarray) -> float:
    """Gains diminish, so a straight line is trusted less the more of the first gap is left."""
    first, now = (max(compare(best, own.returns).mean, 0) for own in (curve[0], curve[-1]))
    return 1 / (1 + (now / first) * (now / first)) if 0 < first < math.inf else 1.0


def _pace(curve: Curve, leaders: Curve, best: np.ndarray) -> float:
    """How much of its gap the leader had too, after as little time."""
    then = [point for point in leaders if point.spent <= _SAME_TIME * curve[-1].spent]
    gap = compare(best, _peak(curve)).mean
    leaders_gap = compare(best, _peak(then or leaders[:1])).mean
    return min(max(leaders_gap / gap, 0), 1) if 0 < gap < math.inf else 0.0


def _split(curve: Curve) -> tuple[Curve, Curve]:
    """Neither part is empty."""
    count = max(sum(point.spent <= _RECENT * curve[-1].spent for point in curve[:-1]), 1)
    return curve[:count], curve[count:] or curve


def _peak(curve: Curve) -> np.ndarray:
    best = curve[0].returns
    for point in curve[1:]:
        best = point.returns if compare(point.returns, best).mean >= 0 else best
    return best
