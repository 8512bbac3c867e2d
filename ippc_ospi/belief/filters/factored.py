"""A factored filter (Boyen and Koller, 1998), compiled for the native kernel.

The belief is a distribution for each small cluster of fluents. An update conditions each on the
observations nearest to it in the two-slice network, and then forgets the correlations between
clusters. So it does not starve, however many bits are observed at once. The filter's own rows are
the joint chances of the clusters that have several fluents.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from ippc_ospi.belief.filters import Filter
from ippc_ospi.belief.filters.clusters import choose_clusters
from ippc_ospi.belief.likelihood import scaled
from ippc_ospi.belief.network import TwoSliceNetwork
from ippc_ospi.belief.summary import DEVIATION, MEAN, Summary
from ippc_ospi.simulator.analysis.expectation import Expectation
from ippc_ospi.simulator.analysis.support import draws_in
from ippc_ospi.simulator.compiler.graph import ONE, ZERO, NotCompilable
from ippc_ospi.simulator.compiler.operations import CHANCE_RANGE
from ippc_ospi.simulator.compiler.program import Program

_NEGLIGIBLE = 1e-9
# A cluster is updated exactly on so many observations, if together they read so few clusters.
_MOST_JOINT_EVIDENCE, _MOST_JOINT_INPUTS = 6, 7
_FEW_CASES = 128  # joint values of all clusters; with more, direct readers are evidence enough
_MAX_INSTRUCTIONS = 200_000


@dataclass(frozen=True)
class _Cluster:
    rows: list[int]  # of the state
    cases: np.ndarray  # (joint values, rows)
    chances: list[int]  # a node for each joint value


class FactoredFilter(Filter):
    """A product of distributions, one for each cluster of fluents."""

    name = "a factored filter"

    def __init__(self, network: TwoSliceNetwork, summary: Summary) -> None:
        """Raises `NotCompilable` unless all that is uncertain is finite and decided by coins."""
        self.network, self.summary, self.graph = network, summary, network.graph
        g, self._layout = self.graph, network.ground.problem.states
        self.uncertain = np.array(network.uncertain, np.int64)
        fits = [evidence.fit for evidence in network.evidence if evidence.fit]
        coins = draws_in(g, [*(fit.logarithm for fit in fits), *network.successor])
        if (
            len(fits) < len(network.evidence)
            or not self._layout.value_counts[self.uncertain].all()
            or any(g[coin].operation != "bernoulli" for coin in coins)
        ):
            raise NotCompilable("something uncertain is not finite")

        self._expect = Expectation(g, coins)
        self._own_rows = itertools.count(self._layout.size + summary.layout.size)
        self._clusters = [self._cluster(rows) for rows in choose_clusters(network)]
        self._likelihoods = [
            scaled(self._expect, fit.logarithm)[0] if fit.mass is None else fit.mass for fit in fits
        ]
        self._is_large = math.prod(len(cluster.cases) for cluster in self._clusters) > _FEW_CASES
        self._stand_ins: dict[int, int] = {}
        self._update = network.program(self._outputs())
        if len(self._update.code) > _MAX_INSTRUCTIONS:
            raise NotCompilable("its factored filter is too large")
        self._draw = Program(g, np.float64, [], self._samples())
        self.cost = 1e-10 * len(self._update.code)
        self.needs_observation = np.zeros(len(network.observed), bool)

    def of_particles(self, particles: np.ndarray) -> np.ndarray:
        joints = [
            (particles[cluster.rows] == case[:, None]).all(axis=0).mean()
            for cluster in self._clusters
            for case in (cluster.cases if cluster.rows[1:] else ())
        ]
        marginals = self.summary.of_particles(particles[:, :, None])[:, 0]
        observation = np.zeros(len(self.network.observed))
        return np.concatenate([particles[:, 0], marginals, observation, joints])[:, None]

    def update(
        self, states: np.ndarray, actions: np.ndarray, observations: np.ndarray
    ) -> np.ndarray:
        return self._update(states, np.vstack([actions, observations]))[1]

    def draw(self, states: np.ndarray, keys: np.ndarray) -> np.ndarray:
        return self._draw(states, keys=keys)[1]

    def possibly(self, condition: int) -> int:
        g, expect = self.graph, self._expect
        if not expect.supports[condition]:
            return condition
        return g.apply("lt", g.constant(_NEGLIGIBLE), expect.mean(condition))

    def _cluster(self, rows: list[int]) -> _Cluster:
        g, cases = self.graph, np.array(list(np.ndindex(*self._layout.value_counts[rows])))
        if rows[1:]:
            places = list(itertools.islice(self._own_rows, len(cases)))
        else:
            places = (self._layout.size + np.flatnonzero(self.summary.rows == rows[0])).tolist()
        chances = [g.input("state", place, CHANCE_RANGE) for place in places]
        if len(chances) < len(cases):  # a boolean's marginal is only that of its truth
            chances.insert(0, g.apply("sub", ONE, chances[0]))
        inputs = [self.network.inputs[row] for row in rows]
        values = [dict(zip(inputs, map(g.constant, case), strict=True)) for case in cases]
        self._expect.add_cluster(list(zip(chances, values, strict=True)))
        return _Cluster(rows, cases, chances)

    def _samples(self) -> list[int]:
        samples = {}
        for cluster in self._clusters:
            case = self.network.ground.distributions.discrete(cluster.chances)
            for row, values in zip(cluster.rows, cluster.cases.T.tolist(), strict=True):
                samples[row] = self.graph.table(case, values)
        return [samples[row] for row in self.network.uncertain]

    def _outputs(self) -> list[int]:
        """A node for each row of the next column."""
        g, successor, summary = self.graph, self.network.successor, self.summary
        joints, terms = [], dict[tuple[int, int], list[int]]()  # by row and value
        for cluster in self._clusters:
            posterior = self._posterior(cluster)
            joints += posterior if cluster.rows[1:] else []
            for case, chance in zip(cluster.cases.tolist(), posterior, strict=True):
                for key in zip(cluster.rows, case, strict=True):
                    terms.setdefault(key, []).append(chance)
        outputs = [ZERO if (row, 0) in terms else node for row, node in enumerate(successor)]
        for row, value in zip(summary.rows.tolist(), summary.values.tolist(), strict=True):
            if (row, value) in terms:
                outputs.append(g.add(*terms[row, value]))
            elif value in (MEAN, DEVIATION):
                outputs.append(successor[row] if value == MEAN else ZERO)
            else:
                outputs.append(g.apply("eq", successor[row], g.constant(value)))
        return outputs + self.network.observed + joints

    def _posterior(self, cluster: _Cluster) -> list[int]:
        """The chance of each of its joint values in the next state."""
        g, expect, network = self.graph, self._expect, self.network
        nodes = [network.successor[row] for row in cluster.rows]
        readers = sorted({j for row in cluster.rows for j in network.readers[row]})
        joint = [] if readers and self._is_large else self._joint_evidence(cluster)
        together = expect.product(self._likelihoods[j] for j in joint)
        weights, fits = [], []
        for case in cluster.cases:
            values = list(zip(nodes, map(g.constant, case), strict=True))
            holds = g.and_(*(g.apply("eq", *pair) for pair in values))
            before = g.apply("max", ZERO, expect.mean(g.select(holds, together, ZERO)))
            each = {j: self._fit(self._likelihoods[j], dict(values)) for j in readers}
            weights.append(expect.product([before, *(each[j] for j in readers if j not in joint)]))
            fits.append(g.add(expect.product(each.values()), g.constant(1e-300)))
        # After an observation that seemed impossible, only its likelihood counts.
        is_possible = g.apply("lt", ZERO, g.add(*weights))
        weights = [g.select(is_possible, *pair) for pair in zip(weights, fits, strict=True)]
        return [g.apply("div", weight, g.add(*weights)) for weight in weights]

    def _joint_evidence(self, cluster: _Cluster) -> list[int]:
        """The evidence that it is conditioned on together with their common causes."""
        supports, inputs, chosen = self._expect.supports, 0, list[int]()
        for row in cluster.rows:
            inputs |= supports.of_inputs(self.network.successor[row])
        for j in self.network.evidence_near(cluster.rows):
            wider = inputs | supports.of_inputs(self._likelihoods[j])
            if wider.bit_count() <= _MOST_JOINT_INPUTS and len(chosen) < _MOST_JOINT_EVIDENCE:
                inputs, chosen = wider, [*chosen, j]
        return chosen

    def _fit(self, likelihood: int, values: dict[int, int]) -> int:
        """The likelihood if some fluents take these values, and others their predicted chances."""
        expect, successors = self._expect, set(self.network.successor)
        others = [
            n for n in expect.supports.cone(likelihood) if n in successors and n not in values
        ]
        return expect.mean(
            expect.given(likelihood, {n: self._stand_in(n) for n in others} | values)
        )

    def _stand_in(self, node: int) -> int:
        """An independent input, which no program reads, with the distribution of `node`."""
        if node not in self._stand_ins:
            self._stand_ins[node] = new = self.graph.input("state", -node, self.graph[node].range)
            cases = self._expect.distribution(node).items()
            self._expect.add_cluster([(chance, {new: value}) for value, chance in cases])
        return self._stand_ins[node]
