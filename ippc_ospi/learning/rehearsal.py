"""A teacher for numeric actions: it improves the policy's own short sequences along their slopes.

One sampled nudge says little about dozens of reals, and nothing about an action whose effect
takes many steps to show. A sequence run backwards gives the slope of every score at once.
It neither uses leaf values nor fits any: their slopes are too rough to follow, and values fitted
only along the policy's own path mislead the search.
"""

from dataclasses import dataclass

import numpy as np

from ippc_ospi.learning.models import NeuralPolicy
from ippc_ospi.learning.sequences import score_slopes, unroll
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.noise import random_keys
from ippc_ospi.simulator.slopes import Slopes

STEPS = (24, 64)  # in a sequence, at the start of training and at its end
_MOST_ROUNDS = 64  # side by side
_STRIDE = 0.01  # how far a score moves along a slope of the usual steepness
_LONGEST_STRIDE = 20  # in such strides


@dataclass(frozen=True)
class Corrections:
    """One row a state."""

    features: np.ndarray  # (states, features)
    moves: np.ndarray  # (states, numeric fluents) what the teacher adds to the policy's scores


class Rehearsal:
    def __init__(
        self,
        simulator: Simulator,
        slopes: Slopes,
        policy: NeuralPolicy,
        rounds: int,
        rng: np.random.Generator,
    ) -> None:
        self.simulator, self.slopes, self.policy, self.rng = simulator, slopes, policy, rng
        rounds = min(rounds, _MOST_ROUNDS)
        self._states = simulator.starts(rounds)
        self._steps_to_go = rng.integers(1, simulator.problem.horizon + 1, rounds)

    def play(self, progress: float) -> Corrections:
        """Carry every round on for one sequence, restarting those that end."""
        simulator, policy, horizon = self.simulator, self.policy, self.simulator.problem.horizon
        played = unroll(
            simulator, lambda _, *now: policy.scores(*now), self._states, self._steps_to_go,
            random_keys(self.rng, len(self._steps_to_go)),
            min(int(np.interp(progress, (0, 1), STEPS)), horizon),
        )  # fmt: skip
        goes_on = (played.steps_to_go[-1] > 0) & np.isfinite(played.states[-1]).all(axis=0)
        self._states = np.where(goes_on, played.states[-1], simulator.initial_state)
        self._steps_to_go = np.where(goes_on, played.steps_to_go[-1], horizon)

        features = [*map(policy.encoder, played.states[:-1], played.steps_to_go)]
        slopes = score_slopes(
            self.slopes, played, simulator.problem.discount,
            lambda step, by_score: policy.state_slopes(features[step], by_score),
        )  # fmt: skip
        live = np.flatnonzero(played.steps_to_go[:-1])
        return Corrections(np.hstack(features).T[live], _moves(np.hstack([*slopes]).T[live]))


def _moves(slopes: np.ndarray) -> np.ndarray:
    """Feedback can make a few slopes explode, so the unit is one that they hardly affect."""
    sizes = np.abs(slopes)
    usual = np.sqrt(sizes).sum(axis=0) / np.maximum(np.count_nonzero(sizes, axis=0), 1)
    strides = np.clip(slopes / (usual**2 + 1e-30), -_LONGEST_STRIDE, _LONGEST_STRIDE)
    return (_STRIDE * strides).astype(np.float32)
