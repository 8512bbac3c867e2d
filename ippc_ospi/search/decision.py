"""From sampled action values to the one action that is played."""

import dataclasses
import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri

from ippc_ospi.choice.batched import Choices
from ippc_ospi.deadline import NEVER, Deadline
from ippc_ospi.estimates import Estimate
from ippc_ospi.search.fsss import FSSS, RootValues
from ippc_ospi.simulator.batches import best_of_each, columns
from ippc_ospi.simulator.noise import random_keys
from ippc_ospi.workers import ALONE, Workers

WAVE_SECONDS = 2e-4  # what a wave costs however small it is

_SCREENING_SHARE = 0.55  # of the budget goes to finding a challenger, the rest to testing it
_PASSES = 6  # roughly, in a decision
_MAX_BATCH = 3072  # root samples in a batch: more would leave the cache
_MIN_TREES = 8  # a variance from fewer means little
_CLEARLY = 3.0  # standard errors


@dataclass(frozen=True)
class Decision:
    """One column or entry for each action considered. The first is the policy's."""

    actions: np.ndarray  # (action rows, considered)
    chosen: int
    reason: str
    lower: np.ndarray  # bounds on the sampled value; equal unless the action was pruned
    upper: np.ndarray
    errors: np.ndarray  # standard error of the gain over the policy's action; not finite if unknown
    trees: np.ndarray  # how many each was searched in
    transitions: int
    seconds: float = math.inf  # that it took, if it had a clock
    later: np.ndarray | None = None  # (steps, action rows) if the search has planned further
    confirmed: float | None = None  # its gain, if rollouts of its own have borne that out
    gains: Mapping[int, Estimate] = field(default_factory=dict)  # by action row, if explained
    is_settled: bool = False  # no other action can be better

    @property
    def action(self) -> np.ndarray:
        return self.actions[:, self.chosen]

    @property
    def plan(self) -> np.ndarray:
        """(steps, action rows)"""
        return self.action[None] if self.later is None else np.vstack([self.action, self.later])

    @property
    def headroom(self) -> float:
        """The most by which another of the actions may beat the chosen one, with 95% confidence
        for all of them together. It is infinite if the samples cannot tell."""
        others = np.delete(np.arange(len(self.trees)), self.chosen)
        if self.is_settled or not len(others):
            return 0.0 if self.is_settled else math.inf
        margins = -ndtri(0.05 / len(others)) * np.hypot(self.errors, self.errors[self.chosen])
        most = (self.lower + margins)[others].max() - self.lower[self.chosen]
        return math.inf if math.isnan(most) else max(float(most), 0.0)

    @classmethod
    def settled(cls, action: np.ndarray, reason: str) -> "Decision":
        return dataclasses.replace(cls.unsearched(action, reason), is_settled=True)

    @classmethod
    def unsearched(cls, actions: np.ndarray, reason: str) -> "Decision":
        unknown = np.full(actions.shape[1], np.nan)
        return cls(actions, 0, reason, unknown, unknown, unknown, np.zeros(len(unknown), int), 0)

    @classmethod
    def exact(cls, actions: np.ndarray, values: np.ndarray) -> "Decision":
        """Values that one rollout each has proved. No action is chosen yet."""
        unknown, trees = np.full(len(values), np.nan), np.ones(len(values), int)
        return cls(actions, 0, "", values, values, unknown, trees, 0)

    def choosing(self, action: np.ndarray, reason: str) -> "Decision":
        """The same with another action chosen, which is added if it was not considered."""
        if len(matches := np.flatnonzero((self.actions == action[:, None]).all(axis=0))):
            return dataclasses.replace(self, chosen=int(matches[0]), reason=reason)
        lower, upper, errors = (np.append(a, np.nan) for a in (self.lower, self.upper, self.errors))
        actions, trees = np.column_stack([self.actions, action]), np.append(self.trees, 0)
        return Decision(actions, len(self.trees), reason, lower, upper, errors, trees, 0)


