"""Rounds that go on side by side, which both kinds of environment are a view of."""

from typing import Any

import numpy as np

from ippc_ospi.environments.forward_model import ForwardModel
from ippc_ospi.simulator.spaces import FlatObservations


class Rounds:
    """The states and the step counts of a batch of rounds."""

    def __init__(self, model: ForwardModel, count: int, with_time: bool) -> None:
        self.model, self.problem, self.count = model, model.problem, count
        self.flat_observations = FlatObservations(self.problem, with_time)
        self._states, self._steps_to_go = model._simulator.starts(count), np.zeros(count, np.int64)
        self._seen = np.zeros((self.problem.observations.size, count))
        # A mask that followed a hidden state would give it away.
        is_hidden = self.problem.is_partially_observed
        self._fixed_masks = model._actions.masks(self._states) if is_hidden else None

    @property
    def states(self) -> np.ndarray:
        return self._states.T.astype(float)

    def restart(self, which: np.ndarray) -> None:
        """Nothing has been observed yet, so a POMDP's first observation is as if all were 0."""
        np.copyto(self._states, self.model._simulator.initial_state, where=which)
        np.copyto(self._seen, 0, where=which)
        self._steps_to_go[which] = self.problem.horizon

    def observations(self) -> np.ndarray:
        seen = self._seen if self.problem.is_partially_observed else self._states
        return self.flat_observations(seen, self._steps_to_go)

    def masks(self) -> np.ndarray | None:
        if self._fixed_masks is not None:
            return np.ones_like(self._fixed_masks)
        return self.model._actions.masks(self._states)

    def step(
        self, actions: Any, rng: np.random.Generator, ignored: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Rewards, and flags for termination, truncation and an illegal action."""
        step, is_illegal = self.model._advance(self._states, actions, rng, ignored)
        self._states, self._seen = step.states, step.observations
        self._steps_to_go = np.maximum(self._steps_to_go - 1, 0)
        return step.rewards, step.terminal, self._steps_to_go == 0, is_illegal
