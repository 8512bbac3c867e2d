"""Counter-based random numbers: a draw is a hash of a key and of the draw's identity.

Columns with the same key get common random numbers, which is how sibling actions are compared
fairly, and a run repeats exactly whatever the size or order of its batches.
"""

import math

import numpy as np

from ippc_ospi.kernels import kernel

_u32 = np.uint32


def random_keys(rng: np.random.Generator, count: int) -> np.ndarray:
    return rng.integers(0, 2**32, count, dtype=np.uint32)


@kernel()
def mix(x: np.uint32) -> np.uint32:
    """MurmurHash3's 32-bit finaliser. Numba widens integers, hence the casts."""
    x = _u32(_u32(x ^ (x >> _u32(16))) * _u32(0x85EBCA6B))
    x = _u32(_u32(x ^ (x >> _u32(13))) * _u32(0xC2B2AE35))
    return _u32(x ^ (x >> _u32(16)))


@kernel()
def derive(keys: np.ndarray, salt: int, count: int) -> np.ndarray:
    """New keys for `count` salts from `salt` on, one block after another."""
    derived = np.empty((count, len(keys)), np.uint32)
    for block in range(count):
        mixed = mix(_u32(salt + block + 0x9E3779B9))
        for i in range(len(keys)):
            derived[block, i] = mix(_u32(keys[i] + mixed))
    return derived.ravel()


@kernel()
def uniform(key: np.uint32, counter: int) -> float:
    """Strictly between 0 and 1."""
    return (float(mix(_u32(key + _u32(counter * 0x9E3779B9)))) + 0.5) / 2.0**32


@kernel(error_model="numpy")
def gamma(key: np.uint32, shape: float) -> float:
    """Marsaglia and Tsang's rejection method, with scale 1."""
    if not 0 < shape < math.inf:
        return math.nan
    boost = uniform(key, 0) ** (1 / shape) if shape < 1 else 1.0
    d = shape + (shape < 1) - 1 / 3
    counter = 1
    while True:
        radius = math.sqrt(-2 * math.log(uniform(key, counter)))
        x = radius * math.cos(2 * math.pi * uniform(key, counter + 1))
        v = (1 + x / math.sqrt(9 * d)) ** 3
        if v > 0 and math.log(uniform(key, counter + 2)) < x * x / 2 + d * (1 - v + math.log(v)):
            return boost * d * v
        counter += 3


@kernel(error_model="numpy")
def binomial(key: np.uint32, trials: float, chance: float) -> float:
    """Halves a large count by drawing the middle order statistic, then tosses the rest."""
    if not 0 <= trials < math.inf:
        return math.nan
    successes = 0.0
    while trials > 16:
        rank = trials // 2 + 1
        below, above = gamma(mix(_u32(key + 1)), rank), gamma(mix(_u32(key + 2)), trials + 1 - rank)
        middle, key = below / (below + above), mix(_u32(key + 3))
        if middle >= chance:
            trials, chance = rank - 1, chance / middle
        else:
            successes += rank
            trials, chance = trials - rank, (chance - middle) / (1 - middle)
    for toss in range(int(trials)):
        successes += uniform(key, toss) < chance
    return successes


@kernel(error_model="numpy")
def poisson(key: np.uint32, rate: float) -> float:
    """Counts arrivals, leaping over many at a time while the rate is large."""
    if not 0 <= rate < math.inf:
        return math.nan
    arrivals = 0.0
    while rate > 16:
        leap = float(math.floor(rate * 7 / 8))
        time, key = gamma(mix(_u32(key + 1)), leap), mix(_u32(key + 2))
        if time >= rate:
            return arrivals + binomial(key, leap - 1, rate / time)
        arrivals, rate = arrivals + leap, rate - time
    count, mass = 0, math.exp(-rate)
    left = uniform(key, 0) - mass
    while left > 0 and mass > 0:
        count += 1
        mass *= rate / count
        left -= mass
    return arrivals + count
