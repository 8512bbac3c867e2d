"""Leaf values for any policy, from the values of the post-decision states that it leads to."""

import math
from dataclasses import dataclass

import numpy as np

from ippc_ospi.policies import Policy
from ippc_ospi.policies.values.greedy import GreedyPolicy


@dataclass(frozen=True)
class PolicyValue:
    """One step of the policy, and then the post-decision value. That needs no argmax."""

    policy: Policy
    greedy: GreedyPolicy  # on the values of that policy, so one step of improvement on it
    bounds = (-math.inf, math.inf)

    def __call__(self, states: np.ndarray, steps_to_go: np.ndarray, *_: object) -> np.ndarray:
        return self.play(states, steps_to_go)[1].clip(min=-1e100) * (steps_to_go > 0)

    def play(self, states: np.ndarray, steps_to_go: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(action rows, batch) the policy's actions, and their worth: -inf where it has none."""
        decisions, count = self.greedy.decisions, len(steps_to_go)
        found = self.policy.propose(states, steps_to_go.clip(min=1), 1)
        actions, worth = decisions.simulator.coding.noop(count), np.full(count, -np.inf)
        actions[:, found.owners] = found.actions
        inputs, rewards = decisions.after(states, actions, steps_to_go)
        worth[found.owners] = (rewards + self.greedy.values(inputs))[found.owners]
        return actions, worth

    def best_actions(self, state: np.ndarray, steps_to_go: int) -> np.ndarray:
        return self.greedy.local_optima(state, steps_to_go)
