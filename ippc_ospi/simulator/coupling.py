"""Couplings: which steps of two rollouts with the same key get common random numbers.

Under either, no rollout meets a random number twice, so each alone is an ordinary sample.
"""

from typing import Protocol

import numpy as np

from ippc_ospi.simulator import noise
from ippc_ospi.simulator.batches import hashes

_CLASSES = 251  # of actions; two in the same class only couple less well


class Coupling(Protocol):
    """Gives the keys of the random numbers for one step of some rollouts."""

    def __init__(self, keys: np.ndarray) -> None: ...

    def __call__(self, step: int, playing: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """The key of this step, for each column that is `playing`."""


class ByStep:
    """The nth steps share their noise. That suits events that happen whatever is done."""

    def __init__(self, keys: np.ndarray) -> None:
        self._keys = keys

    def __call__(self, step: int, playing: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return noise.derive(self._keys[playing], step, 1)


class ByAction:
    """The nth uses of an action share their noise. That suits tasks done in another order."""

    def __init__(self, keys: np.ndarray) -> None:
        self._keys, self._uses = keys, np.zeros((len(keys), _CLASSES), np.uint32)

    def __call__(self, step: int, playing: np.ndarray, actions: np.ndarray) -> np.ndarray:
        classes = (hashes(actions) % np.uint64(_CLASSES)).astype(np.uint32)
        uses = self._uses[playing, classes]
        self._uses[playing, classes] += 1
        salts = noise.derive(uses * np.uint32(_CLASSES) + classes, 0, 1)
        return noise.derive(self._keys[playing] + salts, 0, 1)
