"""The session's clock, and the one place that divides it."""

import time
from collections import deque
from dataclasses import dataclass

from ippc_ospi.deadline import NEVER, Deadline

_MARGIN_SECONDS, _MARGIN_SHARE = 0.25, 0.015  # left unspent at the end
_OVERHEAD_CUSHION = 1.2
_RECENT_STEPS = 200
_STEPS_TO_MEASURE = 5  # before the overhead is known

# Shares of the spare time.
_COMPILING_SHARE = 0.3
_SOLVING_SHARE = 0.25  # of the clock, less what compiling took
_BELIEF_SHARE = 0.3  # of all the time left
_SELECTION_SHARE = 0.08  # for comparing policies, each time
_GRACE_SHARE = 0.1  # by which unfinished work may overrun before it is given up
_PLAN_SHARES = (0.1, 0.3)  # for a whole round's plan: before the overhead is known, and after
SHARE_WITHOUT_SEARCH = 0.85  # for learning, if there is no search or it does not pay

_MAX_BOOST = 5.0
_MAX_DECISION_SECONDS = 1.0
_MIN_DECISION_SECONDS = 5e-4

_FIRST_PHASE = 0.12  # of the clock
_REVIEW_ROUNDS = (1, 3, 7)  # after which the learning budget is reviewed
_SLOW_STEP_SECONDS = 0.03  # what a first phase that must last a round leaves to the server
_WORTH_EXTENDING = 1.3  # learning goes on if its budget turns out so much larger
_WORTH_RESUMING = 4.0  # a cached policy is trained further if this clock affords so much more


class Clock:
    """Overhead is all the time that is not thinking: the server, the network, parsing."""

    def __init__(self, started: float, time_allowed: float, rounds: int, horizon: int) -> None:
        """`started` is on `time.monotonic`."""
        self.time_allowed, self.horizon, self.rounds = time_allowed, horizon, rounds
        self.steps_left, self.steps_played, self.rounds_played = rounds * horizon, 0, 0
        self._deadline = started + time_allowed
        self._overheads: deque[float] = deque(maxlen=_RECENT_STEPS)
        self._last_step: float | None = None
        self._offered = self._used = self._saved = 0.0

    @property
    def time_left(self) -> float:
        return self._deadline - time.monotonic()

    @property
    def spare(self) -> float:
        """What is left after the overhead of every step still to play."""
        overhead = sum(self._overheads) / max(len(self._overheads), 1)
        reserve = _OVERHEAD_CUSHION * overhead * self.steps_left
        margin = _MARGIN_SECONDS + _MARGIN_SHARE * self.time_allowed
        return max(self.time_left - reserve - margin, 0)

    def synchronise(self, time_left: float) -> None:
        """Take the server's word for it."""
        self._deadline = time.monotonic() + time_left

    def begin_round(self, rounds_left: int) -> None:
        """`rounds_left` includes this one."""
        self.steps_left, self.rounds_played = rounds_left * self.horizon, self.rounds - rounds_left

    def end_step(self, offered: float, searching: float, learning: float) -> None:
        now = time.monotonic()
        if self._last_step is not None:
            self._overheads.append(max(now - self._last_step - searching - learning, 0))
        self._last_step, self.steps_left = now, max(self.steps_left - 1, 0)
        self.steps_played += 1
        memory = 1 - 1 / (4 * self.horizon)
        self._offered = memory * self._offered + offered
        self._used = memory * self._used + searching

    def affords(self, seconds: float) -> bool:
        """Whether work that cannot be cut short may be begun."""
        return seconds <= self.spare / 2

    def for_compiling(self) -> Deadline:
        return NEVER.within(_COMPILING_SHARE * self.spare, grace=0)

    def for_solving(self) -> float:
        """Seconds, which come out of the first phase of learning and may exceed it."""
        return max(_SOLVING_SHARE * self.time_allowed - (self.time_allowed - self.time_left), 0)

    def for_selection(self) -> Deadline:
        return self.allowing(_SELECTION_SHARE * self.spare)

    def for_fixed_work(self) -> Deadline:
        """A fixed amount of work is given up only to save the session, so that runs repeat."""
        seconds = self.spare * (1 - _GRACE_SHARE)
        return Deadline(limit=time.monotonic() + seconds) if seconds else self.allowing(0)

    def for_a_plan(self) -> Deadline:
        """What is gained at the start of a round is gained in every later round too."""
        return self.allowing(_PLAN_SHARES[self.steps_played >= _STEPS_TO_MEASURE] * self.spare)

    def for_a_decision(self, least_seconds: float) -> Deadline:
        """If a step's share is less than any search takes, steps save up for one."""
        seconds, least = self.seconds_a_step(), max(least_seconds, _MIN_DECISION_SECONDS)
        if seconds >= least:
            return self.allowing(seconds)
        self._saved += self.spare / max(self.steps_left, 1)
        if self._saved < least or not self.affords(least):
            return self.allowing(0)
        self._saved = 0.0
        return self.allowing(least)

    def allowing(self, seconds: float) -> Deadline:
        return NEVER.within(seconds, grace=_GRACE_SHARE * self.spare)

    def seconds_an_observation(self) -> float:
        return _BELIEF_SHARE * max(self.time_left, 0) / max(self.steps_left, 1)

    def seconds_a_step(self) -> float:
        """What a decision may take. Forced and easy moves leave more for the others."""
        boost = min(self._offered / self._used, _MAX_BOOST) if self._used else 1.0
        spare = self.spare
        share = max(boost, 1) * spare / max(self.steps_left, 1)
        return min(share, spare / 2, _MAX_DECISION_SECONDS)


