"""What a player knows in the round that it is playing."""

import time
from collections import deque
from collections.abc import Callable, Iterator

import numpy as np

from ippc_ospi.belief.regularisation import Regularisation
from ippc_ospi.belief.rejection import check_observations_recur, matching_successors
from ippc_ospi.belief.resampling import POSSIBLE
from ippc_ospi.belief.simulator import BeliefSimulator
from ippc_ospi.problem import Layout
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.ground_model import NO_TIME
from ippc_ospi.simulator.noise import random_keys

NO_SURE_ACTION = "no action is legal in every state that the belief allows; playing the safest"

_FEWEST_PARTICLES, _MOST_PARTICLES = 16, 4096
_EXACT_DRAWS = 512
_SECONDS_A_STEP, _SECONDS_A_REJECTION_STEP = 1e-3, 0.025
_REJECTION_TRIES, _NARROWINGS = 16, 10
_FIXED_SECONDS = 2e-4  # what an update takes however few the particles are
_TIMED_STEPS = 3  # the quickest of them counts
_FEWEST_EFFECTIVE = 4  # particles, below which the user is told
_RETRIES = 4  # on fresh noise, before an observation counts as impossible
_WIDTHS = (1, 10, 100, 1000)  # by which numbers are scattered after one, attempt by attempt


class Tracker:
    """Where the state is observed, that is the last state."""

    def __init__(self, simulator: Simulator) -> None:
        self.simulator = simulator
        self.reset()

    def reset(self) -> None:
        """A round begins."""
        self.states = self.simulator.initial_state  # columns that differ only in hidden rows
        self.action: np.ndarray | None = None  # (action rows, 1) the last one that was played

    def observe(self, percept: np.ndarray) -> None:
        self.states = self.simulator.batch_of(percept)

    @property
    def particles(self) -> np.ndarray:
        """(state rows, n) states that may be the true one."""
        return self.states[: self.simulator.problem.states.size]

    def limit(self, seconds: float) -> None:
        """From now on, an observation should take no longer than this."""

    def allows(self, action: np.ndarray) -> bool:
        return not self.simulator.violations(self.states[:, :1], action)[0]

    def least_risky_action(self) -> np.ndarray | None:
        """Where none is sure to be legal, the one that is legal in most of the particles."""
        return None

    def describe(self) -> str | None:
        """The belief in words, if the state is hidden."""
        return None


class BlindTracker(Tracker):
    """For a player whose actions do not depend on what it sees."""

    def observe(self, percept: np.ndarray) -> None:
        pass


