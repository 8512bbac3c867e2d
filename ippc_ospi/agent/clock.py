"""The session's clock, and the one place that divides it.

Every round is played if a steady referee needs up to 70% of the clock, and also if it slows down at
any moment to a pace at which the whole session would need 25%. Shares are taken of the time that is
likely to be `spare`, but nothing is begun that does not fit in the time that is `safe` even then.
"""

import math
import time
from collections import deque

from ippc_ospi.deadline import NEVER, Deadline

_MARGIN_SECONDS, _MARGIN_SHARE = 0.25, 0.015  # left unspent at the end, even with no jitter
_MARGIN_DELAYS, _MOST_JITTER_SHARE = 3, 0.1  # on top: so many of the longest delay, up to a share
_OVERHEAD_CUSHION = 1.2
_RECENT_STEPS = 200
STEPS_TO_MEASURE = 5  # before the overhead is known

# Shares of the clock that are kept for the referee: before its first answer, and from then on.
_STEADY_SHARE, _SLOWDOWN_SHARE = 0.7, 0.25
_OWN_SECONDS, _MOST_OWN_SHARE = 5e-4, 0.05  # beside those, for a step of ours with no search
_UNTIMED_OWN_SHARE = 0.13

# Shares of the spare time.
_COMPILING_SHARE, _LEAST_COMPILING_SECONDS = 0.3, 0.25
_BELIEF_SHARE = 0.3
_SELECTION_SHARE = 0.08  # for comparing policies, each time
_GRACE_SHARE = 0.1  # by which unfinished work may overrun before it is given up
_PLAN_SHARES = (0.1, 0.3)  # for a whole round's plan: before the overhead is known, and after

_MOST_AT_ONCE = 0.85  # of the safe time; the rest is that work's grace
_DECISIONS_IN_HAND = 32  # their time stays safe, since an audit takes many decisions' share at once
_MIN_BOOST, _MAX_BOOST = 0.3, 5.0
_MIN_DECISION_SECONDS = 5e-4
_SET_UP_MARGIN_SECONDS, _SET_UP_MARGIN_SHARE = 0.5, 0.03


