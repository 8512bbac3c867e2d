"""A session chooses K, D and the horizon: each round goes to one of several searches.

One step's advantage says little about a search that looks beyond it, but a round's advantages add
up to its gain. So this is a bandit over rounds, by upper confidence bounds. An arm is first tried
when one of its neighbours has a fair part of the best gain.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ippc_ospi.deadline import NEVER, Deadline, OutOfTime
from ippc_ospi.search import Search
from ippc_ospi.search.audit import Audit
from ippc_ospi.search.checks import Audited
from ippc_ospi.search.decision import Decision

_LEAST_SPREAD = 0.4  # between rounds, as a share of the best gain, until several have shown it
_ROUNDS_FOR_SPREAD = 3
_PROMISING = 0.3  # of the best gain; a first round, spent in earning trust, often has no more
_ROUNDS_FOR_A_TRIAL = 3  # itself included: a later one could not repay its cost


@dataclass(eq=False)
class Arm:
    search: Audited
    audit: Audit
    is_open: bool = False  # to a trial
    neighbours: list["Arm"] = field(default_factory=list)
    gains: list[float] = field(default_factory=list)  # one a round

    @property
    def mean(self) -> float:
        """The first round is spent in earning trust, so later ones say more."""
        return float(np.mean(self.gains[1:] or self.gains or 0))

    def upper_bound(self, best_mean: float) -> float:
        rounds = len(self.gains)
        spread = max(math.sqrt(self.audit.variance / rounds), float(np.std(self.gains)))
        if rounds < _ROUNDS_FOR_SPREAD:
            spread = max(spread, _LEAST_SPREAD * best_mean)
        return self.mean + spread / math.sqrt(rounds)


class Bandit(Search):
    """The first arm is the default. It takes over from any that proves hopeless in mid-round."""

    def __init__(self, arms: Sequence[Arm], horizon: int, rounds_left: Callable[[], float]) -> None:
        self.arms, self._horizon, self._rounds_left = arms, horizon, rounds_left
        self._has_begun = False
        self._playing, self._seconds_a_step = arms[0], math.inf
        # Of the stint that is being played.
        self._decisions, self._first_step, self._last_step, self._total = 0, horizon, horizon, 0.0

    def begin_round(self, seconds_a_step: float | None = None) -> None:
        self._seconds_a_step = math.inf if seconds_a_step is None else seconds_a_step
        self._last_step = 0
        for arm in self.arms:
            arm.search.begin_round(seconds_a_step)

    def least_seconds(self, steps_to_go: int) -> float:
        return self._playing.search.least_seconds(steps_to_go)

    def pays(self, rounds_played: int) -> bool:
        return any(arm.search.pays(rounds_played) for arm in self.arms)

    def decide(
        self, state: np.ndarray, steps_to_go: int, deadline: Deadline = NEVER
    ) -> Decision | None:
        if not self._has_begun:
            return self._first_decision(state, steps_to_go, deadline)
        # Not every caller says when a round begins.
        is_new_round = steps_to_go > self._last_step or self._decisions >= self._horizon
        if self._decisions and (is_new_round or self._is_hopeless()):
            with contextlib.suppress(OutOfTime):
                self._end_stint(deadline)
                self._playing = self._choice() if is_new_round else self.arms[0]
        if not self._decisions:
            self._first_step, self._total = steps_to_go, self._playing.audit.total
        self._decisions, self._last_step = self._decisions + 1, steps_to_go
        return self._playing.search.decide(state, steps_to_go, deadline)

    def explain(self, state: np.ndarray, steps_to_go: int) -> Decision | None:
        """Its audits do not count, since it is not played."""
        if any(arm.gains for arm in self.arms[1:]):
            return self._leader().search.inner.decide(state, steps_to_go)
        return self._most_promising(state, steps_to_go, NEVER)[1]

    def decide_all(self, states: np.ndarray, steps_to_go: int) -> list[np.ndarray | None]:
        """Rounds that are played side by side cannot learn from one another."""
        return self.arms[0].search.decide_all(states, steps_to_go)

    def _first_decision(
        self, state: np.ndarray, steps_to_go: int, deadline: Deadline
    ) -> Decision | None:
        self._has_begun, self._decisions = True, 1
        self._first_step = self._last_step = steps_to_go
        self._playing, decision = self._most_promising(state, steps_to_go, deadline)
        if decision and decision.chosen:
            self._playing.audit.record(decision, state, steps_to_go)
        return decision

    def _most_promising(
        self, state: np.ndarray, steps_to_go: int, deadline: Deadline
    ) -> tuple[Arm, Decision | None]:
        """With no round to go by, the arm whose departure rollouts have confirmed to gain most."""
        arms, found = [arm for arm in self._affordable() if arm.is_open], {}
        for done, arm in enumerate(arms):
            own = deadline.within(deadline.seconds_left / (len(arms) - done))
            found[arm] = arm.search.inner.decide(state, steps_to_go, own)
        return max(found.items(), key=lambda pair: (pair[1] and pair[1].confirmed) or 0)

    def _is_hopeless(self) -> bool:
        audit = self._playing.audit
        return self._playing is not self.arms[0] and audit.is_misled and audit.total <= 0

    def _end_stint(self, deadline: Deadline) -> None:
        arm = self._playing
        arm.audit.settle(deadline)
        if self._first_step > self._horizon / 2:  # less says little about a round
            arm.gains.append((arm.audit.total - self._total) * self._horizon / self._first_step)
        self._decisions = 0

    def _leader(self) -> Arm:
        return max(self.arms, key=lambda arm: arm.mean)

    def _choice(self) -> Arm:
        arms = self._affordable()
        best, untried = self._leader().mean, [arm for arm in arms if not arm.gains]
        tried = [arm for arm in arms if arm.gains and (arm.mean > 0 or arm is arms[0])]
        tried.sort(key=lambda arm: -arm.upper_bound(best))
        trials = [arm for arm in untried if arm.is_open]
        for arm in tried:
            if arm.mean > _PROMISING * best > 0:
                trials += [neighbour for neighbour in arm.neighbours if neighbour in untried]
        if trials and self._rounds_left() >= _ROUNDS_FOR_A_TRIAL:
            return trials[0]
        return tried[0] if tried else arms[0]

    def _affordable(self) -> list[Arm]:
        first, *others = self.arms
        seconds, horizon = self._seconds_a_step, self._horizon
        return [first, *(arm for arm in others if arm.search.least_seconds(horizon) <= seconds)]
