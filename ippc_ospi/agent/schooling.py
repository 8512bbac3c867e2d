"""Where a session's policy comes from, and how much of the clock goes to learning it.

What a step costs on this server is unknown until a few have been played, and it can be most
of the clock. So a first instalment of learning comes before the first step, and the rest
follows as soon as that cost is measured. A route cannot be joined halfway, so where one may be
learned the first instalment is larger, and the others fall between rounds.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from ippc_ospi.agent.clock import Clock
from ippc_ospi.agent.config import Config
from ippc_ospi.agent.listener import Listener
from ippc_ospi.errors import InputError
from ippc_ospi.learning.learner import Learner
from ippc_ospi.learning.models import TrainedPolicy
from ippc_ospi.learning.policy_files import load_policy
from ippc_ospi.learning.preparation import CannotLearn
from ippc_ospi.learning.store import find_policy, remember
from ippc_ospi.simulator import Simulator

AgentKind = Literal["search", "policy", "random", "noop"]

_FIRST_INSTALMENT = 0.12  # of the clock
_STEPS_TO_MEASURE = 5
_SLOW_STEP_SECONDS = 0.03  # what the first instalment for a route leaves to the server
_SHARE_WITHOUT_SEARCH = 0.8
_WORTH_EXTENDING = 1.3  # learning goes on if its budget turns out so much larger
_WORTH_RESUMING = 4.0  # a cached policy is trained further if this clock affords so much more


@dataclass(frozen=True)
class Options:
    agent: AgentKind = "search"
    policy: Path | None = None
    config: Config = field(default_factory=Config)
    threads: int = 1
    seed: int | None = None
    fresh: bool = False


class Schooling:
    def __init__(
        self, simulator: Simulator, options: Options, clock: Clock, listener: Listener,
        check: Callable[[], None],
    ) -> None:  # fmt: skip
        """`check` is called often while learning, and raises if there is no point in going on."""
        self.simulator, self.clock, self.listener, self.check = simulator, clock, listener, check
        self.settings = options.config.learning
        self.trained: TrainedPolicy | None = None
        self.source, self.seconds = "learned", 0.0
        self._next_review: float = 0  # in steps played
        self._is_finished, self._updates_kept = False, 0
        self._share = self.settings.share if options.agent == "search" else _SHARE_WITHOUT_SEARCH
        if options.policy:
            self.trained, self.source = load_policy(options.policy, simulator), "file"
        elif not options.fresh and (
            found := find_policy(simulator, self.settings.network, listener.notice)
        ):
            self.trained, self.source = found
            listener.notice(f"using the {self.source} policy; --fresh learns a new one")
        may_learn = self.trained is None or (
            self.source == "cached" and not self.settings.iterations
        )
        self._learner = (
            Learner(simulator, self.settings, options.seed, self.trained) if may_learn else None
        )

    def advance(self, is_mid_round: bool = False) -> bool:
        """Learn whatever is due now. Returns whether the policy changed."""
        clock, learner = self.clock, self._learner
        if learner is None or clock.steps_played < self._next_review:
            return False
        if is_mid_round and learner.may_route:
            return False
        budget = self._share * (max(clock.spare, 0) + learner.seconds)
        if self.settings.iterations:
            self._next_review = math.inf
            return self._learn(learner, budget, None)
        if not clock.steps_played and clock.steps_left > _STEPS_TO_MEASURE:
            self._next_review = _STEPS_TO_MEASURE
            first_instalment = _FIRST_INSTALMENT * clock.time_allowed
            if learner.may_route:
                reserved = self._share * _SLOW_STEP_SECONDS * clock.steps_left
                first_instalment = max(first_instalment, budget - reserved)
            return self.trained is None and self._learn(learner, budget, first_instalment)

        # A server is slowest while it warms up, so the budget is reviewed between early rounds.
        rounds_played = clock.steps_played // clock.horizon
        self._next_review = (
            clock.horizon * (2 * rounds_played + 1) if rounds_played < 3 else math.inf
        )
        if self.source == "cached" and self.trained:
            if budget < _WORTH_RESUMING * self.trained.seconds:
                return False
            self.listener.notice("the cached policy had little time, so it is trained further")
        elif self._is_finished and budget < _WORTH_EXTENDING * learner.seconds:
            return False
        return self._learn(learner, budget, None)

    def close(self) -> None:
        """Keep what was learned, even if the session ended in the middle of it."""
        if self._learner and self._learner.updates > self._updates_kept:
            self._updates_kept = self._learner.updates
            self._keep(self._learner.result(calibrate=False))

    def _learn(self, learner: Learner, budget: float, pause_at: float | None) -> bool:
        def tick() -> None:
            self.listener.learning(learner.progress, learner.estimate)
            try:
                self.check()
            except Exception as error:
                raise _Stopped from error

        start = time.monotonic()
        try:
            learner.run(budget, pause_at, tick)
            self.trained = learner.result()
        except _Stopped as stop:
            raise stop.__cause__ or stop from None
        except InputError:
            raise
        except Exception as error:
            cause = error if isinstance(error, CannotLearn) else f"learning failed ({error!r})"
            self.trained, pause_at = learner.result(calibrate=False), None
            self._next_review = math.inf
            remedy = "with the best policy so far" if self.trained else "without a learned policy"
            self.listener.notice(f"{cause}; playing on {remedy}")
        finally:
            self.seconds += time.monotonic() - start
        self.source = "learned" if self.trained else "none"
        self._is_finished = pause_at is None
        if self._is_finished:
            self.listener.learning(1.0, learner.estimate)
            self.close()
        return True

    def _keep(self, trained: TrainedPolicy | None) -> None:
        if trained and self.settings.network == "auto":
            try:
                remember(trained, self.simulator)
            except InputError as error:
                self.listener.notice(f"the policy was not cached: {error}")


class _Stopped(BaseException):
    """Carries the failure of `check` past the handler for failures of learning itself."""
