"""A session's player under the timers of IPPC 2023 and later, inside someone else's loop."""

import contextlib
import time
import weakref
from collections.abc import Iterator

import numpy as np

from ippc_ospi.agent import runtime
from ippc_ospi.agent.base_policy import BasePolicy
from ippc_ospi.agent.clock import Timers
from ippc_ospi.agent.config import Options
from ippc_ospi.agent.interruption import interruptible
from ippc_ospi.agent.listener import Listener
from ippc_ospi.agent.player import Player
from ippc_ospi.belief.tracking import Tracker
from ippc_ospi.policies.networks.torch_state import one_thread
from ippc_ospi.problem import Problem
from ippc_ospi.simulator import Simulator
from ippc_ospi.workers import Workers


class TimedPlayer:
    """All learning is done when it is built. A round's timer starts with its first step."""

    follows_round = True  # each action is taken to be played

    def __init__(
        self, problem: Problem, options: Options, clock: Timers, listener: Listener
    ) -> None:
        with interruptible(), one_thread():
            runtime.load_kernels()
            helpers = options.threads - 1 if options.agent in ("search", "policy") else 0
            workers = Workers(
                helpers, runtime.warm_up, listener.notice, clock.for_starting_workers()
            )
            self.close = weakref.finalize(self, workers.close)
            start = time.perf_counter()
            self.player = Player(problem, options, clock, listener, workers=workers)
            self.compile_seconds = time.perf_counter() - start
            self.player.strategy.learn()
            self.player.close()
        self.was_interrupted, self._has_begun = False, False

    @property
    def simulator(self) -> Simulator:
        return self.player.simulator

    @property
    def tracker(self) -> Tracker:
        return self.player.tracker

    @property
    def base(self) -> BasePolicy:
        return self.player.strategy.base

    def end_round(self) -> None:
        self._has_begun = False
        self.player.tracker.reset()

    def act(self, percept: np.ndarray, steps_to_go: int) -> np.ndarray:
        """Call it within `interruptible`."""
        player = self.player
        if not self._has_begun:
            player.begin_round(rounds_left=1)
            self._has_begun = True
        if self.was_interrupted:
            player.strategy.recover()
        player.clock.steps_left = steps_to_go
        return player.act(percept, steps_to_go)

    @contextlib.contextmanager
    def interruptible(self) -> Iterator[None]:
        """For all work within a round, so that the next step knows if it was cut short."""
        try:
            with interruptible(), one_thread():
                yield
        except BaseException:
            self.was_interrupted = True
            raise
        self.was_interrupted = False
