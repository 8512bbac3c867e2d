"""The best that a planner who knows a round's noise can earn, net of a penalty; or more."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ippc_ospi.bounds.penalties import GradientPenalty
from ippc_ospi.deadline import Deadline
from ippc_ospi.exact import TooLarge
from ippc_ospi.policies import Policy
from ippc_ospi.policies.innovations import Values, innovations
from ippc_ospi.programmes.programme import Form
from ippc_ospi.programmes.unrolling import Unroller, visited
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.batches import best_of_each, columns, distinct, hashes
from ippc_ospi.simulator.noise import derive, random_keys

_MOST_ENTRIES = 30_000_000  # in the states and actions of one step of all paths
_MOST_SAMPLES = 2**21  # numbers in one batch of steps
_MOST_NUMBERS = 4_000_000  # nodes times steps times paths, in one batch of programmes
_MOST_PATHS = 256

# From a `weight` and `integer_seconds`, a solver for the path at each place of some keys.
Prepared = Callable[[float, float], Callable[[int], float]]


class InnerSolver(Protocol):
    """Bounds the deterministic problem that is left when a round's noise is known."""

    @property
    def name(self) -> str: ...

    def __call__(
        self, keys: np.ndarray, rng: np.random.Generator, deadline: Deadline
    ) -> Iterator[float]:
        """For the path of each key in turn. It may stop early."""


@dataclass(frozen=True)
class DynamicProgramming:
    """Exact, with the whole penalty, where few states can be reached on one path."""

    simulator: Simulator
    values: Values | None
    draws: int  # for the mean of each step
    paths: int = _MOST_PATHS  # at once

    @property
    def name(self) -> str:
        return _described("dynamic", self.values is not None)

    def __call__(
        self, keys: np.ndarray, rng: np.random.Generator, deadline: Deadline
    ) -> Iterator[float]:
        simulator, problem, keys = self.simulator, self.simulator.problem, keys[: self.paths]
        if (space := simulator.legal_actions).available is None:
            raise TooLarge("its actions are too many to list")
        paths, states = np.arange(len(keys)), simulator.starts(len(keys))
        earned, best = np.zeros(len(keys)), np.full(len(keys), -np.inf)
        width = len(space.available) * (len(states) + len(simulator.coding.layout_rows) + 4)
        for step in range(problem.horizon):
            scores = np.zeros((simulator.coding.score_count, len(paths)), np.float32)
            moves = space.propose(states, scores, len(space.available))
            stuck = np.delete(np.arange(len(paths)), moves.owners)
            np.maximum.at(best, paths[stuck], earned[stuck])
            paths, states = paths[moves.owners], columns(states, moves.owners)
            fresh = random_keys(rng, self.draws * len(keys)).reshape(-1, len(keys))
            noise = np.vstack([derive(keys, step, 1), fresh])
            outcome = simulator.step(states, moves.actions, noise[0, paths])
            luck = self._luck(states, moves.actions, problem.horizon - step, noise, paths, deadline)
            earned = earned[moves.owners] + problem.discount**step * (outcome.rewards - luck)
            np.maximum.at(best, paths[outcome.terminal], earned[outcome.terminal])
            going = np.flatnonzero(~outcome.terminal)
            kinds = distinct(np.empty(0, np.uint64), hashes(outcome.states, paths)[going])[0]
            kept = going[best_of_each(kinds, earned[going])]
            paths, states, earned = paths[kept], columns(outcome.states, kept), earned[kept]
            if len(kept) * width > _MOST_ENTRIES:
                raise TooLarge("too many states can be reached on one path of its noise")
            if not len(kept):
                break
        np.maximum.at(best, paths, earned)
        yield from best.tolist()

    def _luck(
        self, states: np.ndarray, actions: np.ndarray, steps_to_go: int, noise: np.ndarray,
        paths: np.ndarray, deadline: Deadline,
    ) -> np.ndarray:  # fmt: skip
        luck, size = np.zeros(len(paths)), _MOST_SAMPLES // (len(noise) * max(len(states), 1)) + 1
        for first in range(0, len(paths), size):
            deadline.enforce()
            if self.values:
                own = slice(first, first + size)
                terms = states[:, own], actions[:, own], np.full(len(paths[own]), steps_to_go)
                luck[own] = innovations(self.simulator, self.values, *terms, noise[:, paths[own]])
        return luck * (1 + 1 / max(self.draws, 1))  # the mean had included the first


@dataclass(frozen=True)
class LinearProgramming:
    """An inner solver that relaxes each round to a linear or mixed-integer programme."""

    unroller: Unroller
    policy: Policy  # near whose path the penalty is fitted
    penalty: GradientPenalty | None
    draws: int
    weight: float = 1.0  # of the penalty
    integer_seconds: float = 0.0  # that a path's branch and bound may take

    @property
    def name(self) -> str:
        kind = "integer" if self.integer_seconds else "linear"
        return _described(kind, self.penalty is not None)

    def __call__(
        self, keys: np.ndarray, rng: np.random.Generator, deadline: Deadline
    ) -> Iterator[float]:
        size = self.unroller.size * self.unroller.simulator.problem.horizon
        keys = keys[: int(np.clip(_MOST_NUMBERS // max(size, 1), 1, _MOST_PATHS))]
        solve = self.prepared(keys, rng, deadline)(self.weight, self.integer_seconds)
        for path in range(len(keys)):
            yield solve(path)

    def prepared(self, keys: np.ndarray, rng: np.random.Generator, deadline: Deadline) -> Prepared:
        simulator = self.unroller.simulator
        problem, visits = simulator.problem, visited(simulator, self.policy, keys, deadline)
        unrolled, terms = self.unroller(visits, deadline), []
        for step, visit in enumerate(visits):
            if self.penalty is None:
                break
            deadline.enforce()
            found = self.penalty(visit, problem.horizon - step, self.draws, rng)
            playing = unrolled.is_playing[step]
            factor = -(problem.discount**step)
            terms.append(playing.times(factor * found.luck))
            for form, slope, origin in zip(unrolled.watched[step], *found[1:], strict=True):
                terms.append((form - playing.times(origin)).times(factor * slope))
        charge = Form.sum(terms)

        def solver(weight: float, integer_seconds: float) -> Callable[[int], float]:
            maximise = unrolled.programme.maximiser(unrolled.reward + charge.times(weight))

            def solve(path: int) -> float:
                found = maximise(path, deadline.limit - time.perf_counter())
                if integer_seconds and unrolled.may_keep_integers:
                    found = min(found, maximise(path, integer_seconds, keeps_integers=True))
                return found

            return solve

        return solver


def _described(kind: str, is_charged: bool) -> str:
    return f"with {kind} programming and {'a' if is_charged else 'no'} penalty"
