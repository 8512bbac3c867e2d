"""The planner for users' own scripts and loops, with no server."""

import contextlib
import copy
import dataclasses
import functools
import logging
import math
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from pyRDDLGym.core.env import RDDLEnv
from pyRDDLGym.core.policy import BaseAgent

from ippc_ospi.agent.base_policy import BasePolicy, PolicyFile, obtain
from ippc_ospi.agent.clock import Timers
from ippc_ospi.agent.config import Config, Options
from ippc_ospi.agent.explanation import Explanation
from ippc_ospi.agent.listener import Logging
from ippc_ospi.agent.own import (
    OwnChoice,
    OwnLeaf,
    OwnPolicy,
    as_batched,
    own_choice,
    own_policy,
    settings_for,
    with_own_leaf,
)
from ippc_ospi.agent.rddl_env import grounded, problem_of
from ippc_ospi.agent.rounds import begins_round
from ippc_ospi.agent.timed import TimedPlayer
from ippc_ospi.belief import planning_simulator
from ippc_ospi.belief.tracking import NO_SURE_ACTION, Tracker, track
from ippc_ospi.errors import InputError, OspiError
from ippc_ospi.policies.hand_coded import Action
from ippc_ospi.policies.values.greedy import GreedyValue
from ippc_ospi.problem import Problem
from ippc_ospi.problem.layout import Value
from ippc_ospi.problem.loading import with_semantics
from ippc_ospi.search import Search
from ippc_ospi.search.assembly import assemble
from ippc_ospi.search.decision import Decision
from ippc_ospi.search.settings import DEFAULT_SAMPLES, SearchSettings

_LOG = logging.getLogger("ippc_ospi")
_SAMPLES_IN_PYTHON = 200  # a search that calls the user's functions is far slower than our own
_NO_LIMIT = 1e9  # seconds


