"""Gymnasium's spaces, whose `sample` also takes the environments' own masks.

Those are one flat row of flags for each environment, as maskable policies expect. Gymnasium has
another form for each kind of space, and those still work.
"""

from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector.utils import batch_space


class MaskedMultiBinary(spaces.MultiBinary):
    """A `MultiBinary` that samples under a flat mask."""

    def sample(self, mask: Any = None, probability: Any = None) -> np.ndarray:
        if isinstance(mask, np.ndarray) and mask.shape == (2 * self.shape[0],):
            may_rest, may_act = mask.reshape(-1, 2).T != 0
            mask = (may_act + 1 * (may_rest & may_act)).astype(np.int8)  # 2 leaves it to chance
        return super().sample(mask, probability)


class MaskedMultiDiscrete(spaces.MultiDiscrete):
    """A `MultiDiscrete` that samples under a flat mask."""

    def sample(self, mask: Any = None, probability: Any = None) -> np.ndarray:
        if isinstance(mask, np.ndarray) and mask.size == self.nvec.sum():
            mask = tuple(np.split(mask.ravel().astype(np.int8), self.nvec.cumsum()[:-1]))
        return super().sample(mask, probability)


class _MaskedBatch(spaces.Box):
    """Gymnasium batches a `MultiBinary` or a `MultiDiscrete` as a `Box`, which takes no mask."""

    counts: np.ndarray  # of each column's choices

    def sample(self, mask: Any = None, probability: None = None) -> np.ndarray:
        if mask is None:
            return super().sample(mask, probability)
        draws = np.asarray(mask, bool) * (1 + self.np_random.random(np.shape(mask)))
        parts = np.split(draws, self.counts.cumsum()[:-1], axis=1)
        return np.column_stack([part.argmax(axis=1) for part in parts]).astype(self.dtype)


def batch_of(space: spaces.Space[Any], count: int) -> spaces.Space[Any]:
    plain: Any = batch_space(space, count)
    if isinstance(space, spaces.Discrete):
        return MaskedMultiDiscrete(plain.nvec, plain.dtype, plain.np_random)
    if isinstance(space, spaces.Box):
        return plain
    result = _MaskedBatch(plain.low, plain.high, dtype=plain.dtype, seed=plain.np_random)
    result.counts = plain.high[0].astype(int) + 1
    return result
