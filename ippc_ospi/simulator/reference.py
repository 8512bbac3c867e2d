"""The reference model: pyRDDLGym's simulator, one column at a time."""

import threading

import numpy as np

from ippc_ospi.deadline import NEVER, Deadline
from ippc_ospi.referee import Referee
from ippc_ospi.simulator.generative import Simulator, Transitions
from ippc_ospi.simulator.ground_model import NO_TIME, GroundModel

_UNAFFORDABLE = 1e6  # seconds


class ReferenceSimulator(Simulator):
    """The fallback for a problem that cannot be compiled."""

    def __init__(self, ground: GroundModel, deadline: Deadline = NEVER) -> None:
        super().__init__(ground, deadline)
        self.engine = f"pyRDDLGym's, because {ground.obstacle}"
        fluents = sum(map(np.size, self.problem.initial_values.values()))
        self.step_cost = self.step_cost + 2e-4 + 2e-7 * fluents
        if (
            ground.obstacle == NO_TIME
        ):  # a clock too short to compile it has none for optional steps
            self.step_cost = _UNAFFORDABLE
        self._referee, self._referee_lock = Referee(self.problem), threading.Lock()

    def step(self, states: np.ndarray, actions: np.ndarray, keys: np.ndarray) -> Transitions:
        count, observed = len(keys), self.problem.observations.size
        result = Transitions(
            np.empty((self.problem.states.size, count), self.dtype), np.empty(count),
            np.empty(count, bool), np.empty((observed, count)),
        )  # fmt: skip
        with self._referee_lock:
            for i, key in enumerate(keys.tolist()):
                self._referee.seed(key)
                outcome = self._referee.step(states[:, i], self.coding.to_vector(actions[:, i]))
                result.states[:, i], result.observations[:, i] = outcome.state, outcome.observation
                result.rewards[i], result.terminal[i] = outcome.reward, outcome.is_terminal
        return result

    def violations(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        if self.ground.preconditions is not None:
            return super().violations(states, actions)
        with self._referee_lock:
            pairs = zip(states.T, map(self.coding.to_vector, actions.T), strict=True)
            return np.array([self._referee.violation(*pair) is not None for pair in pairs], int)
