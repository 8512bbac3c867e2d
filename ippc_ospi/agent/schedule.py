"""When a session learns, and for how long."""

from dataclasses import dataclass

from ippc_ospi.agent.clock import STEPS_TO_MEASURE, Clock
from ippc_ospi.deadline import Deadline

SHARE_WITHOUT_SEARCH = 0.85  # of the spare time, if there is no search or it does not pay

_FIRST_PHASE = 0.12  # of the clock
_REVIEW_ROUNDS = (1, 3, 7)  # after which the learning budget is reviewed
_WORTH_EXTENDING = 1.15  # learning goes on if its budget turns out so much larger
_WORTH_RESUMING = 4.0  # a cached policy is trained further if this clock affords so much more


@dataclass(frozen=True)
class Phase:
    """One stretch of learning: the budget of all phases so far, and when to pause."""

    budget: float  # seconds of learning in all, earlier phases included
    deadline: Deadline
    is_last: bool = True  # as far as is known


@dataclass
class TrainingSchedule:
    """What a step costs on a server is unknown until a few have been played, and it can be most
    of the clock. So a first phase of learning comes before the first step, and the rest follows
    as soon as that cost is measured. If the policy cannot take over in mid-round, the first phase
    takes all the time that is safe, and the others fall between rounds while there are any.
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
        if not clock.is_measured and clock.steps_played + clock.steps_left > STEPS_TO_MEASURE:
            return self._first_phase(spent)
        if is_mid_round and not self.can_take_over:
            return None

        # A server is slowest while it warms up, so the budget is reviewed between early rounds.
        later = [n for n in _REVIEW_ROUNDS if clock.rounds_played < n <= clock.rounds / 2]
        self._next_round, self.is_over = min(later, default=0), not later
        gets_more = self.share > 0 and not (search_pays and clock.carries_over)
        share = max(self.share, SHARE_WITHOUT_SEARCH) if gets_more else self.share
        budget = min(share * (clock.spare + spent), spent + clock.most_at_once)
        least = _WORTH_RESUMING * (self.cached_seconds or 0)
        if budget <= (_WORTH_EXTENDING * spent if self._is_complete else max(least, spent)):
            return None
        self._is_complete = True
        return Phase(budget, clock.allowing(budget - spent))

    def _first_phase(self, spent: float) -> Phase | None:
        if self._has_begun or self.cached_seconds is not None:
            return None
        clock, self._has_begun = self.clock, True
        budget = self.share * (clock.spare + spent)
        seconds = min(_FIRST_PHASE * clock.time_allowed, budget) if self.can_take_over else budget
        deadline = clock.allowing(seconds - spent)
        return Phase(budget, deadline, is_last=False) if deadline.seconds_left > 0 else None
