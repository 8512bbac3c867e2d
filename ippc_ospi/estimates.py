"""Means with their uncertainty."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit


@dataclass(frozen=True)
class Estimate:
    mean: float
    error: float  # the standard error; NaN from a single sample
    count: int
    # Degrees of freedom, if the error rests on a few sessions and not on all their rounds.
    freedom: float | None = None

    @classmethod
    @np.errstate(invalid="ignore")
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
        return float(stdtrit(self.freedom or self.count - 1, 0.975)) * self.error

    @property
    def sign(self) -> int:
        """+1 or -1 if the mean is significant, else 0.

        That takes twice its standard error or, over a few sessions, its whole interval.
        """
        least = max(2 * self.error, self.ci95 if self.freedom else 0)
        return int(np.sign(self.mean)) if abs(self.mean) > least + 1e-9 else 0

    def __sub__(self, other: "Estimate") -> "Estimate":
        """The difference of two independent estimates."""
        error = math.hypot(self.error, other.error)
        freedom = None
        if (self.freedom or other.freedom) and error > 0:  # Welch and Satterthwaite's
            parts = (
                (e.error / error) ** 4 / (e.freedom or max(e.count - 1, 1)) for e in (self, other)
            )
            freedom = 1 / sum(parts)
        return Estimate(self.mean - other.mean, error, min(self.count, other.count), freedom)

    def __str__(self) -> str:
        digits = 2 if abs(self.mean) < 100 else 1 if abs(self.mean) < 10_000 else 0
        interval = f" ± {self.ci95:.{digits}f}" if math.isfinite(self.error) else ""
        return f"{self.mean:.{digits}f}{interval}"
