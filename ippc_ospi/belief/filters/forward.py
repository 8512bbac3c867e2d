"""The forward algorithm of a hidden Markov model, for a state that is one enum of many values.

That is a flat POMDP. Its tables are read from the graph once, so an update costs no more than the
transitions that fit its action and its observation. The belief is the summary's own marginals.
"""

import numpy as np
from scipy import sparse

from ippc_ospi.belief.filters import Filter
from ippc_ospi.belief.summary import Summary
from ippc_ospi.simulator import Simulator, noise
from ippc_ospi.simulator.batches import Numbering, hashes
from ippc_ospi.simulator.compiler.graph import FALSE, ONE, STATE, ZERO, NotCompilable
from ippc_ospi.simulator.compiler.grounding import range_of_fluent
from ippc_ospi.simulator.compiler.operations import CHANCE_RANGE, DRAWS
from ippc_ospi.simulator.compiler.program import program_of
from ippc_ospi.simulator.ground_model import GroundModel

_FEWEST_VALUES = 8  # with fewer, the factored filter is exact too, and quicker
_MOST_ACTIONS, _MOST_ENTRIES = 512, 30_000_000


class ForwardFilter(Filter):
    """The exact belief of a flat POMDP, as a vector of probabilities."""

    name, is_exact = "the forward algorithm", True

    def __init__(self, world: Simulator, summary: Summary) -> None:
        """Raises `NotCompilable` unless the state and the observation are one enum each."""
        problem, model, dynamics = world.problem, world.ground, world.ground.dynamics
        layouts = problem.states, problem.observations
        if not dynamics or any(own.size != 1 or not own.value_counts[0] for own in layouts):
            raise NotCompilable("it is not flat")
        self._size, self._sights = (int(own.value_counts[0]) for own in layouts)
        listed = world.listed_actions(_MOST_ACTIONS)
        if self._size < _FEWEST_VALUES or dynamics.terminal != FALSE or listed is None:
            raise NotCompilable("it is small, may end early, or has many actions")
        self._graph, self._summary, self._actions = model.graph, summary, Numbering()
        self._state = model.graph.input("state", 0, range_of_fluent(problem.states.fluent_at(0)))
        self._actions.add(hashes(listed.actions + 0.0))
        self._joint = self._table(model, listed.actions)
        self.uncertain, self.needs_observation = np.zeros(1, np.int64), np.zeros(1, bool)
        self.cost = 2e-8 * self._size + 5e-9 * self._joint.nnz * self._size / self._joint.shape[0]

    def of_particles(self, particles: np.ndarray) -> np.ndarray:
        marginals = self._summary.of_particles(particles[:, :, None])
        return np.vstack([particles[:, :1], marginals, [[0.0]]])

    def update(
        self, states: np.ndarray, actions: np.ndarray, observations: np.ndarray
    ) -> np.ndarray:
        """After an observation that seemed impossible, only its likelihood counts."""
        beliefs, sights = states[1:-1], observations[0].astype(np.int64)
        blocks = self._actions.find(hashes(actions + 0.0)).clip(min=0) * self._sights + sights
        found = self._weighted(beliefs, blocks)
        if (is_lost := ~found.any(axis=0)).any():
            found[:, is_lost] = self._weighted(np.ones_like(beliefs[:, is_lost]), blocks[is_lost])
            found[:, ~found.any(axis=0)] = 1
        return np.vstack([states[:1], found / found.sum(axis=0), observations])

    def draw(self, states: np.ndarray, keys: np.ndarray) -> np.ndarray:
        masses, draws = states[1:-1].cumsum(axis=0), (noise.derive(keys, 0, 1) + 0.5) / 2**32
        return np.asarray((masses < draws * masses[-1]).sum(axis=0)[None], float)

    def possibly(self, condition: int) -> int:
        g, cone = self._graph, self._graph.cone([condition], STATE)
        if not cone:
            return condition
        cases = (
            g.and_(
                g.apply("lt", ZERO, g.input("state", 1 + value, CHANCE_RANGE)),
                g.substituted({self._state: g.constant(value)}, cone)[condition],
            )
            for value in range(self._size)
        )
        return g.or_(*cases)

    def _weighted(self, beliefs: np.ndarray, blocks: np.ndarray) -> np.ndarray:
        size, count = beliefs.shape
        places = (blocks[:, None] * size + np.arange(size)).ravel()
        entries = beliefs.T.ravel(), places, np.arange(count + 1) * size
        rows = sparse.csr_array(entries, shape=(count, self._joint.shape[0]))
        return np.ascontiguousarray((rows @ self._joint).toarray().T)

    def _table(self, model: GroundModel, actions: np.ndarray) -> sparse.csr_array:
        """(actions * observations * states, next states)"""
        g, size, count, dynamics = model.graph, self._size, actions.shape[1], model.dynamics
        assert dynamics
        (successor,), (observation,) = dynamics.successor, dynamics.observation
        inputs = [
            self._state,
            *(g.input("action", row, g[ZERO].range) for row in model.coding.layout_rows.tolist()),
        ]
        pairs = np.vstack([np.tile(np.arange(size), count), actions.repeat(size, axis=1)])
        moves = program_of(g, inputs, _chances(model, successor, size))(pairs)[1]
        targets, sources = np.nonzero(moves)
        if len(targets) * self._sights > _MOST_ENTRIES:
            raise NotCompilable("its tables are too large")
        given = [successor] * (successor != self._state)
        looking = program_of(g, inputs + given, _chances(model, observation, self._sights, *given))
        joint = looking(np.vstack([pairs[:, sources], targets]))[1] * moves[targets, sources]
        sights, places = np.nonzero(joint)
        moved, before = np.divmod(sources[places], size)
        cells = (moved * self._sights + sights) * size + before, targets[places]
        return sparse.csr_array((joint[sights, places], cells), (count * self._sights * size, size))


def _chances(model: GroundModel, node: int, count: int, given: int | None = None) -> list[int]:
    """A node for the chance of each value, if any draw in the node `given` is known."""
    g = model.graph

    def are_known(nodes: list[int]) -> bool:
        """Draws that are read other than through the given node are not."""
        seen, pending = set[int](), list(nodes)
        while pending:
            if (own := pending.pop()) not in seen and own != given:
                seen.add(own)
                pending += g[own].operands
        return not any(g[n].operation in DRAWS for n in seen)

    if are_known([node]):
        return [g.apply("eq", node, g.constant(value)) for value in range(count)]
    if (weights := model.distributions.categoricals.get(node)) and are_known(list(weights)):
        total = g.add(*weights)
        return [g.apply("div", weight, total) for weight in weights]
    if g[node].operation == "bernoulli" and are_known(list(g[node].operands)):
        return [g.apply("sub", ONE, g[node].operands[0]), g[node].operands[0]]
    if g[node].operation == "select" and are_known([g[node].operands[0]]):
        condition, *sides = g[node].operands
        then, otherwise = (_chances(model, side, count, given) for side in sides)
        return [g.select(condition, *pair) for pair in zip(then, otherwise, strict=True)]
    raise NotCompilable("its draws are not tables")
