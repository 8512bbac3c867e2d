"""A small particle filter in each column, for problems that the factored filter cannot express.

Its own rows are a count of the steps, each uncertain fluent's particles, and their weights. Its
noise depends only on that count, so a belief is a function of the history.
"""

import numpy as np

from ippc_ospi.belief.filters import Filter
from ippc_ospi.belief.particles import ParticleUpdate
from ippc_ospi.belief.summary import Summary
from ippc_ospi.simulator import noise
from ippc_ospi.simulator.compiler.graph import STATE

_FEWEST_PARTICLES, _MOST_PARTICLES = 8, 64
_SECONDS_A_COLUMN = 1e-5


class ParticleFilter(Filter):
    """A belief as a few sampled states."""

    def __init__(self, update: ParticleUpdate, summary: Summary) -> None:
        self._update, self.summary, self.uncertain = update, summary, update.uncertain
        problem, self.graph = update.world.problem, update.world.ground.graph
        each = update.cost + 1e-8 * problem.states.size
        self.count = int(np.clip(_SECONDS_A_COLUMN / each, _FEWEST_PARTICLES, _MOST_PARTICLES))
        self.name = f"a filter of {self.count} particles"
        self.cost = self.count * each
        self._is_weighted = update.parts.is_whole
        self.needs_observation = np.ones(problem.observations.size, bool)
        self._size, self._counter = problem.states.size, problem.states.size + summary.layout.size

    def of_particles(self, particles: np.ndarray) -> np.ndarray:
        kept = particles[:, np.arange(self.count) % particles.shape[1], None]
        weights = np.full((self.count, 1), 1 / self.count)
        return self._columns(kept, weights, np.zeros((len(self.needs_observation), 1)), np.zeros(1))

    def update(
        self, states: np.ndarray, actions: np.ndarray, observations: np.ndarray
    ) -> np.ndarray:
        particles = states[: self._size, None].repeat(self.count, axis=1)
        particles[self.uncertain] = self._particles(states)
        steps, weights = states[self._counter], states[-self.count :].copy()
        carried = weights if self._is_weighted else None
        updated = self._update(particles, actions, observations, steps.astype(np.uint32), carried)
        return self._columns(updated.particles, weights, observations, steps + 1)

    def informed(self, column: np.ndarray, particles: np.ndarray) -> np.ndarray:
        if particles.shape[1] <= self.count:
            return column
        result, first = self.of_particles(particles), self._size + self.summary.marginals.size
        result[self._size : first] = self.summary.of_particles(particles[:, :, None])
        result[first : self._counter + 1] = column[first : self._counter + 1]
        return result

    def draw(self, states: np.ndarray, keys: np.ndarray) -> np.ndarray:
        masses, draws = states[-self.count :].cumsum(axis=0), noise.derive(keys, 0, 1) / 2**32
        chosen = (masses[:-1] < draws).sum(axis=0)
        return self._particles(states)[:, chosen, np.arange(len(keys))]

    def possibly(self, condition: int) -> int:
        g, cone = self.graph, self.graph.cone([condition], STATE)
        firsts = {
            row: self._counter + 1 + self.count * i for i, row in enumerate(self.uncertain.tolist())
        }
        inputs = [n for n in cone if g[n].operation == "state" and g[n].value in firsts]
        cases = []
        for particle in range(self.count if inputs else 1):
            rows = {n: g.input("state", firsts[g[n].value] + particle, g[n].range) for n in inputs}
            cases.append(g.substituted(rows, cone).get(condition, condition))
        return g.or_(*cases)

    def _particles(self, states: np.ndarray) -> np.ndarray:
        own = states[self._counter + 1 : -self.count]
        return own.reshape(len(self.uncertain), self.count, states.shape[1])

    def _columns(
        self,
        particles: np.ndarray,
        weights: np.ndarray,
        observations: np.ndarray,
        steps: np.ndarray,
    ) -> np.ndarray:
        own = particles[self.uncertain].reshape(len(self.uncertain) * self.count, len(steps))
        marginals = self.summary.of_particles(particles, weights)
        return np.vstack([particles[:, 0], marginals, observations, steps, own, weights])
