"""One step of a particle filter: propose, weigh and resample.

Particles only ever move by the problem's own dynamics. An observation with no closed-form
likelihood is weighed by how near a sampled one comes to it (approximate Bayesian computation).
"""

from typing import NamedTuple

import numpy as np

from ippc_ospi.belief.censoring import IMPOSSIBLE
from ippc_ospi.belief.likelihood import TOLERANCE
from ippc_ospi.belief.network import TwoSliceNetwork
from ippc_ospi.belief.proposal import guided
from ippc_ospi.belief.resampling import Partition, resample
from ippc_ospi.simulator import Simulator, noise
from ippc_ospi.simulator.compiler.graph import ACTION, CHANCE, STATE, ZERO, Graph
from ippc_ospi.simulator.compiler.program import Program

_NEAR_SHARE = 8  # the kernel is as wide as takes in one particle in so many


class Updated(NamedTuple):
    """The particles after a step, with their weights and the effective sample size."""

    particles: np.ndarray  # (state rows, particles, batch)
    log_weights: np.ndarray  # (evidence, particles, batch) of the proposals that they came from
    least_effective: float  # the smallest effective sample size that any were chosen with


class ParticleUpdate:
    """Moves particles by an action, and conditions them on an observation."""

    def __init__(self, world: Simulator, network: TwoSliceNetwork | None) -> None:
        """Without a network, it can only sample the world's steps."""
        self.world, self.network, states = world, network, world.problem.states
        is_number = world.problem.observations.value_counts == 0
        self.uncertain, self.cost = np.arange(states.size), world.step_cost + 2e-9 * states.size
        # By its position in the evidence, the row of each observation that is compared by samples.
        self._sampled = {row: row for row in range(len(is_number))}
        self.parts = Partition.whole(states.size, len(is_number) + 1)
        if network is None:
            return
        self.uncertain, self.parts = np.array(network.uncertain, np.int64), Partition.of(network)
        self._sampled, logarithms = {}, []
        for j, evidence in enumerate(network.evidence):
            row, fit = evidence.row, evidence.fit
            # An uncertain number that is observed without noise may be matched by no particle.
            is_exact = not evidence.is_noisy and network.supports[evidence.sample]
            if row is not None and (fit is None or (is_exact and is_number[row])):
                self._sampled[j], fit = row, None
            logarithms.append(fit.logarithm if fit else ZERO)
        samples = [network.evidence[j].sample for j in self._sampled]
        outputs, weights = guided(network, [*network.successor, *logarithms, *samples])
        for j, weight in weights.items():
            outputs[states.size + j] = network.graph.add(outputs[states.size + j], weight)
        shared = _standard_draws(network.graph, outputs)
        self._draw = Program(network.graph, np.float64, (), shared)
        self._propose = network.program(outputs, shared)
        self.cost = 1e-10 * len(self._propose.code) + 4e-9 * len(outputs)

    def __call__(
        self, particles: np.ndarray, actions: np.ndarray, observations: np.ndarray,
        keys: np.ndarray, weights: np.ndarray | None = None,
    ) -> Updated:  # fmt: skip
        """`particles` is (state rows, particles, batch). Any `weights`, (particles, batch), are
        updated in place, which puts resampling off."""
        size, count, batch = particles.shape
        flat, each = particles.reshape(size, count * batch), noise.derive(keys, 0, count)
        if self.network:
            given = np.tile(np.vstack([actions, observations]), count)
            found = self._propose(flat, np.vstack([given, self._drawn(keys, count)]), each)[1]
        else:
            step = self.world.step(flat, np.tile(actions, count), each)
            fits = np.zeros((len(observations) + 1, len(each)))
            fits[-1, step.terminal] = IMPOSSIBLE
            found = np.vstack([step.states, fits, step.observations])
        ends = size, len(found) - len(self._sampled)
        successors, log_weights, samples = np.split(found.reshape(len(found), count, batch), ends)
        for (j, row), sample in zip(self._sampled.items(), samples, strict=True):
            is_number = not self.world.problem.observations.value_counts[row]
            log_weights[j] += _nearness(sample, observations[row], is_number)
        weights = np.empty((0, batch)) if weights is None else weights
        least = resample(successors, log_weights, weights, self.parts, noise.derive(keys, count, 1))
        return Updated(successors, log_weights, least)

    def _drawn(self, keys: np.ndarray, count: int) -> np.ndarray:
        """(standard draws, particles * batch). They are dear, and many columns have one key."""
        own, places = np.unique(keys, return_inverse=True)
        each = noise.derive(own, 0, count)
        values = self._draw(np.empty((0, len(each))), keys=each)[1]
        values = values.reshape(len(values), count, len(own))
        return values.take(places, axis=2).reshape(len(values), count * len(keys))


def _standard_draws(g: Graph, outputs: list[int]) -> list[int]:
    """The largest real-valued expressions of draws that read neither a state nor an action."""

    def is_pure(node: int) -> bool:
        return g[node].depends & (STATE | ACTION | CHANCE) == CHANCE

    users = [node for node in g.cone(outputs, CHANCE) if not is_pure(node)]
    used = {*outputs, *(operand for node in users for operand in g[node].operands)}
    return [node for node in sorted(used) if is_pure(node) and not g[node].range.integral]


def _nearness(samples: np.ndarray, observed: np.ndarray, is_number: bool) -> np.ndarray:
    """(particles, batch) a log-weight. Where any sample equals the observation, no other counts."""
    distances = np.nan_to_num(np.abs(samples - observed), nan=np.inf)
    is_equal = distances <= TOLERANCE * np.abs(observed)
    exact = np.where(is_equal, 0, IMPOSSIBLE)
    if not is_number:
        return exact
    rank = len(samples) // _NEAR_SHARE
    width = np.partition(distances, rank, axis=0)[rank] + 1e-300
    with np.errstate(over="ignore", invalid="ignore"):
        return np.where(is_equal.any(axis=0), exact, -((distances / width) ** 2))
