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

    @classmethod
    @np.errstate(invalid="ignore")
    def of(cls, samples: Sequence[float] | np.ndarray) -> "Estimate":
        count, samples = len(samples), np.asarray(samples, float)  # JSON has infinities as text
        error = float(np.std(samples, ddof=1)) / math.sqrt(count) if count > 1 else math.nan
        return cls(float(np.mean(samples)) if count else math.nan, error, count)

    @property
    def ci95(self) -> float:
        """Half the width of Student's 95% interval."""
        return float(stdtrit(self.count - 1, 0.975)) * self.error

    @property
    def sign(self) -> int:
        """+1 or -1 if the mean is significant, that is over twice its standard error; else 0."""
        return int(np.sign(self.mean)) if abs(self.mean) > 2 * self.error + 1e-9 else 0

    def __sub__(self, other: "Estimate") -> "Estimate":
        """The difference of two independent estimates."""
        error = math.hypot(self.error, other.error)
        return Estimate(self.mean - other.mean, error, min(self.count, other.count))

    def __str__(self) -> str:
        digits = 2 if abs(self.mean) < 100 else 1 if abs(self.mean) < 10_000 else 0
        interval = f" ± {self.ci95:.{digits}f}" if math.isfinite(self.error) else ""
        return f"{self.mean:.{digits}f}{interval}"
