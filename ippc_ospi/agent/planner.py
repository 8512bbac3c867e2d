"""The planner for users' own scripts: no server and no clock."""

import copy
import logging
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from pyRDDLGym.core.policy import BaseAgent

from ippc_ospi.agent.base_policy import PolicyFile, obtain
from ippc_ospi.agent.config import Config
from ippc_ospi.agent.explanation import Explanation
from ippc_ospi.agent.own import (
    OwnLeaf,
    OwnPolicy,
    as_batched,
    own_policy,
    settings_for,
    with_own_leaf,
)
from ippc_ospi.agent.rounds import begins_round
from ippc_ospi.belief import planning_simulator
from ippc_ospi.belief.tracking import NO_SURE_ACTION, Tracker, track
from ippc_ospi.choice import ChoiceFunction, NonStationary
from ippc_ospi.errors import InputError, OspiError
from ippc_ospi.policies.hand_coded import Action
from ippc_ospi.policies.values.greedy import GreedyValue
from ippc_ospi.problem import Problem
from ippc_ospi.problem.layout import Value
from ippc_ospi.problem.loading import with_semantics
from ippc_ospi.search.assembly import assemble
from ippc_ospi.search.decision import Decision
from ippc_ospi.search.hand_coded import find_unsafe_path

_LOG = logging.getLogger("ippc_ospi")
_SAMPLES_IN_PYTHON = 200  # a search that calls the user's functions is far slower than our own


class Planner(BaseAgent):
    """A base policy improved by search. It is a pyRDDLGym agent: `planner.evaluate(env)` works.

    policy: a policy file; a Torch module or a `Batched` function, on the arrays of `make_vec`; or a
        function from a `State` to a dictionary of action fluents.
        By default a shipped or cached policy is used, or one is learned for `learning_seconds`;
        a baseline that earns more takes its place.
    choice: a function from a `Path` to some of `path.state.actions`, or a `NonStationary`
        sequence of them. By default, the configured LDCF.
    leaf: the value of a state, in any of those forms. By default, the configured leaf evaluation.

    If the problem is partially observed, the planner takes observations in place of states. It then
    remembers the round: each `act` is taken to be played, and `reset` begins the next round.
    """

    def __init__(
        self,
        problem: Problem,
        config: Config | None = None,
        *,
        policy: PolicyFile | OwnPolicy | None = None,
        choice: ChoiceFunction | NonStationary | None = None,
        leaf: OwnLeaf | None = None,
        learning_seconds: float = 10.0,
        seed: int | None = None,
    ) -> None:
        config = Config.given(config)
        self.problem = problem = with_semantics(problem, config.semantics)
        self._simulator = simulator = planning_simulator(problem)
        self._step, settings = 0, config.search
        self._last: tuple[np.ndarray, np.ndarray] | None = None  # the state and the action
        self._is_told_of_rounds = False
        if not isinstance(policy, str | os.PathLike | None):
            base = own_policy(simulator, policy)
        else:
            # A choice function can be consistent only with a policy that is a function.
            terms = config.learning, learning_seconds, seed, _LOG.warning
            base = obtain(simulator, policy, *terms, is_function=bool(choice))
        base = with_own_leaf(simulator, base, leaf)
        settings = settings_for(settings, base, leaf is not None)
        is_slow = any(callable(own) and not as_batched(simulator, own) for own in (policy, leaf))
        if (is_slow or choice) and not settings.samples:
            settings = settings.model_copy(update={"samples": _SAMPLES_IN_PYTHON})

        sequence = NonStationary([choice]) if callable(choice) else choice
        must_be_safe = None if settings.allow_unsafe else sequence
        if fault := must_be_safe and find_unsafe_path(simulator, base.policy, must_be_safe):
            raise InputError(f"the choice function is {fault}; set `allow_unsafe` to use it anyway")
        rng = np.random.default_rng(seed)
        self._value, self._tracker = base.value, track(simulator, rng, _LOG.warning)
        self._search = assemble(
            simulator, base.policy, base.value, settings, rng, base.horizon_errors, choice=sequence
        )

    def act(self, state: Mapping[str, Any], steps_to_go: int | None = None) -> dict[str, Value]:
        """The action fluents to set. A fluent that `state` leaves out takes its default."""
        tracker = self._having_seen(state)
        action = self._decide(tracker, steps_to_go, self._search.decide).action
        self._last = tracker.states, action[:, None]
        if self.problem.is_partially_observed:
            self._tracker, tracker.action = tracker, action[:, None]
            self._count_step()
        return dict(Action(self._simulator, action))

    def explain(self, state: Mapping[str, Any], steps_to_go: int | None = None) -> Explanation:
        """Search from a state, and say what was considered and why one action won."""
        tracker = self._having_seen(state)
        decision = self._decide(tracker, steps_to_go, self._search.explain)
        explanation = Explanation.of(decision, self._simulator.coding, tracker.describe())
        if isinstance(self._value, GreedyValue):
            prices = self._value.shadow_prices(tracker.states, steps_to_go or self.problem.horizon)
            explanation.shadow_prices.update(prices)
        return explanation

    def reset(self) -> None:
        self._is_told_of_rounds = True
        self._begin_round()

    def sample_action(self, state: Mapping[str, Any]) -> dict[str, Any]:
        """`act` for pyRDDLGym, counting the steps of the round.

        In a loop that never calls `reset`, a round begins after the horizon, with a turn that has
        no observation, or with an initial state that the last step is unlikely to have led to.
        """
        if self._step and not self._is_told_of_rounds and self._shows_new_round(state):
            self._begin_round()
        action = self.act(state, self.problem.steps_to_go(self._step))
        if not self.problem.is_partially_observed:  # or `act` has counted it
            self._count_step()
        # pyRDDLGym takes an enum's index in every case, but its name only in some.
        indices = self.problem.model.object_to_index
        return {key: indices[v] if isinstance(v, str) else v for key, v in action.items()}

    def _begin_round(self) -> None:
        self._step = 0
        self._tracker.reset()

    def _count_step(self) -> None:
        self._step += 1
        if not self.problem.steps_to_go(self._step):
            self._begin_round()

    def _shows_new_round(self, values: Mapping[str, Any]) -> bool:
        if self.problem.is_partially_observed:
            return all(value is None for value in values.values())
        assert self._last
        state = self._simulator.batch_of(self.problem.states.from_dict(values))
        return begins_round(self._simulator, *self._last, state)

    def _having_seen(self, values: Mapping[str, Any]) -> Tracker:
        tracker = copy.copy(self._tracker)
        if self.problem.is_partially_observed:  # pyRDDLGym's first observation is all None
            values = {key: value for key, value in values.items() if value is not None}
        tracker.observe(self.problem.percepts.from_dict(values))
        return tracker

    def _decide(
        self, tracker: Tracker, steps_to_go: int | None,
        search: Callable[[np.ndarray, int], Decision | None],
    ) -> Decision:  # fmt: skip
        problem, simulator = self.problem, self._simulator
        if steps_to_go is None:
            is_counted = problem.is_partially_observed
            steps_to_go = problem.steps_to_go(self._step if is_counted else 0)
        if not 1 <= steps_to_go <= problem.horizon:
            raise InputError(
                f"the steps to go must be from 1 to {problem.horizon}, not {steps_to_go}"
            )
        decision = search(tracker.states, steps_to_go)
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
