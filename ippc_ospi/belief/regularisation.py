"""The regularised particle filter (Musso, Oudjane and Le Gland 2001), for hidden constants.

Resampling only ever loses values of a number that no later draw changes. So copies are moved
apart, by a kernel as wide as the distance to the neighbouring values, which keeps modes separate.
"""

import numpy as np
from scipy.spatial import KDTree

from ippc_ospi.belief.particles import ParticleUpdate
from ippc_ospi.belief.resampling import POSSIBLE
from ippc_ospi.simulator.batches import distinct_counts
from ippc_ospi.simulator.noise import random_keys

_NEIGHBOURS, _TERMS = 48, 6
_BEST_SHARE = 8  # one particle in so many is kept by `narrowed`


class Regularisation:
    """Its particles are (state rows, n), within one round."""

    def __init__(self, update: ParticleUpdate, rng: np.random.Generator) -> None:
        self._world, self._parts, self._rng = update.world, update.parts, rng
        layout = update.world.problem.states
        is_real = layout.per_row([fluent.kind == "real" for fluent in layout.fluents])
        self._undecided = np.intersect1d(update.uncertain, np.flatnonzero(is_real))
        self._continuous = self._undecided[:0]  # those that have been drawn from a density
        self._constants = self._continuous  # those of them that the last step left as they were

    def note_step(self, particles: np.ndarray, action: np.ndarray) -> None:
        if len(self._undecided) or len(self._continuous):
            count = particles.shape[1]
            keys = random_keys(self._rng, count)
            after = self._world.step(particles, action.repeat(count, axis=1), keys).states
            are_distinct = distinct_counts(after[self._undecided]) > 0.99 * count
            self._continuous = np.union1d(self._continuous, self._undecided[are_distinct])
            self._undecided = self._undecided[~are_distinct]
            rows = self._continuous
            self._constants = rows[(after[rows] == particles[rows]).all(axis=1)]

    def spread(self, particles: np.ndarray) -> np.ndarray:
        """Where half the values of a constant are copies."""
        result = particles.copy()
        for _, rows in self._by_component():
            if distinct_counts(particles[rows]).min() < particles.shape[1] / 2:
                result[rows] = _moved_apart(particles[rows], self._rng)
        return result

    def narrowed(self, particles: np.ndarray, log_weights: np.ndarray) -> np.ndarray | None:
        """A finer sample of the same prior, where the evidence has left any weight. For a reading
        that is so sharp that it would leave only the nearest value. None if it is not needed."""
        parts, result, count = self._parts, particles.copy(), particles.shape[1]
        for component, _ in self._by_component():
            own = np.fmax(log_weights[parts.evidence_components == component], POSSIBLE).sum(axis=0)
            best = np.argsort(-own)[: max(count // _BEST_SHARE, 1)]
            if own[best[-1]] < own[best[0]] - np.log(count):  # the others together weigh little
                rows = np.flatnonzero(parts.row_components == component)
                result[rows] = particles[np.ix_(rows, np.resize(best, count))]
        return None if np.array_equal(result, particles) else self.spread(result)

    def _by_component(self) -> list[tuple[int, np.ndarray]]:
        components = self._parts.row_components[self._constants]
        return [(own, self._constants[components == own]) for own in np.unique(components)]


def _moved_apart(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(rows, n) each by a random mix of the ways to its neighbours, within the values' range.
    They then shrink to their old spread (Liu and West 2001)."""
    points, places = np.unique(values.T, axis=0, return_inverse=True)
    if (count := min(_NEIGHBOURS, len(points) - 1)) < 1:
        return values
    spreads = values.std(axis=1) + np.finfo(float).tiny
    neighbours = KDTree(points / spreads).query(points / spreads, range(2, count + 2))[1]
    chosen = neighbours[places, rng.integers(count, size=(_TERMS, len(places)))]
    weights = rng.uniform(-1, 1, (_TERMS, len(places), 1)) / _TERMS**0.5
    moved = values.T + (weights * (points[chosen] - values.T)).sum(axis=0)
    shrinking = spreads / (moved.std(axis=0) + np.finfo(float).tiny)
    moved = values.mean(axis=1) + (moved - moved.mean(axis=0)) * shrinking
    return np.asarray(moved.clip(points.min(axis=0), points.max(axis=0)).T)
