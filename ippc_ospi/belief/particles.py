"""One step of a particle filter: propose, weigh and resample.

Proposals use whatever is observed without noise. An observation with no closed-form likelihood is
weighed by how near a sampled one comes to it (approximate Bayesian computation).
"""

import numpy as np

from ippc_ospi.belief.likelihood import TOLERANCE
from ippc_ospi.belief.network import TwoSliceNetwork
from ippc_ospi.belief.resampling import Partition, resample
from ippc_ospi.belief.support import draws_in
from ippc_ospi.simulator import Simulator, noise

_NEAR_SHARE = 8  # the kernel is as wide as takes in one particle in so many
_JITTER = 0.2  # of the particles' spread


class ParticleUpdate:
    def __init__(self, world: Simulator, network: TwoSliceNetwork | None) -> None:
        """Without a network, it can only sample the world's steps."""
        self.world, self.network, states = world, network, world.problem.states
        is_number = world.problem.observations.value_counts == 0
        self.uncertain, self._continuous = np.arange(states.size), list[int]()
        self.cost = world.step_cost + 2e-9 * states.size
        # By its position in the evidence, the row of each observation that is compared by samples.
        self._sampled = {row: row for row in range(len(is_number))}
        self.parts = Partition.whole(states.size, len(is_number) + 1)
        if network is None:
            return
        self.uncertain, self.parts = np.array(network.uncertain, np.int64), Partition.of(network)
        self._sampled, outputs = {}, list(network.successor)
        for j, evidence in enumerate(network.evidence):
            row, likelihood = evidence.row, evidence.likelihood
            # An uncertain number that is observed without noise may be matched by no particle.
            is_exact = not evidence.is_noisy and network.supports[evidence.sample]
            if row is not None and (likelihood is None or (is_exact and is_number[row])):
                self._sampled[j], likelihood = row, None
            outputs.append(evidence.sample if likelihood is None else likelihood)
        self._propose, g = network.program(outputs), network.graph
        self.cost = 5e-11 * len(self._propose.code) + 4e-9 * len(outputs)
        self._continuous = [
            row
            for row in network.uncertain
            if not g[network.successor[row]].range.integral
            and any(
                g[draw].operation != "bernoulli" for draw in draws_in(g, [network.successor[row]])
            )
        ]

    def __call__(
        self, particles: np.ndarray, actions: np.ndarray, observations: np.ndarray, keys: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The next particles, and the likelihoods that chose them.

        Both are (rows, particles, batch), as `particles` is.
        """
        size, count, batch = particles.shape
        flat, each = particles.reshape(size, count * batch), noise.derive(keys, 0, count)
        if self.network:
            found = self._propose(flat, np.tile(np.vstack([actions, observations]), count), each)[1]
        else:
            step = self.world.step(flat, np.tile(actions, count), each)
            found = np.vstack([step.states, step.observations, ~step.terminal])
        successors, likelihoods = np.split(found.reshape(len(found), count, batch), [size])
        for j, row in self._sampled.items():
            is_number = not self.world.problem.observations.value_counts[row]
            likelihoods[j] = _nearness(likelihoods[j], observations[row], is_number)
        resample(successors, likelihoods, self.parts, noise.derive(keys, count, 1))
        if self._continuous:
            successors[self._continuous] = _jittered(successors[self._continuous], each)
        return successors, likelihoods


def _nearness(samples: np.ndarray, observed: np.ndarray, is_number: bool) -> np.ndarray:
    """(particles, batch). Where any sample is equal to the observation, no other counts."""
    distances = np.nan_to_num(np.abs(samples - observed), nan=np.inf)
    is_equal = distances <= TOLERANCE * (1 + np.abs(observed))
    if not is_number:
        return is_equal
    rank = len(samples) // _NEAR_SHARE
    width = np.partition(distances, rank, axis=0)[rank] + 1e-300
    with np.errstate(over="ignore", invalid="ignore"):
        return np.where(is_equal.any(axis=0), is_equal, np.exp(-((distances / width) ** 2)))


def _jittered(particles: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Liu and West's kernel. It parts the copies of a particle, and keeps the mean and spread."""
    mean, spread = particles.mean(axis=1, keepdims=True), particles.std(axis=1, keepdims=True)
    draws = noise.derive(keys, 0, len(particles)).reshape(particles.shape)
    standard = (draws / 2**32 - 0.5) * 12**0.5
    moved = mean + (1 - _JITTER**2) ** 0.5 * (particles - mean) + _JITTER * spread * standard
    return moved.clip(particles.min(axis=1, keepdims=True), particles.max(axis=1, keepdims=True))
