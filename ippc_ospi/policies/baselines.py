"""Policies that need no learning."""

from dataclasses import dataclass

import numpy as np

from ippc_ospi.policies import Policy
from ippc_ospi.simulator import ActionSpace, Proposals


@dataclass(frozen=True)
class RandomPolicy(Policy):
    space: ActionSpace
    rng: np.random.Generator

    def propose(self, states: np.ndarray, steps_to_go: np.ndarray, count: int) -> Proposals:
        return self.space.sample(states, self.rng)


@dataclass(frozen=True)
class NoopPolicy(Policy):
    """Sets as few atoms as the preconditions allow, and numeric fluents to a score of 0."""

    space: ActionSpace

    def propose(self, states: np.ndarray, steps_to_go: np.ndarray, count: int) -> Proposals:
        scores = np.zeros((self.space.coding.score_count, len(steps_to_go)), np.float32)
        scores[: len(self.space.coding.atoms)] = -1
        return self.space.propose(states, scores, count)