def decide_plainly(
    search: FSSS, state: np.ndarray, steps_to_go: int, roots: Choices, rng: np.random.Generator
) -> Decision:
    """The paper's rule: one tree, and its best root action."""
    values = search(state, np.array([steps_to_go]), random_keys(rng, 1), roots)
    chosen = int(best_of_each(roots.owners, values.lower)[0])
    why = "it has the highest value in the tree"
    unknown, trees = np.full(len(roots.owners), np.nan), np.ones(len(roots.owners), int)
    return Decision(
        roots.actions, chosen, why, values.lower, values.upper, unknown, trees, values.transitions
    )


class PairedRace:
    """Leave the policy only when the evidence supports it.

    Many small trees are searched, and within each the root actions share their noise, so their
    differences are far less noisy than their values. The actions first race, and laggards
    drop out. The winner's lead is inflated by its having won, so it must then beat the policy's
    action again, on fresh trees, by `confidence` standard errors.
    """

    def __init__(self, confidence: float, is_deterministic: bool, workers: Workers = ALONE) -> None:
        self.confidence, self.is_deterministic, self.workers = confidence, is_deterministic, workers
        self.seconds_a_step = math.inf  # for one sample and one level of a tree; measured
        self.quickest_step = math.inf  # the least of those, less what the waves cost

    @np.errstate(over="ignore", invalid="ignore")  # a bad real action can blow a state up
    def __call__(
        self,
        search: FSSS,
        state: np.ndarray,
        steps_to_go: int,
        roots: Choices,
        rng: np.random.Generator,
        deadline: Deadline = NEVER,
        samples: int | None = None,
        margin: float = 0.0,
    ) -> Decision:
        """Spend `samples` (one is a root action in one tree) or, without that, the time left.

        A gain counts only as far as it exceeds `margin`.
        """
        race = _Race(self, search, state, steps_to_go, roots, rng, deadline.seconds_left, samples)
        if self.is_deterministic:
            race.sample(race.everyone, trees=1)
            best = max(race.everyone.tolist(), key=lambda action: race.gain(action)[0])
            if best and race.gain(best)[0] <= margin:
                return race.decision(0, "no action gains more than the leaf values may be wrong by")
            return race.decision(best, "nothing is random, and it has the highest value")

        challenger = race.screen()
        if challenger is None:
            return race.decision(0, "every other action is clearly worse")
        gain, error = race.confirm(challenger)
        evidence = f"on fresh samples, action {challenger} gains {gain:.4g} ± {error:.2g}"
        if gain > margin + self.confidence * error:
            return race.decision(challenger, evidence)
        return race.decision(0, f"{evidence}, which does not justify leaving the policy")


