"""The planner for users' own scripts and loops, with no server."""

import dataclasses
import functools
import math
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
from pyRDDLGym.core.env import RDDLEnv
from pyRDDLGym.core.policy import BaseAgent

from ippc_ospi.agent.base_policy import PolicyFile
from ippc_ospi.agent.clock import Timers
from ippc_ospi.agent.config import Config, Options
from ippc_ospi.agent.explanation import Explanation
from ippc_ospi.agent.listener import Logging
from ippc_ospi.agent.own import (
    OwnChoice,
    OwnLeaf,
    OwnPolicy,
)
from ippc_ospi.agent.rddl_env import grounded, problem_of
from ippc_ospi.agent.rounds import begins_round
from ippc_ospi.agent.timed import TimedPlayer
from ippc_ospi.agent.untimed import UntimedPlayer, with_samples
from ippc_ospi.errors import InputError
from ippc_ospi.policies.hand_coded import Action
from ippc_ospi.problem import Problem
from ippc_ospi.problem.layout import Value
from ippc_ospi.problem.loading import with_semantics

_NO_LIMIT = 1e9  # seconds


class Planner(BaseAgent):
    """A base policy improved by search. It is a pyRDDLGym agent: `planner.evaluate(env)` works.

    `problem` may be a pyRDDLGym environment. If the problem is partially observed, the planner
    takes observations in place of states. Then, and with timers, it remembers the round: each `act`
    is taken to be played, and `reset` begins the next round.

    - `policy`: a policy file; a Torch module or a `Batched` function, on the arrays of `make_vec`;
      or a function from a `State` to a dictionary of action fluents. By default a shipped or
      cached policy is used, or one is learned for `learning_seconds`; a baseline that earns
      more takes its place.
    - `choice`: a function from a `Path` to some of `path.state.actions`, or a `NonStationary`
      sequence of them. By default, the configured LDCF.
    - `leaf`: the value of a state, in the forms of `policy`. By default, the configured leaf
      evaluation.
    - `setup_seconds`: the first timer of IPPC 2023 and later. The planner learns until it runs out.
    - `round_seconds`: the second, which is spread over the steps of each round. Without it, a
      decision takes a fixed number of samples.
    - `threads`: the cores for learning and search.
    - `fresh`: whether to ignore shipped and cached policies.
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
        self._options = options = Options(
            config=config, threads=threads, seed=seed, fresh=fresh, own_leaf=leaf, own_choice=choice
        ).with_policy(policy)
        self._player: TimedPlayer | UntimedPlayer
        if setup_seconds or round_seconds or threads > 1:
            if not round_seconds:
                fixed = config.model_copy(update={"search": with_samples(config.search, options)})
                options = dataclasses.replace(options, config=fixed)
            timers = setup_seconds or learning_seconds, round_seconds or _NO_LIMIT
            clock = Timers(started, *timers, problem.horizon)
            self._player = TimedPlayer(problem, options, clock, Logging())
        else:
            self._player = self._explainer = UntimedPlayer.of(problem, options, learning_seconds)

    def act(self, state: Mapping[str, Any], steps_to_go: int | None = None) -> dict[str, Value]:
        """The action fluents to set. A fluent that `state` leaves out takes its default."""
        with self._player.interruptible():
            return self._act(state, self._steps_to_go(steps_to_go))

    def explain(self, state: Mapping[str, Any], steps_to_go: int | None = None) -> Explanation:
        """Search from a state, and say what was considered and why one action won."""
        percept, steps_to_go = self._percept(state), self._steps_to_go(steps_to_go)
        return self._explainer.explain(self._player.tracker, percept, steps_to_go)

    def reset(self) -> None:
        """Begin a round."""
        self._is_told_of_rounds = True
        self._begin_round()

    def sample_action(self, state: Mapping[str, Any]) -> dict[str, Any]:
        """`act` for pyRDDLGym, counting the steps of the round.

        In a loop that never calls `reset`, a round begins after the horizon, with a turn that has
        no observation, or with an initial state that the last step is unlikely to have led to.
        """
        with self._player.interruptible():
            return self._next_action(state)

    def close(self) -> None:
        """Stop the processes that `threads` started. They also stop when the planner is dropped."""
        self._player.close()

    @functools.cached_property
    def _explainer(self) -> UntimedPlayer:
        return UntimedPlayer(self._player.simulator, self._player.base, self._options)

    def _act(self, state: Mapping[str, Any], steps_to_go: int) -> dict[str, Value]:
        player = self._player
        vector = player.act(self._percept(state), steps_to_go)
        action = player.simulator.coding.from_vector(vector)
        self._last = player.tracker.states, action[:, None]
        if player.follows_round:
            self._count_step()
        return dict(Action(player.simulator, action))

    def _next_action(self, state: Mapping[str, Any]) -> dict[str, Any]:
        if not self._is_told_of_rounds and self._shows_new_round(state):
            self._begin_round()
        action = self._act(state, self.problem.steps_to_go(self._step))
        if not self._player.follows_round:  # or `_act` has counted it
            self._count_step()
        if self.use_tensor_obs:
            return self.problem.actions.to_tensors(self.problem.actions.from_dict(action))
        # pyRDDLGym takes an enum's index in every case, but its name only in some.
        indices = self.problem.model.object_to_index
        return {key: indices[v] if isinstance(v, str) else v for key, v in action.items()}

    def _begin_round(self) -> None:
        self._step = 0
        self._player.end_round()

    def _count_step(self) -> None:
        self._step += 1
        if not self.problem.steps_to_go(self._step):
            self._begin_round()

    def _shows_new_round(self, values: Mapping[str, Any]) -> bool:
        was_interrupted = self._player.was_interrupted
        if not (self._step or was_interrupted):
            return False
        if self.problem.is_partially_observed:
            return not self._given(values)
        if was_interrupted:  # the loop has played out that round by itself
            return np.allclose(self._percept(values), self.problem.initial_state)
        assert self._last
        simulator = self._player.simulator
        return begins_round(simulator, *self._last, simulator.batch_of(self._percept(values)))

    def _given(self, values: Mapping[str, Any]) -> Mapping[str, Any]:
        values = grounded(self.problem.percepts, values) if self.use_tensor_obs else values
        if self.problem.is_partially_observed:  # pyRDDLGym's first observation is all None
            return {key: value for key, value in values.items() if value is not None}
        return values

    def _percept(self, values: Mapping[str, Any]) -> np.ndarray:
        return self.problem.percepts.from_dict(self._given(values))

    def _steps_to_go(self, given: int | None) -> int:
        horizon = self.problem.horizon
        if given is None:
            return self.problem.steps_to_go(self._step if self._player.follows_round else 0)
        if not 1 <= given <= horizon:
            raise InputError(f"the steps to go must be from 1 to {horizon}, not {given}")
        return given


def _check_resources(setup_seconds: object, round_seconds: object, threads: object) -> None:
    for name, seconds in (("setup_seconds", setup_seconds), ("round_seconds", round_seconds)):
        if seconds is not None and not (
            isinstance(seconds, int | float) and 0 < seconds < math.inf
        ):
            raise InputError(f"`{name}` must be a positive number, not {seconds!r}")
    if not (isinstance(threads, int) and threads >= 1):
        raise InputError(f"`threads` must be a whole number from 1 on, not {threads!r}")
