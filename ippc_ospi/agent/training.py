"""Where a session's policy comes from: a file, the cache, or learning on the clock."""

import dataclasses

from ippc_ospi.agent.clock import SHARE_WITHOUT_SEARCH, Clock, Phase, TrainingSchedule
from ippc_ospi.agent.config import Options
from ippc_ospi.agent.listener import Listener
from ippc_ospi.deadline import Deadline
from ippc_ospi.errors import InputError
from ippc_ospi.learning.context import CannotLearn
from ippc_ospi.learning.log import LogEntry
from ippc_ospi.learning.portfolio import Learner
from ippc_ospi.policies.cache import find_policy, remember
from ippc_ospi.policies.files import is_for_game, load_policy, read_header
from ippc_ospi.policies.neural import TrainedPolicy
from ippc_ospi.simulator import Simulator
from ippc_ospi.workers import Workers


class Training:
    def __init__(
        self, simulator: Simulator, options: Options, clock: Clock, listener: Listener,
        stop: Deadline, workers: Workers,
    ) -> None:  # fmt: skip
        """`stop` raises if there is no point in going on."""
        self.simulator, self.clock, self.listener, self._stop = simulator, clock, listener, stop
        self.settings = settings = options.config.learning
        self.trained: TrainedPolicy | None = None
        self.source, self._updates_kept = "learned", 0
        if options.policy:
            self.trained, self.source = load_policy(options.policy, simulator), "file"
            if not is_for_game(read_header(options.policy), simulator):
                listener.notice("this policy was trained for the other referee, whose game differs")
        elif found := not options.fresh and find_policy(
            simulator, settings.network, listener.notice, clock.for_selection()
        ):
            self.trained, self.source = found
            listener.notice(f"using the {self.source} policy; --fresh learns a new one")
        self._learner = Learner(simulator, settings, options.seed, self.trained, workers)
        self._schedule = TrainingSchedule(
            clock,
            share=settings.share if options.agent == "search" else SHARE_WITHOUT_SEARCH,
            is_fixed=bool(settings.iterations),
            can_take_over=self._learner.can_take_over,
            cached_seconds=self.trained.seconds if self.trained else None,
        )
        if self.trained and (self.source != "cached" or settings.iterations):
            self._schedule.is_over = True

    @property
    def log(self) -> list[LogEntry]:
        return self._learner.log

    def advance(self, is_mid_round: bool, search_pays: bool) -> bool:
        """Learn whatever is due now. Returns whether the policy changed."""
        if phase := self._schedule.due(self._learner.seconds, is_mid_round, search_pays):
            if self.source == "cached":
                self.listener.notice("the cached policy had little time, so it is trained further")
            self._learn(phase)
        return phase is not None

    def close(self) -> None:
        """Keep what was learned, even if the session ended in the middle of it."""
        if self._learner.updates > self._updates_kept and self.settings.network == "auto":
            self._updates_kept = self._learner.updates
            try:
                if trained := self._learner.result(calibrate=False):
                    remember(trained, self.simulator, self.clock.for_selection())
            except InputError as error:
                self.listener.notice(f"the policy was not cached: {error}")

    def _learn(self, phase: Phase) -> None:
        learner, is_last, self.source = self._learner, phase.is_last, "learned"
        deadline = dataclasses.replace(phase.deadline, poll=self._poll)
        try:
            learner.run(phase.budget, deadline)
            self.trained = learner.result(deadline=self.clock.for_fixed_work())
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


class _Stopped(BaseException):
    """Carries a failure of `stop` past the handler for failures of learning itself."""