class BeliefTracker(Tracker):
    """A large particle filter gives the states that trees start from, with their correlations.

    The policy sees the simulator's own filter as it did in training, unless that is merely a
    smaller sample of the same belief.
    """

    simulator: BeliefSimulator

    def __init__(
        self, simulator: BeliefSimulator, rng: np.random.Generator, notify: Callable[[str], None]
    ) -> None:
        if simulator.world.ground.obstacle not in (None, NO_TIME):
            check_observations_recur(simulator.world, rng)
        self.count = int(np.clip(self._affordable(simulator), _FEWEST_PARTICLES, _MOST_PARTICLES))
        self.rng, self.notify, self._seconds = rng, notify, deque[float](maxlen=_TIMED_STEPS)
        self._has_warned = False
        super().__init__(simulator)

    def reset(self) -> None:
        super().reset()
        self.states = self.simulator.starts(self.count)
        self._regularisation = Regularisation(self.simulator.particle_update, self.rng)

    def observe(self, percept: np.ndarray) -> None:
        """Before the first action there is nothing to observe, and the state is known."""
        if self.action is None:
            return
        simulator, observation, start = self.simulator, percept[:, None], time.perf_counter()
        column = None
        # On the referee's slow simulator there may be no time for two filters.
        if simulator.particle_update.network or self.count >= _FEWEST_PARTICLES:
            column = simulator.filter.update(self.states[:, :1], self.action, observation)
        self._regularisation.note_step(self.particles, self.action)
        for _ in range(1 + _RETRIES):
            particles, unexplained = self._advanced(self.particles, observation)
            if not len(unexplained):
                break
        else:
            self.notify("an observation seemed impossible; the belief was changed to fit it")
            for scattered in self._scattered(unexplained):
                recovered, still_unexplained = self._advanced(scattered, observation)
                if not len(still_unexplained):
                    particles, column = recovered, None
                    break
        if column is None:
            column = simulator.filter.of_particles(particles)
            column[simulator.observation_rows] = observation
        column = simulator.filter.informed(column, particles)
        self.states, self.action = column.repeat(self.count, axis=1), None
        self.states[simulator.filter.uncertain] = particles[simulator.filter.uncertain]
        self._seconds.append(time.perf_counter() - start)

    def limit(self, seconds: float) -> None:
        fewest = max(int(_FIXED_SECONDS / self.simulator.particle_update.cost), 1)
        is_slow = len(self._seconds) == _TIMED_STEPS and min(self._seconds) > seconds
        if is_slow and self.count > fewest:
            self.notify("time is short, so the belief has fewer particles")
            self.count = max(int(self.count * seconds / min(self._seconds) / 2), fewest)
            self.states = self.states[:, : self.count].copy()
            self._seconds.clear()

    def allows(self, action: np.ndarray) -> bool:
        return super().allows(action) and not self._risk(action)

    def least_risky_action(self) -> np.ndarray | None:
        found = self.simulator.world.legal_actions.sample(self.particles[:, :32], self.rng)
        return min(found.actions.T[..., None], key=self._risk, default=None)

    def describe(self) -> str:
        return f"belief: {{{self.simulator.summary.describe(self._marginals())}}}"

    def _affordable(self, simulator: BeliefSimulator) -> float:
        update = simulator.particle_update
        return (_SECONDS_A_STEP if update.network else _SECONDS_A_REJECTION_STEP) / update.cost

    def _marginals(self) -> np.ndarray:
        return self.simulator.summary.of_particles(self.particles[:, :, None])[:, 0]

    def _risk(self, action: np.ndarray) -> float:
        broken = self.simulator.world.violations(self.particles, action.repeat(self.count, 1))
        return float((broken > 0).mean())

    def _advanced(
        self, particles: np.ndarray, observation: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The next particles, and the blocks whose evidence none of them explains."""
        assert self.action is not None
        update = self.simulator.particle_update
        if update.network is None:
            return self._by_rejection(particles, observation), np.empty(0, np.int64)
        finer: np.ndarray | None = self._regularisation.spread(particles)
        for _ in range(1 + _NARROWINGS):
            if finer is not None:
                successors, log_weights, effective = update(
                    finer[:, :, None], self.action, observation, random_keys(self.rng, 1)
                )
                finer = self._regularisation.narrowed(finer, log_weights[:, :, 0])
        blocks = update.parts.evidence_blocks
        misses = np.zeros((blocks.max(initial=-1) + 1, self.count), bool)
        for block, fits in zip(blocks, log_weights[:, :, 0] > POSSIBLE, strict=True):
            misses[block] |= ~fits
        has_collapsed = effective < min(_FEWEST_EFFECTIVE, self.count / _FEWEST_PARTICLES)
        unexplained = np.flatnonzero(misses.all(axis=1))
        if not len(unexplained) and has_collapsed:
            self._warn_of_collapse()
        return successors[:, :, 0], unexplained

    def _by_rejection(self, particles: np.ndarray, observation: np.ndarray) -> np.ndarray:
        """If no sample matches, the nearest ones stand in."""
        assert self.action is not None
        world, update, count = self.simulator.world, self.simulator.particle_update, self.count
        tries = _REJECTION_TRIES if count >= _FEWEST_PARTICLES else 0  # else the clock is short
        found = matching_successors(world, particles, self.action, observation, tries, self.rng)
        if tries and found.shape[1] < _FEWEST_EFFECTIVE:
            self._warn_of_collapse()
        if found.shape[1]:
            return found[:, np.resize(self.rng.permutation(found.shape[1]), count)]
        keys = random_keys(self.rng, 1)
        return update(particles[:, :, None], self.action, observation, keys).particles[:, :, 0]

    def _warn_of_collapse(self) -> None:
        if not self._has_warned:
            self._has_warned = True
            self.notify("very few particles fit an observation, so the belief may have lost track")

    def _scattered(self, blocks: np.ndarray) -> Iterator[np.ndarray]:
        """Particle reinvigoration: first in those blocks, and then in their whole components."""
        parts, layout = self.simulator.particle_update.parts, self.simulator.problem.states
        components = parts.evidence_components[np.isin(parts.evidence_blocks, blocks)]
        rows = np.flatnonzero(np.isin(parts.row_blocks, blocks))
        for width in _WIDTHS:
            yield _perturbed(self.particles, rows, layout, width, self.rng)
            rows = np.flatnonzero(np.isin(parts.row_components, components))


class ExactTracker(BeliefTracker):
    """The simulator's own filter is exact, so the states that trees start from come from it."""

    def observe(self, percept: np.ndarray) -> None:
        if self.action is None:
            return
        own = self.simulator.filter
        column = own.update(self.states[:, :1], self.action, percept[:, None])
        self.states, self.action = column.repeat(self.count, axis=1), None
        self.states[own.uncertain] = own.draw(self.states, random_keys(self.rng, self.count))

    def _affordable(self, simulator: BeliefSimulator) -> float:
        return _EXACT_DRAWS

    def _marginals(self) -> np.ndarray:
        return self.states[self.simulator.hidden_rows :, 0][: self.simulator.summary.marginals.size]


def _perturbed(
    particles: np.ndarray, rows: np.ndarray, layout: Layout, width: float, rng: np.random.Generator
) -> np.ndarray:
    """Some particles change in one of those rows, and some in all."""
    result, old, counts = particles.copy(), particles[rows], layout.value_counts[rows, None]
    moved = old + width * (1 + old.std(axis=1, keepdims=True)) * rng.normal(size=old.shape)
    is_real = layout.per_row([fluent.kind == "real" for fluent in layout.fluents])[rows, None]
    new = np.where(is_real, moved, moved.round())
    new = np.where(counts, rng.integers(counts.clip(1), size=old.shape), new)
    shares = np.geomspace(1 / (len(rows) + 1), 1, old.shape[1])
    result[rows] = np.where(rng.random(old.shape) < shares, new, old)
    return result


def track(simulator: Simulator, rng: np.random.Generator, notify: Callable[[str], None]) -> Tracker:
    if isinstance(simulator, BeliefSimulator):
        return (ExactTracker if simulator.filter.is_exact else BeliefTracker)(
            simulator, rng, notify
        )
    return Tracker(simulator)
