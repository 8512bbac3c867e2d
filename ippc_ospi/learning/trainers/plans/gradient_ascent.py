"""Gradient ascent on many plans by Adam's rule, each at a rate of its own.

Torch's Adam would need a group for each plan, and is then 2 to 15 times slower.
"""

import numpy as np

_RATES = (3e-4, 0.15)  # in scores a step
_MOMENTUM, _MEMORY = 0.8, 0.95
_PERIOD = 100  # steps between two replacements of the laggards


class GradientAscent:
    """A population of plans that climb their own gradients."""

    def __init__(self, plans: np.ndarray, limits: np.ndarray, rng: np.random.Generator) -> None:
        """`plans` is (steps, scores, plans); the last scores move, within `limits`."""
        numeric, self._limits = slice(-len(limits), None), limits
        self.plans, self._numeric, self._rng = plans, numeric, rng
        self._means, self._squares = np.zeros((2, *plans[:, numeric].shape))
        self._ages = np.zeros(plans.shape[2], int)
        self._rates = self._random_rates(plans.shape[2])
        self._steps = 0

    def each(self) -> list[np.ndarray]:
        return list(np.moveaxis(self.plans, 2, 0))

    def step(self, gradients: np.ndarray) -> None:
        self._ages, self._steps = self._ages + 1, self._steps + 1
        self._means += (gradients - self._means) * np.maximum(1 - _MOMENTUM, 1 / self._ages)
        self._squares += (gradients**2 - self._squares) * np.maximum(1 - _MEMORY, 1 / self._ages)
        moves = self._rates * self._means / (np.sqrt(self._squares) + 1e-30)
        moved = self.plans[:, self._numeric] + moves
        self.plans[:, self._numeric] = moved.clip(-self._limits, self._limits)

    def laggards(self, totals: np.ndarray) -> np.ndarray:
        """The plans that are due to be replaced: now and then, the worse half."""
        return np.argsort(totals)[: 0 if self._steps % _PERIOD else len(totals) // 2]

    def replace(self, index: int, plan: np.ndarray) -> None:
        self.plans[:, :, index], self._ages[index] = plan, 0
        self._rates[index] = self._random_rates(1)[0]

    def _random_rates(self, count: int) -> np.ndarray:
        return _RATES[0] * (_RATES[1] / _RATES[0]) ** self._rng.random(count)