class Clock:
    """Overhead is all the time that is not thinking: the server, the network, parsing."""

    carries_over = True  # whether the time that learning leaves goes to the search
    _most_a_decision = 1.0  # seconds

    def __init__(self, started: float, time_allowed: float, rounds: int, horizon: int) -> None:
        """`started` is on `time.perf_counter`."""
        self.time_allowed, self.horizon, self.rounds = time_allowed, horizon, rounds
        self.steps_left, self.steps_played, self.rounds_played = rounds * horizon, 0, 0
        self._deadline = started + time_allowed
        self._overheads: deque[float] = deque(maxlen=_RECENT_STEPS)
        self._delays: deque[float] = deque(maxlen=_RECENT_STEPS)  # of steps, past their share
        self._margin = _MARGIN_SECONDS + _MARGIN_SHARE * time_allowed
        self._jitter = 0.0
        self._last_step: float | None = None
        self._offered = self._used = self._saved = 0.0

    @property
    def time_left(self) -> float:
        return self._deadline - time.perf_counter()

    @property
    def is_measured(self) -> bool:
        """Whether the overhead is known well enough to spend the time for learning."""
        return self.steps_played >= STEPS_TO_MEASURE

    @property
    def spare(self) -> float:
        """What is left after the overhead of every step still to play."""
        overhead = sum(self._overheads) / max(len(self._overheads), 1)
        return self._left_after(_OVERHEAD_CUSHION * overhead)

    @property
    def safe(self) -> float:
        """What is left even if the referee is as slow from now on as it may be."""
        a_step = self.time_allowed / (self.rounds * self.horizon)
        if not self._overheads:  # nor is it known what a step of ours takes
            return self._left_after((_STEADY_SHARE + _UNTIMED_OWN_SHARE) * a_step)
        own = min(_OWN_SECONDS, _MOST_OWN_SHARE * a_step)
        return min(self._left_after(_SLOWDOWN_SHARE * a_step + own), self.spare)

    @property
    def most_at_once(self) -> float:
        """The seconds that one piece of work may be given."""
        return _MOST_AT_ONCE * self.safe

    def synchronise(self, time_left: float) -> None:
        """Take the server's word for it."""
        self._deadline = time.perf_counter() + time_left

    def begin_round(self, rounds_left: int) -> None:
        """`rounds_left` includes this one."""
        self.steps_left, self.rounds_played = rounds_left * self.horizon, self.rounds - rounds_left

    def end_step(
        self, offered: float, searching: float, learning: float, lateness: float = 0.0
    ) -> None:
        """`lateness` is how long the search ran past its deadline."""
        now = time.perf_counter()
        if self._last_step is not None:
            self._overheads.append(max(now - self._last_step - searching - learning, 0))
            self._delays.append(self._overheads[-1] + lateness)
            most = _MOST_JITTER_SHARE * self.time_allowed
            self._jitter = min(_MARGIN_DELAYS * max(self._delays), most)
        self._last_step, self.steps_left = now, max(self.steps_left - 1, 0)
        self.steps_played += 1
        memory = 1 - 1 / (4 * self.horizon)
        self._offered = memory * self._offered + offered
        self._used = memory * self._used + searching

    def affords(self, seconds: float) -> bool:
        """Whether work that cannot be cut short may be begun."""
        return seconds <= min(self.spare / 2, self.safe)

    def affords_each_step(self, seconds: float) -> bool:
        """Whether a policy that takes so long may play, in the time that would go to search."""
        return seconds * self.steps_left <= self.spare / 2

    def for_compiling(self) -> Deadline:
        seconds = min(_COMPILING_SHARE * self.spare, max(self.safe, _LEAST_COMPILING_SECONDS))
        return NEVER.within(seconds, grace=0)

    def for_compiling_again(self) -> Deadline:
        """Without a compiled simulator, there is little else to spend the time on."""
        return NEVER.within(min(self.spare / 2, self.most_at_once), grace=0)

    def for_selection(self) -> Deadline:
        return self.allowing(_SELECTION_SHARE * self.spare)

    def for_fixed_work(self) -> Deadline:
        """A fixed amount of work is given up only to save the session, so that runs repeat."""
        seconds = self.spare * (1 - _GRACE_SHARE)
        return Deadline(limit=time.perf_counter() + seconds) if seconds else self.allowing(0)

    def for_a_plan(self) -> Deadline:
        """What is gained at the start of a round is gained in every later round too."""
        return self.allowing(_PLAN_SHARES[self.steps_played >= STEPS_TO_MEASURE] * self.spare)

    def for_a_decision(self, least_seconds: float) -> Deadline:
        """If a step's share is less than any search takes, steps save up for one."""
        seconds, least = self.seconds_a_step(), max(least_seconds, _MIN_DECISION_SECONDS)
        if seconds >= least:
            return self.allowing(seconds)
        self._saved += self.spare / max(self.steps_left, 1)
        if self._saved < least or not self.affords(2 * least):
            return self.allowing(0)
        self._saved = 0.0
        return self.allowing(least)

    def allowing(self, seconds: float) -> Deadline:
        seconds = min(seconds, self.most_at_once)
        return NEVER.within(seconds, grace=min(_GRACE_SHARE * self.spare, self.safe - seconds))

    def for_a_worker(self) -> float:
        """The seconds to wait for one that may have hung."""
        return self.safe / 3 + _MARGIN_SECONDS / 2

    def seconds_an_observation(self) -> float:
        """None at all once the overhead, of which it is a part, would eat into the margin."""
        if self._overheads and not self._left_after(sum(self._overheads) / len(self._overheads)):
            return 0.0
        return _BELIEF_SHARE * max(self.time_left, 0) / max(self.steps_left, 1)

    def seconds_a_step(self) -> float:
        """What a decision may take. Forced and easy moves leave more for the others, and
        checks that follow the deadline leave less."""
        boost = min(max(self._offered / self._used, _MIN_BOOST), _MAX_BOOST) if self._used else 1.0
        share = boost * self.spare / max(self.steps_left, 1)
        in_hand = min(max(self.steps_left / max(boost, 1), 2), _DECISIONS_IN_HAND)
        return min(share, self.safe / in_hand, self._most_a_decision)

    def _left_after(self, seconds_a_step: float) -> float:
        margin = self._margin + self._jitter
        return max(self.time_left - seconds_a_step * self.steps_left - margin, 0)


class Timers(Clock):
    """The rules since IPPC 2023: one timer for setting up, and then one for each round.

    A round is a session of its own, so its timer is kept whether or not the referee's time counts.
    """

    carries_over = False
    _most_a_decision = math.inf

    def __init__(
        self, started: float, setup_seconds: float, round_seconds: float, horizon: int
    ) -> None:
        super().__init__(started, setup_seconds, 1, horizon)
        self.round_seconds, self._is_setting_up = round_seconds, True
        self._margin = _SET_UP_MARGIN_SECONDS + _SET_UP_MARGIN_SHARE * setup_seconds

    @property
    def is_measured(self) -> bool:
        return True

    @property
    def safe(self) -> float:
        return self.spare if self._is_setting_up else super().safe

    def begin_round(self, rounds_left: int) -> None:
        self._is_setting_up, self._last_step = False, None
        self.time_allowed, self.steps_left = self.round_seconds, self.horizon
        self._margin = _MARGIN_SECONDS + _MARGIN_SHARE * self.round_seconds
        self.synchronise(self.round_seconds)

    def for_starting_workers(self) -> float:
        """The seconds after which one is not worth the wait."""
        return self.spare / 2 + _MARGIN_SECONDS

    def affords_each_step(self, seconds: float) -> bool:
        return seconds * self.horizon <= self.round_seconds / 2

    def seconds_a_step(self) -> float:
        if self._is_setting_up:  # for rehearsing the search
            return (1 - _SLOWDOWN_SHARE) * self.round_seconds / self.horizon
        return super().seconds_a_step()