class _Race:
    def __init__(
        self, rule: PairedRace, search: FSSS, state: np.ndarray, steps_to_go: int, roots: Choices,
        rng: np.random.Generator, seconds: float, samples: int | None,
    ) -> None:  # fmt: skip
        self.rule, self.search, self.roots, self.rng = rule, search, roots, rng
        self.state, self.steps_to_go = state, steps_to_go
        self.seconds, self.samples = seconds, samples
        self.everyone = np.arange(len(roots.owners))
        # By action, then tree. An action that drops out has the first trees only.
        self.values = [np.empty(0) for _ in self.everyone]
        self.start, self.used, self.transitions = time.perf_counter(), 0, 0
        self.levels = min(search.choose.horizon, steps_to_go)

    def progress(self) -> float:
        if self.samples:
            return self.used / self.samples
        return (time.perf_counter() - self.start) / self.seconds if self.seconds > 0 else 1.0

    def screen(self) -> int | None:
        """The most promising rival of the policy's action, unless all are clearly worse."""
        rivals = self.everyone[1:]
        while len(rivals) > 1 and (not self.used or self.progress() < _SCREENING_SHARE):
            self.sample(np.append(0, rivals))
            gains, errors = np.array([self.gain(rival) for rival in rivals]).T
            order = np.argsort(-gains, kind="stable")
            still_to_screen = max(1 - self.progress() / _SCREENING_SHARE, 0)
            places = 1 + math.ceil(len(self.everyone) * still_to_screen**2)
            rivals = rivals[order][(gains > -_CLEARLY * errors)[order]][:places]
        return int(rivals[0]) if len(rivals) else None

    def confirm(self, challenger: int) -> tuple[float, float]:
        """The challenger's gain and its standard error. Only a clear loss ends the test early:
        a rare disaster takes many samples to show."""
        first, gain, error = len(self.values[0]), 0.0, math.inf
        while self.progress() < 1 - 0.5 / _PASSES and gain > -_CLEARLY * error:
            self.sample(np.array([0, challenger]))
            gain, error = self.gain(challenger, first)
        return gain, error

    def sample(self, actions: np.ndarray, trees: int | None = None) -> None:
        """One pass: search `actions` in a batch of new trees."""
        rule, start = self.rule, time.perf_counter()
        budget = self.samples or self.seconds / (rule.seconds_a_step * self.levels)
        size, cores = budget / _PASSES, rule.workers.cores
        if not self.samples:  # a fixed amount is divided in the same way, whatever the cores
            size = min(size, _MAX_BATCH * cores**2)
            if self.seconds > 0:  # a smaller pass would take nearly as long
                size = max(size, cores * WAVE_SECONDS / self.search.simulator.step_cost)
        trees = trees or max(math.ceil(size / len(actions)), 2)
        shares = np.array_split(random_keys(self.rng, trees), min(cores, trees))
        roots = columns(self.roots.actions, actions), self.roots.histories[actions]
        jobs = [(self.search, self.state, self.steps_to_go, *roots, keys) for keys in shares]
        parts = [part for batches in rule.workers.map(_search_trees, jobs) for part in batches]
        found = np.hstack([part.lower.reshape(len(actions), -1) for part in parts])
        for action, values in zip(actions, found, strict=True):
            self.values[action] = np.append(self.values[action], values)
        self.used += trees * len(actions)
        self.transitions += sum(part.transitions for part in parts)
        a_wave, samples = (time.perf_counter() - start) / self.levels, trees * len(actions)
        rule.seconds_a_step = max(a_wave, WAVE_SECONDS / 100) / samples  # the clock may not tick
        rule.quickest_step = min(rule.quickest_step, max(a_wave - WAVE_SECONDS, 0) / samples)

    def gain(self, action: int, first_tree: int = 0) -> tuple[float, float]:
        """The mean gain over the policy's action, and its standard error, never quite zero."""
        values = self.values[action]
        gains = values[first_tree:] - self.values[0][first_tree : len(values)]
        if not len(gains) or not math.isfinite(mean := float(gains.mean())):
            return -math.inf, math.inf
        if len(gains) < _MIN_TREES:
            return mean, math.inf
        return mean, float(gains.std()) / math.sqrt(len(gains) - 1) + 1e-9

    def decision(self, chosen: int, reason: str) -> Decision:
        gains, errors = np.array([self.gain(action) for action in self.everyone.tolist()]).T
        trees = np.array([len(values) for values in self.values])
        values = gains + (self.values[0].mean() if trees[0] else np.nan)
        return Decision(
            self.roots.actions, chosen, reason, values, values, errors, trees, self.transitions
        )


@np.errstate(over="ignore", invalid="ignore")
def _search_trees(
    search: FSSS, particles: np.ndarray, steps_to_go: int, actions: np.ndarray,
    histories: np.ndarray, all_keys: np.ndarray,
) -> list[RootValues]:  # fmt: skip
    """One tree for each key, all with these root actions. The result is by batch of trees."""
    results, count = [], len(histories)
    batches = min(math.ceil(len(all_keys) * count / _MAX_BATCH - 0.1), len(all_keys))
    for keys in np.array_split(all_keys, max(batches, 1)):
        picks, owners = np.divmod(np.arange(count * len(keys)), len(keys))
        roots = Choices(columns(actions, picks), owners, histories[picks])
        states = columns(particles, keys % particles.shape[1])  # each tree has its own
        times = np.full(len(keys), steps_to_go)
        results.append(search(states, times, keys, roots, settle_all=True))
    return results
