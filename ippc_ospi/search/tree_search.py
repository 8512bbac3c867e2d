"""Decisions by FSSS: the paper's own, on one tree, and a race on many."""

import contextlib
import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ippc_ospi.choice.batched import Choices
from ippc_ospi.deadline import NEVER, Deadline, OutOfTime
from ippc_ospi.search import Search
from ippc_ospi.search.decision import Decision, PairedRace, decide_plainly
from ippc_ospi.search.fsss import FSSS
from ippc_ospi.search.settings import DEFAULT_SAMPLES
from ippc_ospi.search.tree import Tree
from ippc_ospi.simulator import Proposals
from ippc_ospi.simulator.batches import best_of_each, distinct, hashes
from ippc_ospi.simulator.noise import random_keys


class Rivals(Protocol):
    """Further discrepancies at the root, which keep a choice function consistent and monotonic."""

    def __call__(
        self, state: np.ndarray, steps_to_go: int, deadline: Deadline, samples: int | None, /
    ) -> np.ndarray:
        """(action rows, n) legal actions. The decision has `samples` or, if None, the deadline."""


class TreeSearch(Search):
    """Decides among the root actions that the choice function allows."""

    def __init__(self, tree: Tree, rng: np.random.Generator) -> None:
        self.tree, self.rng = tree, rng

    def begin_round(self, seconds_a_step: float | None = None) -> None:
        self.tree.fit(seconds_a_step, seconds_a_step)

    def least_seconds(self, steps_to_go: int) -> float:
        return min(self.tree.limits.horizon, steps_to_go) * self.tree.seconds_a_wave()

    @np.errstate(over="ignore", invalid="ignore")  # a bad real action can blow a state up
    def decide(
        self, state: np.ndarray, steps_to_go: int, deadline: Deadline = NEVER
    ) -> Decision | None:
        if deadline.has_passed():
            return None
        fsss = self.tree.at(steps_to_go, deadline)
        roots = self.tree.roots(fsss, state, steps_to_go)
        if len(roots.owners) == 1:
            return Decision.settled(roots.actions, "there is no other action to consider")
        with contextlib.suppress(OutOfTime):
            return self._compare(fsss, state, steps_to_go, roots) if len(roots.owners) else None
        return None

    @abstractmethod
    def _compare(
        self, fsss: FSSS, state: np.ndarray, steps_to_go: int, roots: Choices
    ) -> Decision: ...


class PlainSearch(TreeSearch):
    """The paper's rule: the action with the highest value in one tree."""

    def decide_all(self, states: np.ndarray, steps_to_go: int) -> list[np.ndarray | None]:
        """All the trees are searched in one batch."""
        fsss, count = self.tree.at(steps_to_go, NEVER), states.shape[1]
        times = np.full(count, steps_to_go)
        roots = fsss.choose(states, times, 0, np.zeros(count, int))
        values = fsss(states, times, random_keys(self.rng, count), roots)
        best = best_of_each(roots.owners, values.lower)
        return Proposals(roots.actions[:, best], roots.owners[best], 0 * best).by_state(count)

    def _compare(self, fsss: FSSS, state: np.ndarray, steps_to_go: int, roots: Choices) -> Decision:
        return decide_plainly(fsss, state[:, :1], steps_to_go, roots, self.rng)


class PairedSearch(TreeSearch):
    """Leaves the policy only for an action that beats it on many paired trees."""

    def __init__(
        self, tree: Tree, race: PairedRace, rivals: Sequence[Rivals], rng: np.random.Generator
    ) -> None:
        super().__init__(tree, rng)
        self._race, self._rivals = race, rivals

    def begin_round(self, seconds_a_step: float | None = None) -> None:
        core_seconds = seconds_a_step and self._race.workers.cores * seconds_a_step
        self.tree.fit(core_seconds, seconds_a_step)

    def least_seconds(self, steps_to_go: int) -> float:
        a_step = self._race.quickest_step if self._race.quickest_step < math.inf else 0.0
        return min(self.tree.limits.horizon, steps_to_go) * self.tree.seconds_a_wave(a_step)

    def _compare(self, fsss: FSSS, state: np.ndarray, steps_to_go: int, roots: Choices) -> Decision:
        deadline, margin = fsss.deadline, self.tree.margin(steps_to_go)
        samples = self.tree.settings.samples
        if not samples and deadline.at == math.inf:
            samples = DEFAULT_SAMPLES
        for rivals in self._rivals:
            roots = _joined(roots, rivals(state, steps_to_go, deadline, samples))
        return self._race(fsss, state, steps_to_go, roots, self.rng, deadline, samples, margin)


def _joined(roots: Choices, more: np.ndarray) -> Choices:
    actions = np.hstack([roots.actions, more])
    new = distinct(np.empty(0, np.uint64), hashes(actions))[1]
    like = np.minimum(new, len(roots.owners) - 1)  # the last is a discrepancy, as these are
    return Choices(actions[:, new], roots.owners[like], roots.histories[like])
