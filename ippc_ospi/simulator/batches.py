"""A batch is a matrix with one row a fluent and one column a state or action.

That puts each fluent's values side by side in memory, as the kernel's lanes want them.
"""

import numpy as np
from numba import njit

from ippc_ospi.kernels import kernel

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@kernel()
def columns(batch: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """`batch[:, indices]`, faster and with contiguous rows."""
    result = np.empty((batch.shape[0], len(indices)), batch.dtype)
    for row in range(batch.shape[0]):
        for i in range(len(indices)):
            result[row, i] = batch[row, np.uint64(indices[i])]
    return result


def hashes(batch: np.ndarray, salts: np.ndarray | None = None) -> np.ndarray:
    """A 64-bit hash of each column and its salt. Equal hashes are taken to mean equal columns."""
    seeds = np.zeros(batch.shape[1], np.uint64) if salts is None else salts.astype(np.uint64)
    return salted_hashes(np.ascontiguousarray(batch), seeds)


@kernel()
def salted_hashes(batch: np.ndarray, result: np.ndarray) -> np.ndarray:
    """`hashes` for native code. `result` comes in holding the salts."""
    for i in range(len(result)):
        result[i] = _avalanche(result[i] + _GOLDEN)
    for row in range(batch.shape[0]):
        if batch.itemsize == 1:  # a byte sits in the low bits, which one product spreads
            for i in range(len(result)):
                mixed = result[i] ^ np.uint64(batch[row, i])
                result[i] = (mixed ^ (mixed >> np.uint64(32))) * _GOLDEN
        else:
            for i in range(len(result)):
                result[i] = _avalanche(result[i] ^ np.float64(batch[row, i]).view(np.uint64))
    return result


@njit(inline="always")
def _avalanche(x: np.uint64) -> np.uint64:
    """SplitMix64's finaliser. Its shifts carry high bits down, which a product never does."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@kernel()
def distinct(known: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number hashes by first appearance, carrying on after the distinct ones in `known`.

    Returns a number for each of `new`, and the positions in `new` of the first appearances.
    """
    size = 16
    while size < 2 * (len(known) + len(new)):
        size *= 2
    slots = np.full(size, -1, np.int32)
    seen = np.concatenate((known, new))
    numbers, firsts = np.empty(len(seen), np.int64), np.empty(len(seen), np.int64)
    count = 0
    for i in range(len(seen)):
        slot = np.int64(seen[i] >> np.uint64(32)) & (size - 1)
        while slots[slot] >= 0 and seen[firsts[slots[slot]]] != seen[i]:
            slot = (slot + 1) & (size - 1)
        if slots[slot] < 0:
            slots[slot], firsts[count] = count, i
            count += 1
        numbers[i] = slots[slot]
    return numbers[len(known) :], firsts[len(known) : count] - len(known)


class Numbering:
    """`distinct` for a set of hashes that grows in many small steps, and can be looked up."""

    def __init__(self) -> None:
        self.count, self._hashes, self._slots = 0, np.empty(8, np.uint64), np.full(16, -1, np.int32)

    def add(self, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A number for each hash, and the positions of those that had none before."""
        if self.count + len(new) > len(self._hashes):
            known, room = self._hashes[: self.count], 1 << (self.count + len(new)).bit_length()
            self._hashes, self._slots = np.empty(room, np.uint64), np.full(2 * room, -1, np.int32)
            _numbered(self._slots, self._hashes, 0, known, True)
        numbers, firsts = _numbered(self._slots, self._hashes, self.count, new, True)
        self.count += len(firsts)
        return numbers, firsts

    def find(self, wanted: np.ndarray) -> np.ndarray:
        """The number of each hash, or -1."""
        return _numbered(self._slots, self._hashes, self.count, wanted, False)[0]


@kernel()
def _numbered(
    slots: np.ndarray, known: np.ndarray, count: int, new: np.ndarray, adds: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Open addressing. `slots` holds positions in `known`, of which `count` are in use."""
    numbers, firsts = np.empty(len(new), np.int64), np.empty(len(new), np.int64)
    added, mask = 0, len(slots) - 1
    for i, value in enumerate(new):
        slot = np.int64(value >> np.uint64(32)) & mask
        while slots[slot] >= 0 and known[slots[slot]] != value:
            slot = (slot + 1) & mask
        if adds and slots[slot] < 0:
            slots[slot], known[count + added], firsts[added] = count + added, value, i
            added += 1
        numbers[i] = slots[slot]
    return numbers, firsts[:added]


@kernel()
def best_of_each(owners: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each owner in turn, the position of its highest value. The first wins a tie."""
    count = 0
    for owner in owners:
        count = max(count, owner + 1)
    best = np.full(count, -1)
    for i, owner in enumerate(owners):
        if best[owner] < 0 or values[i] > values[best[owner]]:
            best[owner] = i
    return best[best >= 0]


def distinct_counts(rows: np.ndarray) -> np.ndarray:
    """How many different values each row has."""
    return np.asarray(1 + (np.diff(np.sort(rows, axis=1), axis=1) > 0).sum(axis=1))
