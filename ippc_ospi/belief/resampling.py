"""Systematic resampling, in independent components and, if need be, in blocks.

With many bits observed at once no particle fits them all. So each independent part of the state is
resampled by its own observations, which is exact. A part whose weights still collapse is resampled
in smaller blocks (Rebeschini and van Handel, 2015), which forgets the correlations between them.
"""

import math
from typing import NamedTuple

import numpy as np

from ippc_ospi.belief.network import TwoSliceNetwork
from ippc_ospi.kernels import kernel
from ippc_ospi.simulator import noise
from ippc_ospi.simulator.analysis.support import group_numbers

_LEAST_EFFECTIVE_SHARE = 1 / 32  # of the particles, for a component to be resampled whole
_LEAST_CARRIED_SHARE = 1 / 8
POSSIBLE = -1e299  # a log-weight above this


class Partition(NamedTuple):
    """A number for each row of the state and each piece of evidence; -1 if it takes no part."""

    row_components: np.ndarray
    row_blocks: np.ndarray  # blocks are numbered across all components
    evidence_components: np.ndarray
    evidence_blocks: np.ndarray

    @property
    def is_whole(self) -> bool:
        """Whether all that takes part is one block."""
        blocks = self.evidence_blocks[np.isin(self.evidence_components, self.row_components)]
        return len(set(blocks.tolist())) == 1

    @classmethod
    def whole(cls, rows: int, evidence: int) -> "Partition":
        return cls(*(np.zeros(size, np.int64) for size in (rows, rows, evidence, evidence)))

    @classmethod
    def of(cls, network: TwoSliceNetwork) -> "Partition":
        # A block is evidence that reads the same fluents, with the fluents that are nearest to it.
        read = [0] * len(network.evidence)
        for row, readers in network.readers.items():
            for j in readers:
                read[j] |= 1 << row
        blocks = group_numbers(read)
        row_components, row_blocks = np.full((2, len(network.successor)), -1)
        row_components[network.uncertain], components = network.components
        for row in network.uncertain:
            row_blocks[row] = blocks[near[0]] if (near := network.evidence_near([row])) else -1
        return cls(row_components, row_blocks, components, blocks)


@kernel()
def resample(
    particles: np.ndarray, log_weights: np.ndarray, carried: np.ndarray, parts: Partition,
    keys: np.ndarray,
) -> float:  # fmt: skip
    """In place. The arrays are (state rows or evidence, particles, batch). Returns the smallest
    effective sample size that it used.

    A partition that `is_whole` may have weights `carried` from step to step, (particles, batch).
    """
    count, scratch = particles.shape[1], np.empty(particles.shape[1])
    least = float(count)
    for component in _distinct(parts.evidence_components, np.arange(len(log_weights))):
        rows = _positions(parts.row_components, component)
        evidence = _positions(parts.evidence_components, component)
        blocks = _distinct(parts.evidence_blocks, evidence)
        for column in range(particles.shape[2] if len(rows) else 0):
            weights, key = _weights(log_weights, evidence, column), np.int64(keys[column])
            if len(carried) and _carry(weights, carried, column):
                continue
            effective = _effective(weights)
            if len(blocks) == 1 or effective >= max(_LEAST_EFFECTIVE_SHARE * count, 2):
                _take(particles, rows, column, _ancestors(weights, key + blocks[0]), scratch)
                least = min(least, effective)
                continue
            for block in blocks:
                weights = _weights(log_weights, _positions(parts.evidence_blocks, block), column)
                members = _positions(parts.row_blocks, block)
                _take(particles, members, column, _ancestors(weights, key + block), scratch)
                least = min(least, _effective(weights))
    return least


@kernel()
def _weights(log_weights: np.ndarray, evidence: np.ndarray, column: int) -> np.ndarray:
    """If no particle fits all the evidence, those that miss least often are kept."""
    count = log_weights.shape[1]
    weights, misses = np.zeros(count), np.zeros(count, np.int64)
    for row in evidence:
        for i in range(count):
            term = log_weights[row, i, column]
            fits = abs(term) < -POSSIBLE  # not NaN either
            weights[i] += term if fits else 0.0
            misses[i] += not fits
    fewest, largest, total = misses[0], weights[0], 0.0
    for i in range(count):
        if misses[i] < fewest or (misses[i] == fewest and weights[i] > largest):
            fewest, largest = misses[i], weights[i]
    for i in range(count):
        weights[i] = math.exp(weights[i] - largest) if misses[i] == fewest else 0.0
        total += weights[i]
    for i in range(count):
        weights[i] /= total
    return weights


@kernel()
def _carry(weights: np.ndarray, carried: np.ndarray, column: int) -> bool:
    """Multiply the two, in place. Whether the result may be carried on without resampling, which
    would lose values that never change. A particle that is ruled out may not."""
    total, is_possible = 0.0, True
    for i in range(len(weights)):
        weights[i] *= carried[i, column]
        total, is_possible = total + weights[i], is_possible and weights[i] > 1e-200
    for i in range(len(weights)):
        weights[i] /= total
    is_kept = is_possible and _effective(weights) >= _LEAST_CARRIED_SHARE * len(weights)
    for i in range(len(weights)):
        carried[i, column] = weights[i] if is_kept else 1 / len(weights)
    return is_kept


@kernel()
def _effective(weights: np.ndarray) -> float:
    """The effective sample size."""
    squares = 0.0
    for weight in weights:
        squares += weight * weight
    return 1 / squares


@kernel()
def _positions(numbers: np.ndarray, wanted: int) -> np.ndarray:
    found, count = np.empty(len(numbers), np.int64), 0
    for i in range(len(numbers)):
        found[count] = i
        count += numbers[i] == wanted
    return found[:count]


@kernel()
def _distinct(numbers: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Those at the positions, in rising order. None is below -1."""
    largest = -1
    for i in positions:
        largest = max(largest, numbers[i])
    is_there = np.zeros(largest + 2, np.int64)
    for i in positions:
        is_there[numbers[i] + 1] = 1
    return _positions(is_there, 1) - 1


@kernel()
def _ancestors(weights: np.ndarray, salt: int) -> np.ndarray:
    """Shuffled, or parts that are resampled separately would be correlated by their order."""
    count, key = len(weights), noise.mix(np.uint32(salt))
    ancestors, offset = np.empty(count, np.int64), noise.uniform(key, count)
    ancestor, mass, last = 0, weights[0], count - 1
    while not weights[last]:  # rounding must not pick one that is ruled out
        last -= 1
    for i in range(count):
        while mass * count < i + offset and ancestor < last:
            ancestor += 1
            mass += weights[ancestor]
        place = int(noise.uniform(key, i) * (i + 1))
        ancestors[i] = ancestors[place]
        ancestors[place] = ancestor
    return ancestors


@kernel()
def _take(
    particles: np.ndarray, rows: np.ndarray, column: int, ancestors: np.ndarray, scratch: np.ndarray
) -> None:
    for row in rows:
        for i, ancestor in enumerate(ancestors):
            scratch[i] = particles[row, ancestor, column]
        for i in range(len(scratch)):
            particles[row, i, column] = scratch[i]
