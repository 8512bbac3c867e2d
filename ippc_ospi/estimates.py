"""Means with their uncertainty."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, stdtridf, stdtrit

_ROUNDING = 1e-12  # a smaller mean is taken for the rounding of sums


@dataclass(frozen=True)
class Estimate:
    """A sample mean with its standard error, for intervals and tests by Student's t."""

    mean: float
    error: float  # the standard error; NaN from a single sample
    count: int
    freedom: float | None = None  # degrees of freedom, if not one less than `count`

    @classmethod
    @np.errstate(invalid="ignore", over="ignore")
    def of(cls, samples: Sequence[float] | np.ndarray) -> "Estimate":
        count, samples = len(samples), np.asarray(samples, float)  # JSON has infinities as text
        error = float(np.std(samples, ddof=1)) / math.sqrt(count) if count > 1 else math.nan
        return cls(float(np.mean(samples)) if count else math.nan, error, count)

    @classmethod
    def over_sessions(cls, sessions: Sequence["Estimate"]) -> "Estimate":
        """A session's rounds share one learned policy, so it is the sessions that are samples."""
        if len(sessions) == 1:
            return sessions[0]
        between = cls.of([session.mean for session in sessions])
        within = math.hypot(*(session.error for session in sessions)) / len(sessions)
        count, error = sum(s.count for s in sessions), float(np.fmax(between.error, within))
        return cls(between.mean, error, count, len(sessions) - 1)

    @property
    def ci95(self) -> float:
        """Half the width of Student's 95% interval."""
        return self._margin(0.975)

    @property
    def sign(self) -> int:
        """+1 or -1 if the mean is significant by Student's t at the 5% level, else 0."""
        return int(np.sign(self.mean)) if abs(self.mean) > self.ci95 + _ROUNDING else 0

    def exceeds_zero(self, errors: float) -> bool:
        """A one-sided t test, as strict as so many standard errors are for a large sample."""
        return self.mean > self._margin(float(ndtr(errors))) + _ROUNDING

    def __sub__(self, other: "Estimate") -> "Estimate":
        """The difference of two independent estimates, with the degrees of freedom of Welch's test.
        SciPy gives only its p-value, which is Student's distribution function at those."""
        from scipy.stats import ttest_ind_from_stats  # slow to import, and no session needs it

        error, freedom = math.hypot(self.error, other.error), self._freedom + other._freedom
        if 0 < error < math.inf:
            samples = -1, *self._spread_and_size(error), 0, *other._spread_and_size(error)
            test = ttest_ind_from_stats(*samples, equal_var=False, alternative="less")
            freedom = float(stdtridf(test.pvalue, test.statistic))
        return Estimate(self.mean - other.mean, error, min(self.count, other.count), freedom)

    def __str__(self) -> str:
        return self.text(self.decimals)

    def text(self, decimals: int) -> str:
        interval = f" ± {self.ci95:.{decimals}f}" if math.isfinite(self.error) else ""
        return f"{self.mean:z.{decimals}f}{interval}"

    @property
    def decimals(self) -> int:
        """Enough that neither a small mean nor its interval reads as 0."""
        digits = 2 if abs(self.mean) < 100 else 1 if abs(self.mean) < 10_000 else 0
        if _ROUNDING < (size := float(np.fmax(abs(self.mean), self.ci95))) < 1:
            digits = max(digits, 1 - math.floor(math.log10(size)))
        if 1e-6 * size < self.ci95 < 1 and size > _ROUNDING:
            digits = max(digits, -math.floor(math.log10(self.ci95)))
        return digits

    @property
    def _freedom(self) -> float:
        return self.freedom or max(self.count - 1, 1)

    def _spread_and_size(self, unit: float) -> tuple[float, float]:
        """Of a sample that has this standard error and these degrees of freedom."""
        return self.error / unit * math.sqrt(self._freedom + 1), self._freedom + 1

    def _margin(self, level: float) -> float:
        return float(stdtrit(self._freedom, level)) * self.error


def common_decimals(column: Sequence[Estimate]) -> int:
    """Those that show two digits of the narrowest interval, or that exact figures need."""
    widths = [own.ci95 for own in column if 1e-6 * abs(own.mean) + _ROUNDING < own.ci95 < math.inf]
    decimals = 1 - math.floor(math.log10(min(widths))) if widths else -math.inf
    exact = (own for own in column if own.ci95 not in widths and not float(own.mean).is_integer())
    return int(max(decimals, 0, *(own.decimals for own in exact)))


def upper_limit(samples: np.ndarray, level: float) -> float:
    """Of a one-sided interval for their mean. Student's covers too seldom where the upper tail is
    long, so it is widened by the skewness (Johnson 1978)."""
    found = Estimate.of(samples)
    t = float(stdtrit(found.count - 1, level))
    skewness = float(np.mean((samples - found.mean) ** 3) / samples.std() ** 3)
    widening = max(skewness, 0) * (2 * t**2 + 1) / (6 * math.sqrt(found.count))
    return found.mean + (t + widening) * found.error


def compare(ours: np.ndarray, theirs: np.ndarray) -> Estimate:
    """What one policy earns over another, from each round's return on common noise.

    Only the rounds that both have played count. A round that failed has no finite return, and
    the policy with more of those loses, whatever it earns in the others.
    """
    count = min(len(ours), len(theirs))
    is_ours, is_theirs = np.isfinite(ours[:count]), np.isfinite(theirs[:count])
    if lead := int(is_ours.sum() - is_theirs.sum()):
        return Estimate(math.copysign(math.inf, lead), 0.0, count)
    if not (both := np.flatnonzero(is_ours & is_theirs)).size:
        return Estimate(0.0, 0.0, count)
    return Estimate.of(ours[both] - theirs[both])
