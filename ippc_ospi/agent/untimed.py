"""A player with no clock, whose every decision takes a fixed number of samples."""

import contextlib
import copy
import logging
from collections.abc import Callable

import numpy as np

from ippc_ospi.agent.base_policy import BasePolicy, obtain
from ippc_ospi.agent.config import Options
from ippc_ospi.agent.explanation import Explanation
from ippc_ospi.agent.own import as_batched, own_choice, own_policy, settings_for, with_own_leaf
from ippc_ospi.belief import planning_simulator
from ippc_ospi.belief.tracking import NO_SURE_ACTION, Tracker, track
from ippc_ospi.errors import OspiError
from ippc_ospi.policies.values.greedy import GreedyValue
from ippc_ospi.problem import Problem
from ippc_ospi.search.assembly import assemble
from ippc_ospi.search.decision import Decision
from ippc_ospi.search.settings import DEFAULT_SAMPLES, SearchSettings
from ippc_ospi.simulator import Simulator

_LOG = logging.getLogger("ippc_ospi")
_SAMPLES_IN_PYTHON = 200  # a search that calls the user's functions is far slower than our own


class UntimedPlayer:
    """It has the interface of `TimedPlayer`, and can also explain a decision."""

    was_interrupted = False  # no timer runs

    def __init__(self, simulator: Simulator, base: BasePolicy, options: Options) -> None:
        self.simulator, self.base, rng = simulator, base, np.random.default_rng(options.seed)
        self.follows_round = simulator.problem.is_partially_observed
        self.tracker = track(simulator, rng, _LOG.warning)
        settings = settings_for(options.config.search, base, options.own_leaf is not None)
        settings = with_samples(settings, options) if _calls_python(options) else settings
        choice = options.own_choice and own_choice(simulator, base, options.own_choice, settings)
        self._search = assemble(
            simulator, base.policy, base.value, settings, rng, base.horizon_errors, choice
        )

    @classmethod
    def of(cls, problem: Problem, options: Options, learning_seconds: float) -> "UntimedPlayer":
        """With the user's policy, one that is at hand, or one that is learned now."""
        simulator = planning_simulator(problem)
        if options.own_policy is not None:
            base = own_policy(simulator, options.own_policy)
        else:
            terms = options.config.learning, learning_seconds, options.seed, _LOG.warning
            base = obtain(
                simulator, options.policy, *terms, bool(options.own_choice), options.fresh
            )
        return cls(simulator, with_own_leaf(simulator, base, options.own_leaf), options)

    def act(self, percept: np.ndarray, steps_to_go: int) -> np.ndarray:
        tracker = _having_seen(self.tracker, percept)
        action = self._decide(tracker, steps_to_go, self._search.decide).action
        self.tracker, tracker.action = tracker, action[:, None]
        return self.simulator.coding.to_vector(action)

    def explain(self, tracker: Tracker, percept: np.ndarray, steps_to_go: int) -> Explanation:
        """`tracker` may be another player's, and stays as it is."""
        tracker = _having_seen(tracker, percept)
        decision = self._decide(tracker, steps_to_go, self._search.explain)
        explanation = Explanation.of(decision, self.simulator.coding, tracker.describe())
        if isinstance(value := self.base.value, GreedyValue):
            explanation.shadow_prices.update(value.shadow_prices(tracker.states, steps_to_go))
        return explanation

    def end_round(self) -> None:
        self.tracker.reset()

    def interruptible(self) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext()

    def close(self) -> None:
        """It has started no process."""

    def _decide(
        self, tracker: Tracker, steps_to_go: int,
        search: Callable[[np.ndarray, int], Decision | None],
    ) -> Decision:  # fmt: skip
        decision = search(tracker.states, steps_to_go)
        if decision and tracker.allows(decision.action[:, None]):
            return decision
        action = self.simulator.legal_actions.rescue(tracker.states[:, :1])
        if action is not None and tracker.allows(action):
            return Decision.unsearched(action, "it is the only legal action that was found")
        if (action := tracker.least_risky_action()) is not None:
            if not tracker.allows(action):
                _LOG.warning(NO_SURE_ACTION)
            return Decision.unsearched(action, "it is legal in most of the states that may hold")
        shown = self.simulator.problem.states.describe(tracker.particles[:, 0])
        raise OspiError(f"no legal action was found in the state {{{shown}}}")


def with_samples(settings: SearchSettings, options: Options) -> SearchSettings:
    """The same, with a fixed amount of search if it had none."""
    usual = _SAMPLES_IN_PYTHON if _calls_python(options) else DEFAULT_SAMPLES
    return settings.model_copy(update={"samples": settings.samples or usual})


def _calls_python(options: Options) -> bool:
    return not all(map(as_batched, options.own_parts))


def _having_seen(tracker: Tracker, percept: np.ndarray) -> Tracker:
    tracker = copy.copy(tracker)
    tracker.observe(percept)
    return tracker
