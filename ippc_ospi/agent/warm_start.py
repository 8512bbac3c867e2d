"""The cache's policy for a domain: a session starts from it, and afterwards teaches it."""

import contextlib
from collections.abc import Callable

from ippc_ospi.agent.clock import Clock
from ippc_ospi.agent.config import Options
from ippc_ospi.deadline import NEVER, OutOfTime
from ippc_ospi.errors import InputError
from ippc_ospi.learning.context import FEWEST_SLOW_ROUNDS, CannotLearn
from ippc_ospi.learning.domain import DomainLearner
from ippc_ospi.policies.cache import domain_cache_path, find_domain_policy, remember
from ippc_ospi.policies.trained import TrainedPolicy
from ippc_ospi.problem.facts import NotRelational
from ippc_ospi.simulator import Simulator

_TEACHING_SHARE, _TEACHING_SECONDS = 0.05, (0.5, 5.0)  # of the clock, but off it; least and most
_MOST_FLUENTS = 1000  # in an instance that can teach anything in that time
_VALIDATIONS = 10  # that the clock must afford


class WarmStart:
    """The cached relational policy of this problem's domain, if there is one."""

    def __init__(
        self, simulator: Simulator, options: Options, clock: Clock, notify: Callable[[str], None]
    ) -> None:
        """It stays out of a fixed amount of learning, which must repeat."""
        self._simulator, self._options, self._clock = simulator, options, clock
        self._notify, settings, problem = notify, options.config.learning, simulator.problem
        has_objects = bool(problem.model.type_to_objects.keys() - problem.enum_types)
        is_suited = has_objects and simulator.ground.dynamics and not simulator.hidden_rows
        is_wanted = settings.allows("relational") and not (options.fresh or settings.iterations)
        self._applies = bool(is_suited and is_wanted)

    def policy(self) -> TrainedPolicy | None:
        if not self._applies:
            return None
        try:
            found = find_domain_policy(self._simulator, self._notify, self._clock.for_selection())
        except Exception as error:
            self._notify(f"the domain's cached policy failed ({error!r}); playing on without that")
            return None
        steps = _VALIDATIONS * FEWEST_SLOW_ROUNDS * self._simulator.problem.horizon
        return found if found and steps * found.policy.cost < self._clock.spare else None

    def teach(self, expert: TrainedPolicy) -> None:
        """The domain's policy imitates the one that this session has learned."""
        simulator, (least, most), options = self._simulator, _TEACHING_SECONDS, self._options
        seconds = min(_TEACHING_SHARE * self._clock.time_allowed, most)
        if not self._applies or seconds < least or simulator.problem.states.size > _MOST_FLUENTS:
            return
        deadline = NEVER.within(seconds, grace=seconds)
        try:
            with contextlib.suppress(OutOfTime, CannotLearn, NotRelational):
                start = find_domain_policy(simulator, lambda text: None, deadline)
                learner = DomainLearner([simulator], options.config.learning, options.seed, start)
                with simulator.ground.graph.until(deadline):
                    learner.imitate([expert], deadline.seconds_left, deadline)
                if taught := learner.result():
                    path = domain_cache_path(simulator)
                    remember(taught, simulator, NEVER.within(seconds, grace=seconds), path)
        except Exception as error:
            cause = error if isinstance(error, InputError) else repr(error)
            self._notify(f"the domain's policy was not cached: {cause}")
