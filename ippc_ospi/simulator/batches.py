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