@dataclass(frozen=True)
class Phase:
    budget: float  # seconds of learning in all, earlier phases included
    deadline: Deadline
    is_last: bool = True  # as far as is known


@dataclass
class TrainingSchedule:
    """What a step costs on a server is unknown until a few have been played, and it can be most
    of the clock. So a first phase of learning comes before the first step, and the rest follows
    as soon as that cost is measured. If the policy cannot take over in mid-round, the first phase
    is longer and the others fall between rounds.
    """

    clock: Clock
    share: float  # of the spare time
    is_fixed: bool  # the amount of learning is, so there is a single phase
    can_take_over: bool
    cached_seconds: float | None  # the training that a cached policy has had
    is_over: bool = False
    _next_round: int = 0  # at whose start the budget is next reviewed
    _is_complete: bool = False
    _has_begun: bool = False

    def due(self, spent: float, is_mid_round: bool, search_pays: bool = True) -> Phase | None:
        clock = self.clock
        if self.is_over or clock.rounds_played < self._next_round:
            return None
        if self.is_fixed:
            self.is_over = True
            return Phase(self.share * clock.spare, clock.for_fixed_work())
        if clock.steps_played < _STEPS_TO_MEASURE < clock.steps_played + clock.steps_left:
            return self._first_phase(spent)
        if is_mid_round and not self.can_take_over:
            return None

        # A server is slowest while it warms up, so the budget is reviewed between early rounds.
        later = [n for n in _REVIEW_ROUNDS if clock.rounds_played < n <= clock.rounds / 2]
        self._next_round, self.is_over = min(later, default=0), not later
        gets_more = self.share > 0 and not search_pays
        share = max(self.share, SHARE_WITHOUT_SEARCH) if gets_more else self.share
        budget, least = share * (clock.spare + spent), _WORTH_RESUMING * (self.cached_seconds or 0)
        if budget < (_WORTH_EXTENDING * spent if self._is_complete else least):
            return None
        self._is_complete = True
        return Phase(budget, clock.allowing(budget - spent))

    def _first_phase(self, spent: float) -> Phase | None:
        if self._has_begun or self.cached_seconds is not None:
            return None
        clock, self._has_begun = self.clock, True
        budget, seconds = self.share * clock.spare, _FIRST_PHASE * clock.time_allowed
        if not self.can_take_over:
            seconds = max(seconds, budget - self.share * _SLOW_STEP_SECONDS * clock.steps_left)
        seconds = min(seconds, budget) - spent
        return Phase(budget, clock.allowing(seconds), is_last=False) if seconds > 0 else None
