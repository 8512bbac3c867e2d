"""What is kept of a policy's rounds, in memory that does not grow with their number."""

import math
from collections.abc import Iterable

import numpy as np

from ippc_ospi.estimates import Estimate
from ippc_ospi.policies.rollouts import Step
from ippc_ospi.simulator import Simulator, noise
from ippc_ospi.simulator.analysis.reward_terms import RewardTerms

_SAMPLE = 100_000  # the first so many returns give the quantiles
_BAND_ROUNDS = 2048


class RunningMean:
    """Chan, Golub and LeVeque's update of a mean and a variance, a batch at a time."""

    def __init__(self) -> None:
        self._count, self._mean, self._squares = 0, 0.0, 0.0

    def add(self, samples: np.ndarray) -> None:
        if count := len(samples):
            shift, total = samples.mean() - self._mean, self._count + count
            self._squares += count * (samples.var() + shift**2 * self._count / total)
            self._count, self._mean = total, self._mean + shift * count / total

    @property
    def estimate(self) -> Estimate:
        count = self._count
        error = math.sqrt(self._squares / (count - 1) / count) if count > 1 else math.nan
        return Estimate(float(self._mean) if count else math.nan, error, count)


class Tally:
    """Running totals over one policy's rounds."""

    def __init__(self, simulator: Simulator, terms: RewardTerms | None, banded: list[int]) -> None:
        """`banded` are rows of the state followed by the action, whose courses are kept."""
        self._simulator, self._terms, self._banded = simulator, terms, banded
        self.returns, self.rounds, self.failures = RunningMean(), 0, 0
        self.sample = np.empty(0)
        self.term_sums = np.zeros(len(terms.names) if terms else 0)
        self.action_sums = np.zeros(simulator.problem.actions.size)
        self.courses: list[list[np.ndarray]] = []  # by step: batches of (banded, rounds)

    def add(self, steps: Iterable[Step], keys: np.ndarray) -> np.ndarray:
        """A batch of rounds. Returns their returns, which are not finite where they failed."""
        problem, totals = self._simulator.problem, np.zeros(len(keys))
        is_enum = problem.actions.per_row([f.kind == "enum" for f in problem.actions.fluents]) > 0
        for t, step in enumerate(steps):
            states, weight = step.states[: problem.states.size], problem.discount**t
            actions = self._simulator.coding.to_vectors(step.actions)
            totals[step.playing] += weight * step.outcome.rewards
            totals[step.stuck] = -np.inf
            changes = (actions[is_enum] != problem.actions.defaults[is_enum, None]).sum(axis=1)
            sums = actions.sum(axis=1)
            sums[is_enum] = changes
            self.action_sums += sums
            if self._terms:
                found = self._terms(states, actions, noise.derive(keys[step.playing], t, 1))
                self.term_sums += weight * found.sum(axis=1)
            if self._banded and self.rounds < _BAND_ROUNDS:
                self.courses += [[]] * (t == len(self.courses))
                self.courses[t].append(np.vstack([states, actions])[self._banded])
        finished = totals[np.isfinite(totals)]
        self.returns.add(finished)
        self.rounds, self.failures = (
            self.rounds + len(keys),
            self.failures + len(keys) - len(finished),
        )
        if len(self.sample) < _SAMPLE:
            self.sample = np.append(self.sample, finished)
        return totals

    @property
    def reward(self) -> Estimate:
        """Not known if any round failed: the others alone would flatter the policy."""
        return Estimate(math.nan, math.nan, self.rounds) if self.failures else self.returns.estimate