class Planner(BaseAgent):
    """A base policy improved by search. It is a pyRDDLGym agent: `planner.evaluate(env)` works.

    policy: a policy file; a Torch module or a `Batched` function, on the arrays of `make_vec`; or a
        function from a `State` to a dictionary of action fluents.
        By default a shipped or cached policy is used, or one is learned for `learning_seconds`;
        a baseline that earns more takes its place.
    choice: a function from a `Path` to some of `path.state.actions`, or a `NonStationary`
        sequence of them. By default, the configured LDCF.
    leaf: the value of a state, in any of those forms. By default, the configured leaf evaluation.

    setup_seconds, round_seconds: the timers of IPPC 2023 and later. The planner learns before the
        first runs out, and spreads the second over the steps of each round. With neither, it has
        no clock, and a decision takes a fixed number of samples.
    threads: the cores for learning and search.
    fresh: whether to ignore shipped and cached policies.

    `problem` may be a pyRDDLGym environment. If the problem is partially observed, the planner
    takes observations in place of states. Then, and with timers, it remembers the round: each `act`
    is taken to be played, and `reset` begins the next round.
    """

    def __init__(
        self,
        problem: Problem | RDDLEnv,
        config: Config | None = None,
        *,
        policy: PolicyFile | OwnPolicy | None = None,
        choice: OwnChoice | None = None,
        leaf: OwnLeaf | None = None,
        learning_seconds: float = 10.0,
        seed: int | None = None,
        setup_seconds: float | None = None,
        round_seconds: float | None = None,
        threads: int = 1,
        fresh: bool = False,
    ) -> None:
        started, config = time.perf_counter(), Config.given(config)
        _check_resources(setup_seconds, round_seconds, threads)
        if isinstance(env := getattr(problem, "unwrapped", None), RDDLEnv):
            problem, self.use_tensor_obs = problem_of(env), env.vectorized
        self.problem = problem = with_semantics(problem, config.semantics)
        self._step, self._is_told_of_rounds = 0, False
        self._last: tuple[np.ndarray, np.ndarray] | None = None  # the state and the action
        self._rng = np.random.default_rng(seed)
        self._options = options = Options(
            config=config, threads=threads, seed=seed, fresh=fresh, own_leaf=leaf, own_choice=choice
        ).with_policy(policy)
        self._timed: TimedPlayer | None = None
        if setup_seconds or round_seconds or threads > 1:
            if not round_seconds:
                fixed = config.model_copy(update={"search": self._fixed(config.search)})
                options = dataclasses.replace(options, config=fixed)
            timers = setup_seconds or learning_seconds, round_seconds or _NO_LIMIT
            clock = Timers(started, *timers, problem.horizon)
            self._timed = TimedPlayer(problem, options, clock, Logging())
            player = self._timed.player
            self._simulator, self._base = player.simulator, player.strategy.base
        else:
            self._simulator = planning_simulator(problem)
            self._base = self._base_policy(learning_seconds)
            self._tracker = track(self._simulator, self._rng, _LOG.warning)
            _ = self._search  # a fault of the user's parts shows now

    def act(self, state: Mapping[str, Any], steps_to_go: int | None = None) -> dict[str, Value]:
        """The action fluents to set. A fluent that `state` leaves out takes its default."""
        if self._timed:
            vector = self._timed.act(self._percept(state), self._steps_to_go(steps_to_go))
            self._simulator, tracker = self._timed.player.simulator, self._timed.player.tracker
            action = self._simulator.coding.from_vector(vector)
        else:
            tracker = self._having_seen(state)
            action = self._decide(tracker, steps_to_go, self._search.decide).action
            if self._follows_round:
                self._tracker, tracker.action = tracker, action[:, None]
        self._last = tracker.states, action[:, None]
        if self._follows_round:
            self._count_step()
        return dict(Action(self._simulator, action))

    def explain(self, state: Mapping[str, Any], steps_to_go: int | None = None) -> Explanation:
        """Search from a state, and say what was considered and why one action won."""
        tracker = self._having_seen(state)
        decision = self._decide(tracker, steps_to_go, self._search.explain)
        explanation = Explanation.of(decision, self._simulator.coding, tracker.describe())
        if isinstance(value := self._base.value, GreedyValue):
            prices = value.shadow_prices(tracker.states, steps_to_go or self.problem.horizon)
            explanation.shadow_prices.update(prices)
        return explanation

    def reset(self) -> None:
        """Begin a round."""
        self._is_told_of_rounds = True
        self._begin_round()

    def sample_action(self, state: Mapping[str, Any]) -> dict[str, Any]:
        """`act` for pyRDDLGym, counting the steps of the round.

        In a loop that never calls `reset`, a round begins after the horizon, with a turn that has
        no observation, or with an initial state that the last step is unlikely to have led to.
        """
        with self._timed.interruptible() if self._timed else contextlib.nullcontext():
            return self._next_action(state)

    def close(self) -> None:
        """Stop the processes that `threads` started. They also stop when the planner is dropped."""
        if self._timed:
            self._timed.close()

    def _next_action(self, state: Mapping[str, Any]) -> dict[str, Any]:
        if not self._is_told_of_rounds and self._shows_new_round(state):
            self._begin_round()
        action = self.act(state, self.problem.steps_to_go(self._step))
        if not self._follows_round:  # or `act` has counted it
            self._count_step()
        if self.use_tensor_obs:
            return self.problem.actions.to_tensors(self.problem.actions.from_dict(action))
        # pyRDDLGym takes an enum's index in every case, but its name only in some.
        indices = self.problem.model.object_to_index
        return {key: indices[v] if isinstance(v, str) else v for key, v in action.items()}

    def _base_policy(self, seconds: float) -> BasePolicy:
        options, simulator = self._options, self._simulator
        if options.own_policy is not None:
            base = own_policy(simulator, options.own_policy)
        else:
            # A choice function can be consistent only with a policy that is a function.
            terms = options.config.learning, seconds, options.seed, _LOG.warning
            base = obtain(
                simulator, options.policy, *terms, bool(options.own_choice), options.fresh
            )
        return with_own_leaf(simulator, base, options.own_leaf)

    @functools.cached_property
    def _search(self) -> Search:
        """With no clock."""
        options, simulator, base = self._options, self._simulator, self._base
        settings = settings_for(options.config.search, base, options.own_leaf is not None)
        settings = self._fixed(settings) if self._calls_python else settings
        choice = options.own_choice and own_choice(simulator, base, options.own_choice, settings)
        return assemble(
            simulator, base.policy, base.value, settings, self._rng, base.horizon_errors, choice
        )

    @property
    def _calls_python(self) -> bool:
        return not all(map(as_batched, self._options.own_parts))

    def _fixed(self, settings: SearchSettings) -> SearchSettings:
        usual = _SAMPLES_IN_PYTHON if self._calls_python else DEFAULT_SAMPLES
        return settings.model_copy(update={"samples": settings.samples or usual})

    @property
    def _follows_round(self) -> bool:
        return self.problem.is_partially_observed or self._timed is not None

    def _begin_round(self) -> None:
        self._step = 0
        if self._timed:
            self._timed.end_round()
        else:
            self._tracker.reset()

    def _count_step(self) -> None:
        self._step += 1
        if not self.problem.steps_to_go(self._step):
            self._begin_round()

    def _shows_new_round(self, values: Mapping[str, Any]) -> bool:
        was_interrupted = self._timed is not None and self._timed.was_interrupted
        if not (self._step or was_interrupted):
            return False
        if self.problem.is_partially_observed:
            return not self._given(values)
        if was_interrupted:  # the loop has played out that round by itself
            return np.allclose(self._percept(values), self.problem.initial_state)
        assert self._last
        state = self._simulator.batch_of(self._percept(values))
        return begins_round(self._simulator, *self._last, state)

    def _given(self, values: Mapping[str, Any]) -> Mapping[str, Any]:
        values = grounded(self.problem.percepts, values) if self.use_tensor_obs else values
        if self.problem.is_partially_observed:  # pyRDDLGym's first observation is all None
            return {key: value for key, value in values.items() if value is not None}
        return values

    def _percept(self, values: Mapping[str, Any]) -> np.ndarray:
        return self.problem.percepts.from_dict(self._given(values))

    def _having_seen(self, values: Mapping[str, Any]) -> Tracker:
        tracker = copy.copy(self._timed.player.tracker if self._timed else self._tracker)
        tracker.observe(self._percept(values))
        return tracker

    def _steps_to_go(self, given: int | None) -> int:
        horizon = self.problem.horizon
        if given is None:
            return self.problem.steps_to_go(self._step if self._follows_round else 0)
        if not 1 <= given <= horizon:
            raise InputError(f"the steps to go must be from 1 to {horizon}, not {given}")
        return given

    def _decide(
        self, tracker: Tracker, steps_to_go: int | None,
        search: Callable[[np.ndarray, int], Decision | None],
    ) -> Decision:  # fmt: skip
        problem, simulator = self.problem, self._simulator
        decision = search(tracker.states, self._steps_to_go(steps_to_go))
        if decision and tracker.allows(decision.action[:, None]):
            return decision
        action = simulator.legal_actions.rescue(tracker.states[:, :1])
        if action is not None and tracker.allows(action):
            return Decision.unsearched(action, "it is the only legal action that was found")
        if (action := tracker.least_risky_action()) is not None:
            if not tracker.allows(action):
                _LOG.warning(NO_SURE_ACTION)
            return Decision.unsearched(action, "it is legal in most of the states that may hold")
        shown = problem.states.describe(tracker.particles[:, 0])
        raise OspiError(f"no legal action was found in the state {{{shown}}}")


def _check_resources(setup_seconds: object, round_seconds: object, threads: object) -> None:
    for name, seconds in (("setup_seconds", setup_seconds), ("round_seconds", round_seconds)):
        if seconds is not None and not (
            isinstance(seconds, int | float) and 0 < seconds < math.inf
        ):
            raise InputError(f"`{name}` must be a positive number, not {seconds!r}")
    if not (isinstance(threads, int) and threads >= 1):
        raise InputError(f"`threads` must be a whole number from 1 on, not {threads!r}")
