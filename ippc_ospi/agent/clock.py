"""The session's clock, and the one place that divides it between learning and search."""

import math
import time
from collections import deque
from dataclasses import dataclass

_MARGIN_SECONDS, _MARGIN_SHARE = 0.25, 0.015  # left unspent at the end
_OVERHEAD_CUSHION = 1.2
_RECENT_STEPS = 200
_MAX_BOOST = 5.0
_MAX_DECISION_SECONDS = 1.0

SHARE_WITHOUT_SEARCH = 0.8  # of the spare time goes to learning
_FIRST_PHASE = 0.12  # of the clock
_STEPS_TO_MEASURE = 5
_SLOW_STEP_SECONDS = 0.03  # what a first phase that must last a round leaves to the server
_WORTH_EXTENDING = 1.3  # learning goes on if its budget turns out so much larger
_WORTH_RESUMING = 4.0  # a cached policy is trained further if this clock affords so much more


class Clock:
    """Overhead is all the time that is not thinking: the server, the network, parsing."""

    def __init__(self, started: float, time_allowed: float, rounds: int, horizon: int) -> None:
        """`started` is on `time.monotonic`."""
        self.time_allowed, self.horizon, self.steps_left = time_allowed, horizon, rounds * horizon
        self.steps_played = 0
        self._deadline = started + time_allowed
        self._overheads: deque[float] = deque(maxlen=_RECENT_STEPS)
        self._last_step: float | None = None
        self._offered = self._used = 0.0

    @property
    def time_left(self) -> float:
        return self._deadline - time.monotonic()

    @property
    def spare(self) -> float:
        """What is left after the overhead of every step still to play."""
        overhead = sum(self._overheads) / max(len(self._overheads), 1)
        reserve = _OVERHEAD_CUSHION * overhead * self.steps_left
        return self.time_left - reserve - _MARGIN_SECONDS - _MARGIN_SHARE * self.time_allowed

    def affords(self, seconds: float) -> bool:
        """Whether work that cannot be cut short may be begun."""
        return seconds <= self.spare / 2

    def synchronise(self, time_left: float) -> None:
        """Take the server's word for it."""
        self._deadline = time.monotonic() + time_left

    def begin_round(self, rounds_left: int) -> None:
        """`rounds_left` includes this one."""
        self.steps_left = rounds_left * self.horizon

    def seconds_a_step(self) -> float:
        """What a decision may take. Forced and easy moves leave more for the others."""
        spare = max(self.spare, 0)
        boost = min(self._offered / self._used, _MAX_BOOST) if self._used else 1.0
        return min(
            max(boost, 1) * spare / max(self.steps_left, 1), spare / 2, _MAX_DECISION_SECONDS
        )

    def end_step(self, offered: float, searching: float, learning: float) -> None:
        now = time.monotonic()
        if self._last_step is not None:
            self._overheads.append(max(now - self._last_step - searching - learning, 0))
        self._last_step, self.steps_left = now, self.steps_left - 1
        self.steps_played += 1
        memory = 1 - 1 / (4 * self.horizon)
        self._offered = memory * self._offered + offered
        self._used = memory * self._used + searching


@dataclass(frozen=True)
class Phase:
    budget: float  # seconds of learning in all, earlier phases included
    pause_after: float = math.inf  # seconds; finite if the rest is left to a later phase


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
    next_review: float = 0  # in steps played
    _is_complete: bool = False

    def due(self, spent: float, is_mid_round: bool) -> Phase | None:
        clock = self.clock
        if clock.steps_played < self.next_review or (is_mid_round and not self.can_take_over):
            return None
        budget = self.share * (max(clock.spare, 0) + spent)
        if self.is_fixed:
            self.next_review = math.inf
            return Phase(budget)
        if not clock.steps_played and clock.steps_left > _STEPS_TO_MEASURE:
            self.next_review, first = _STEPS_TO_MEASURE, _FIRST_PHASE * clock.time_allowed
            if not self.can_take_over:
                first = max(first, budget - self.share * _SLOW_STEP_SECONDS * clock.steps_left)
            return Phase(budget, first) if self.cached_seconds is None else None

        # A server is slowest while it warms up, so the budget is reviewed between early rounds.
        rounds = clock.steps_played // clock.horizon
        self.next_review = clock.horizon * (2 * rounds + 1) if rounds < 3 else math.inf
        least = _WORTH_RESUMING * (self.cached_seconds or 0)
        if budget < (_WORTH_EXTENDING * spent if self._is_complete else least):
            return None
        self._is_complete = True
        return Phase(budget)
