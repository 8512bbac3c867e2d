"""Where a session's policy comes from: a file, the cache, or learning on the clock."""

import dataclasses
from collections.abc import Callable

from ippc_ospi.agent.base_policy import BasePolicy, at_hand, selected
from ippc_ospi.agent.clock import STEPS_TO_MEASURE, Clock
from ippc_ospi.agent.config import Options
from ippc_ospi.agent.listener import Listener
from ippc_ospi.agent.schedule import SHARE_WITHOUT_SEARCH, Phase, TrainingSchedule
from ippc_ospi.agent.warm_start import WarmStart
from ippc_ospi.deadline import NEVER, Deadline
from ippc_ospi.errors import InputError
from ippc_ospi.exact.claims import Bound
from ippc_ospi.learning.context import CannotLearn
from ippc_ospi.learning.learner import Learner
from ippc_ospi.learning.log import LogEntry
from ippc_ospi.policies.cache import remember
from ippc_ospi.policies.trained import TrainedPolicy
from ippc_ospi.simulator import Simulator
from ippc_ospi.workers import Workers

_BASELINE_SHARE = 0.3  # of a phase, at most, for those that were too slow to compare until then
_CACHING_SECONDS = 5.0  # to compare a policy with the cached one, after a session


class Training:
    """A session's learning, in phases between its steps."""

    def __init__(
        self, simulator: Simulator, options: Options, clock: Clock, listener: Listener,
        stop: Deadline, workers: Workers,
    ) -> None:  # fmt: skip
        """`stop` raises if there is no point in going on."""
        self.simulator, self.clock, self.listener, self._stop = simulator, clock, listener, stop
        self.settings = settings = options.config.learning
        self._kept = 0.0  # the seconds of learning that are cached
        self.trained, self.source = at_hand(
            simulator,
            options.policy,
            settings,
            listener.notice,
            options.fresh,
            clock.for_selection(),
        )
        if self.trained and not options.policy:
            listener.notice(f"using the {self.source} policy; --fresh learns a new one")
        cached_seconds = self.trained.seconds if self.trained else None
        self._warm_start = WarmStart(simulator, options, clock, listener.notice)
        if not self.trained and (warm := self._warm_start.policy()):
            self.trained, self.source = warm, "cached"
            listener.notice("starting from what other instances have taught; --fresh ignores that")
        self._learner = Learner(simulator, settings, options.seed, self.trained, workers)
        self._schedule = TrainingSchedule(
            clock,
            share=settings.share if options.agent == "search" else SHARE_WITHOUT_SEARCH,
            is_fixed=bool(settings.iterations),
            can_take_over=self._learner.can_take_over,
            cached_seconds=cached_seconds,
        )
        if self.trained and (self.source != "cached" or settings.iterations):
            self._schedule.is_over = True
        self._may_solve, self._needs_function = not options.policy, bool(options.own_choice)

    @property
    def bound(self) -> Bound | None:
        """On the reward of any policy."""
        return self._learner.bound

    @property
    def is_over(self) -> bool:
        return self._schedule.is_over

    @property
    def is_provisional(self) -> bool:
        """Whether learning goes on within a few steps, and its result then takes over."""
        is_untimed = not self.clock.is_measured and self.clock.horizon > STEPS_TO_MEASURE
        is_learning = self.source == "learned" and not self.is_over
        return is_untimed and is_learning and self._schedule.can_take_over

    @property
    def log(self) -> list[LogEntry]:
        return self._learner.log

    def advance(self, is_mid_round: bool, search_pays: bool) -> bool:
        """Learn whatever is due now. Returns whether the policy changed."""
        earlier = self.trained
        if self._may_solve:
            self._may_solve = False
            self._solve()
        if self._learner.is_finished:
            return self.trained is not earlier
        if self.clock.rounds == 1 and self.trained and self.trained.policy.can_take_over:
            self._schedule.can_take_over |= self.clock.steps_played > 0  # no later round could gain
        if phase := self._schedule.due(self._learner.seconds, is_mid_round, search_pays):
            if self.source == "cached" and self._schedule.cached_seconds is not None:
                self.listener.notice("the cached policy had little time, so it is trained further")
            self._learn(phase)
        return self.trained is not earlier

    def base_policy(self, notify: Callable[[str], None]) -> BasePolicy:
        clock, is_fixed = self.clock, self._schedule.is_fixed
        deadline = clock.for_fixed_work() if is_fixed else clock.for_selection()
        terms = notify, deadline, clock.affords_each_step, self.is_provisional
        base = selected(self._learner, self.source, *terms, self._needs_function)
        self.trained = self._learner.best
        return base

    def close(self) -> None:
        """Keep what was learned, even if the session ended in the middle of it."""
        learner = self._learner
        is_new = self.source == "learned" and learner.seconds > self._kept
        if is_new and (learner.updates or learner.is_finished) and self.settings.network == "auto":
            self._kept = learner.seconds
            if trained := learner.result(calibrate=False):
                self._cache(trained)

    def teach_domain(self) -> None:
        """After a session that has learned something."""
        if self._kept and self._learner.best:
            self._warm_start.teach(self._learner.best)

    def _cache(self, trained: TrainedPolicy) -> None:
        deadline = self.clock.for_selection() if self.clock.steps_left else _off_the_clock()
        try:
            remember(trained, self.simulator, deadline)
        except InputError as error:
            self.listener.notice(f"the policy was not cached: {error}")

    def _solve(self) -> None:
        learner, clock = self._learner, self.clock
        earlier = learner.best
        try:
            learner.solve(clock.safe, clock.for_fixed_work())
        except Exception as error:
            self.listener.notice(f"solving failed ({error!r}); playing on without that")
        if learner.best is not earlier:
            self.trained, self.source = learner.result(calibrate=False), "learned"
        if learner.is_finished:
            self.listener.learning(1.0, learner.estimate)

    def _learn(self, phase: Phase) -> None:
        learner, is_last, self.source = self._learner, phase.is_last, "learned"
        deadline = dataclasses.replace(phase.deadline, poll=self._poll)
        try:
            if is_last and self.settings.network == "auto" and not self._schedule.is_fixed:
                own = deadline.within(_BASELINE_SHARE * deadline.seconds_left)
                learner.compare_baselines(own, self.clock.affords_each_step)
            learner.run(phase.budget, deadline)
            is_fixed, clock = self._schedule.is_fixed, self.clock
            limit = clock.for_fixed_work() if is_fixed else clock.allowing(clock.safe)
            self.trained = learner.result(deadline=limit)
        except _Stopped as stop:
            raise stop.__cause__ or stop from None
        except InputError:
            raise
        except Exception as error:
            if isinstance(error, CannotLearn) and not is_last:
                return  # a later phase may have the time
            cause = error if isinstance(error, CannotLearn) else f"learning failed ({error!r})"
            self.trained, is_last = learner.result(calibrate=False), True
            self._schedule.is_over = True
            remedy = "with the best policy so far" if self.trained else "without a learned policy"
            self.listener.notice(f"{cause}; playing on {remedy}")
        if is_last:
            self.listener.learning(1.0, learner.estimate)
            self.close()

    def _poll(self) -> None:
        self.listener.learning(self._learner.progress, self._learner.estimate)
        try:
            self._stop.poll()
        except Exception as error:
            raise _Stopped from error


def _off_the_clock() -> Deadline:
    return NEVER.within(_CACHING_SECONDS, grace=0)


class _Stopped(BaseException):
    """Carries a failure of `stop` past the handler for failures of learning itself."""
