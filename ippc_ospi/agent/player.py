"""A player follows a session's rounds. Whatever fails inside it, it answers with a legal action."""

import time

import numpy as np

from ippc_ospi.agent.clock import Clock
from ippc_ospi.agent.config import Options
from ippc_ospi.agent.legality import Legality
from ippc_ospi.agent.listener import Listener, once
from ippc_ospi.agent.strategy import Strategy
from ippc_ospi.belief import planning_simulator
from ippc_ospi.belief.tracking import BlindTracker, track
from ippc_ospi.deadline import NEVER, Deadline
from ippc_ospi.problem import Problem
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.compiler.graph import STATE
from ippc_ospi.simulator.ground_model import NO_TIME
from ippc_ospi.workers import ALONE, Workers

_STEPS_BEFORE_COMPILING = 2  # a second time


class Player:
    """Turns each observation of a session into an action, within the clock."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        clock: Clock,
        listener: Listener,
        stop: Deadline = NEVER,
        workers: Workers = ALONE,
    ) -> None:
        self.problem, self.options, self.clock, self.listener = problem, options, clock, listener
        if workers.cores > 1:
            workers.most_patience = clock.for_a_worker
        self.compiling_seconds, self._stop = 0.0, stop
        self._rng, self._tell = np.random.default_rng(options.seed), once(listener.notice)
        self.strategy = Strategy(options, clock, listener, self._rng, workers)
        self._set_up(self._compiled(clock.for_compiling()))
        if obstacle := self.simulator.ground.obstacle:
            listener.notice(f"planning with the referee's slow simulator, because {obstacle}")
        # If compiling is to be tried again: this round's percepts and actions until then.
        is_pending = obstacle == NO_TIME and options.agent in ("search", "policy")
        self._history: list[tuple[np.ndarray, np.ndarray]] | None = [] if is_pending else None

    def begin_round(self, rounds_left: int) -> None:
        self.clock.begin_round(rounds_left)
        self.tracker.reset()
        self._history = self._history and []
        self.strategy.begin_round()

    def act(self, percept: np.ndarray, steps_to_go: int) -> np.ndarray:
        """The state or observation, and the action, are vectors in the problem's own layouts."""
        preparing = self._compile_again() + self.strategy.learn()
        offered = self.clock.seconds_a_step()
        self.tracker.limit(self.clock.seconds_an_observation())
        self.tracker.observe(percept)
        states = self.tracker.states
        decision, searching = self.strategy.decide(states, steps_to_go)
        action = self.legality.action(decision, self.strategy.base, states[:, :1], steps_to_go)
        self.strategy.count_departure(decision, action, states[:, :1], steps_to_go)
        self.tracker.action = action
        self.clock.end_step(offered, searching, preparing, self.strategy.lateness)
        vector = self.simulator.coding.to_vector(action[:, 0])
        if self._history is not None:
            self._history.append((percept, vector))
        return vector

    def close(self, is_complete: bool = False) -> None:
        """Only a session that was played to its end takes time to teach its domain's policy."""
        if training := self.strategy.training:
            training.close()
            if is_complete:
                training.teach_domain()

    def _compiled(self, deadline: Deadline) -> Simulator:
        prune = not self.options.own_parts  # they may read any fluent
        return planning_simulator(self.problem, prune, deadline)

    def _set_up(self, simulator: Simulator) -> None:
        """All that hangs on the simulator."""
        self.simulator, is_blind = simulator, _can_play_blind(simulator, self.options)
        self.tracker = (
            BlindTracker(simulator) if is_blind else track(simulator, self._rng, self._tell)
        )
        self.legality = Legality(simulator, self.tracker, self._tell, self.options.agent == "noop")
        self.strategy.set_up(simulator, may_learn=not is_blind, stop=self._stop)

    def _compile_again(self) -> float:
        """Once the referee has been timed, it may leave more than was kept for it. Returns the
        time taken."""
        if (history := self._history) is None or self.clock.steps_played < _STEPS_BEFORE_COMPILING:
            return 0.0
        self._history, start = None, time.perf_counter()
        if (simulator := self._compiled(self.clock.for_compiling_again())).ground.dynamics:
            self._tell("the referee leaves enough time, so it has been compiled after all")
            self._set_up(simulator)
            for percept, action in history:
                self.tracker.observe(percept)
                self.tracker.action = simulator.coding.from_vector(action)[:, None]
        self.compiling_seconds += (seconds := time.perf_counter() - start)
        return seconds


def _can_play_blind(simulator: Simulator, options: Options) -> bool:
    """Whether a belief would run on the slow simulator, although neither the policy nor the
    preconditions have any use for it."""
    ground = simulator.world.ground
    if ground.dynamics or not simulator.hidden_rows or ground.preconditions is None:
        return False
    is_given = options.policy is not None or options.own_policy is not None
    has_no_policy = options.agent in ("noop", "random") or (
        ground.obstacle == NO_TIME and not is_given
    )
    return has_no_policy and not any(ground.graph[n].depends & STATE for n in ground.preconditions)
