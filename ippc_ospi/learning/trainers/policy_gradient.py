"""Pathwise policy gradient for numeric actions: backpropagate through the simulator's steps.

One sampled perturbation says little about dozens of reals, and nothing about an action whose
effect takes many steps to show. A trajectory run backwards gives the gradient of every score at
once. It neither uses leaf values nor fits any: their gradients are too rough to follow, and values
fitted only along the policy's own path mislead the search. Atoms are left to expert iteration.
"""

from dataclasses import dataclass

import numpy as np
import torch

from ippc_ospi.deadline import Deadline
from ippc_ospi.learning.context import TrainingContext
from ippc_ospi.learning.regression import Optimiser
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.learning.trainers import Trainer
from ippc_ospi.learning.trainers.expert_iteration import ExpertIteration
from ippc_ospi.learning.trainers.initialisation import initial_networks
from ippc_ospi.policies.neural import NeuralPolicy, NeuralValue, TrainedPolicy
from ippc_ospi.policies.rollouts import following
from ippc_ospi.policies.trajectories import record, score_gradients
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.noise import random_keys


@dataclass(frozen=True)
class Hyperparameters:
    steps: tuple[int, int] = (24, 64)  # in a trajectory, at the start of training and at its end
    parallel_rounds: int = 64  # at most
    step_size: float = 0.01  # how far a score moves along a gradient of the usual size
    clip: float = 20  # in gradients of that size
    recall: float = 0.02  # the share by which a score is drawn back from where it changes nothing
    rate_factor: float = 0.5


class PathwisePolicyGradient(Trainer):
    hyper = Hyperparameters()

    @staticmethod
    def applies(simulator: Simulator, settings: LearningSettings) -> bool:
        return simulator.gradients is not None

    @classmethod
    def variants(cls, context: TrainingContext) -> list[Trainer]:
        return [cls(context, *networks) for networks in initial_networks(context)]

    def __init__(self, context: TrainingContext, policy: NeuralPolicy, value: NeuralValue) -> None:
        self.context, self.policy, simulator = context, policy, context.simulator
        self._optimiser = Optimiser(policy.network, context.rng)
        rounds = min(context.parallel_rounds, self.hyper.parallel_rounds)
        self._states = simulator.starts(rounds)
        self._steps_to_go = context.rng.integers(1, simulator.problem.horizon + 1, rounds)
        self._for_atoms = (
            ExpertIteration(context, policy, value) if simulator.coding.atoms else None
        )

    def update(self, progress: float, deadline: Deadline) -> None:
        """Carry every round on for one trajectory, restarting those that end."""
        if self._for_atoms:
            self._for_atoms.update(progress, deadline)
        simulator, policy, problem = (
            self.context.simulator,
            self.policy,
            self.context.simulator.problem,
        )
        keys = random_keys(self.context.rng, len(self._steps_to_go))
        steps = min(int(np.interp(progress, (0, 1), self.hyper.steps)), problem.horizon)
        act = following(policy)
        played = record(simulator, act, self._states, self._steps_to_go, keys, steps, deadline)
        goes_on = (played.steps_to_go[-1] > 0) & np.isfinite(played.states[-1]).all(axis=0)
        self._states = np.where(goes_on, played.states[-1], simulator.initial_state)
        self._steps_to_go = np.where(goes_on, played.steps_to_go[-1], problem.horizon)

        features = [*map(policy.encoder, played.states[:-1], played.steps_to_go)]
        gradients = score_gradients(
            simulator, played, lambda t, by_score: policy.state_gradients(features[t], by_score)
        )
        live = np.flatnonzero(played.steps_to_go[:-1])
        moves = self._normalised(np.hstack([*gradients]).T[live])
        self._regress(torch.from_numpy(np.hstack(features).T[live]), moves, 1.01 - progress)

    def snapshot(self) -> TrainedPolicy:
        if self._for_atoms:
            return self._for_atoms.snapshot()
        return TrainedPolicy(self.policy.snapshot(), None)

    def _normalised(self, gradients: np.ndarray) -> torch.Tensor:
        """Feedback can make a few gradients explode, so the unit is one that they hardly affect."""
        sizes = np.abs(gradients)
        usual = np.sqrt(sizes).sum(axis=0) / np.maximum(np.count_nonzero(sizes, axis=0), 1)
        clipped = np.clip(gradients / (usual**2 + 1e-30), -self.hyper.clip, self.hyper.clip)
        return torch.from_numpy((self.hyper.step_size * clipped).astype(np.float32))

    def _regress(self, features: torch.Tensor, moves: torch.Tensor, rate_factor: float) -> None:
        """Least squares towards the numeric scores plus `moves`. Both have one row a state."""
        network, coding = self.policy.network, self.policy.space.coding
        limits = torch.from_numpy(coding.score_limits.T)

        def numeric(inputs: torch.Tensor) -> torch.Tensor:
            return network(inputs.T)[len(coding.atoms) :].T

        with torch.no_grad():
            old = numeric(features)
        targets = old + moves - self.hyper.recall * (old - old.clamp(-limits, limits))
        self._optimiser.run(
            np.arange(len(features)),
            lambda rows: (numeric(features[rows]) - targets[rows]).square().mean(),
            self.hyper.rate_factor * rate_factor,
        )
        self.policy.refresh()
