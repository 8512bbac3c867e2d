"""Pathwise policy gradient for numeric actions: backpropagate through the simulator's steps.

One sampled perturbation says little about dozens of reals, and nothing about an action whose
effect takes many steps to show. A trajectory run backwards gives the gradient of every score at
once. It neither uses leaf values nor fits any: their gradients are too rough to follow, and values
fitted only along the policy's own path mislead the search. Atoms are left to expert iteration.

In a random problem two more variants race the truncated one. The true gradient is blind to a cliff
in the reward, so the *relaxed* one takes each comparison for a smooth step on the way back. Short
trajectories miss whatever pays much later, so the third runs through *whole rounds*.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from ippc_ospi.deadline import Deadline
from ippc_ospi.learning.context import TrainingContext
from ippc_ospi.learning.regression import Optimiser
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.learning.trainers import Adaptive, Replicable, Trainer, Trial
from ippc_ospi.learning.trainers.basin_hopping import BasinHopping
from ippc_ospi.learning.trainers.expert_iteration import ExpertIteration
from ippc_ospi.learning.trainers.initialisation import initial_networks
from ippc_ospi.policies import Policy
from ippc_ospi.policies.baselines import ConstantPolicy
from ippc_ospi.policies.networks.features import Encoder, choose_features, with_logarithms
from ippc_ospi.policies.neural import NeuralPolicy, NeuralValue
from ippc_ospi.policies.rollouts import Actor, visited_states
from ippc_ospi.policies.trained import TrainedPolicy
from ippc_ospi.policies.trajectories import record, score_gradients
from ippc_ospi.simulator import Proposals, Simulator
from ippc_ospi.simulator.gradients.step import StepGradients
from ippc_ospi.simulator.noise import random_keys


@dataclass(frozen=True)
class Hyperparameters:
    """The length of the trajectories, their exploration, and the size of a step."""

    label: str = ""
    trial: Trial = Trainer.trial
    steps: tuple[int, int] = (16, 32)  # in a trajectory, at the start of training and at its end
    parallel_rounds: int = 128  # at most
    step_size: float = 0.01  # how far a score moves along a gradient of the usual size
    clip: float = 20  # in gradients of that size
    recall: float = 0.02  # the share by which a score is drawn back from where it changes nothing
    rate_factor: float = 0.5
    restarts: tuple[float, float] = (2.0, 0.0)  # leaps to a restart state, in a round
    exploration: float = 0.0  # the spread of noise on the scores at first; it falls to 0
    exploring_share: float = 0.6  # of the training
    # Of rounds have one fluent's score shifted, so that the others learn to cope with a hop.
    shifted_share: float = 0.3
    patience: int = 4  # validations below its best, after which it goes back to that
    hopping_share: float = 0.85  # likewise; the rest lets the policy settle


_LONGEST_ROUND, _SAMPLE = 128, 2048  # steps; and states that the inputs are scaled to
TRUNCATED = Hyperparameters()
# A reward with cliffs has many local optima, so these trajectories are short and noisy.
RELAXED = Hyperparameters(
    "relaxed", steps=(8, 16), parallel_rounds=256, step_size=0.03, exploration=0.3, restarts=(0, 0)
)
WHOLE_ROUNDS = Hyperparameters(
    "whole rounds", Trial(updates=30, most_share=0.1), steps=(_LONGEST_ROUND, _LONGEST_ROUND),
    restarts=(0, 0), shifted_share=0, hopping_share=0,
)  # fmt: skip


class PathwisePolicyGradient(Adaptive, Replicable):
    """Regresses a network on its own scores, moved along their gradients."""

    @staticmethod
    def applies(simulator: Simulator, settings: LearningSettings) -> bool:
        return len(simulator.coding.numeric_rows) > 0

    @classmethod
    def variants(cls, context: TrainingContext) -> list[Trainer]:
        """Where nothing is random, trajectory optimisation finds cliffs and late effects."""
        simulator = context.simulator
        found = cls._on_each_network(context, simulator.gradients, TRUNCATED)
        if simulator.is_deterministic:
            return found
        relaxed = simulator.relaxed_gradients(context.some_restart_states(), context.rng)
        found += cls._on_each_network(context, relaxed, RELAXED)
        is_short = simulator.problem.horizon <= _LONGEST_ROUND
        if simulator.gradients and is_short and not simulator.coding.atoms:
            context = context if context.start else _with_inputs_for_rounds(context)
            found += cls._on_each_network(context, simulator.gradients, WHOLE_ROUNDS)[:1]
        return found

    @classmethod
    def _on_each_network(
        cls, context: TrainingContext, gradients: StepGradients | None, hyper: Hyperparameters
    ) -> list[Trainer]:
        if gradients is None:
            return []
        return [cls(context, *pair, gradients, hyper) for pair in initial_networks(context)]

    def __init__(
        self, context: TrainingContext, policy: NeuralPolicy, value: NeuralValue,
        gradients: StepGradients, hyper: Hyperparameters,
    ) -> None:  # fmt: skip
        self.hyper, self.label, self.trial = hyper, hyper.label, hyper.trial
        self.context, self.policy, simulator = context, policy, context.simulator
        self._step_gradients, self._hopping = gradients, BasinHopping(context, policy)
        self._optimiser = Optimiser(policy, context.rng)
        rounds = min(context.parallel_rounds, self.hyper.parallel_rounds)
        self._states, self._shifts = simulator.starts(rounds), self._hopping.some_shifts(rounds, 0)
        self._steps_to_go = context.rng.integers(1, simulator.problem.horizon + 1, rounds)
        self._for_atoms = (
            ExpertIteration(context, policy, value) if simulator.coding.atoms else None
        )
        self._best, self._setbacks = (-np.inf, self.export()), 0

    def update(self, progress: float, deadline: Deadline) -> None:
        """Carry every round on for one trajectory, restarting those that end."""
        if self._for_atoms:
            self._for_atoms.update(progress, deadline)
        simulator, policy = self.context.simulator, self.policy
        problem = simulator.problem
        keys = random_keys(self.context.rng, len(self._steps_to_go))
        steps = min(int(np.interp(progress, (0, 1), self.hyper.steps)), problem.horizon)
        spread = np.interp(progress, (0, self.hyper.exploring_share), (self.hyper.exploration, 0))
        act, is_free = self._exploring(float(spread)), self._shifts == 0
        played = record(simulator, act, self._states, self._steps_to_go, keys, steps, deadline)
        goes_on = (played.steps_to_go[-1] > 0) & np.isfinite(played.states[-1]).all(axis=0)
        self._states = np.where(goes_on, played.states[-1], simulator.initial_state)
        self._steps_to_go = np.where(goes_on, played.steps_to_go[-1], problem.horizon)
        shifted = self.hyper.shifted_share * (progress < self.hyper.hopping_share)
        self._shifts = np.where(
            goes_on, self._shifts, self._hopping.some_shifts(len(keys), shifted)
        )
        share = np.interp(progress, (0, 1), self.hyper.restarts)
        elsewhere = self.context.rng.random(len(keys)) < share * steps / problem.horizon
        self._states[:, elsewhere] = self.context.some_restart_states()[:, : elsewhere.sum()]

        features = [*map(policy.encoder, played.states[:-1], played.steps_to_go)]
        gradients = is_free * score_gradients(
            simulator,
            played,
            lambda t, by_score: policy.state_gradients(features[t], is_free * by_score),
            self._step_gradients,
        )
        live = np.flatnonzero(played.steps_to_go[:-1])
        moves = self._normalised(np.hstack([*gradients]).T[live])
        self._regress(torch.from_numpy(np.hstack(features).T[live]), moves, 1.01 - progress)
        if progress < self.hyper.hopping_share:
            self._hopping.advance(len(live), deadline)

    def snapshot(self) -> TrainedPolicy:
        if self._for_atoms:
            return self._for_atoms.snapshot()
        return TrainedPolicy(self.policy.snapshot(), None)

    @property
    def losses(self) -> tuple[float, float]:
        return self._for_atoms.losses if self._for_atoms else (self._optimiser.loss, np.nan)

    def review(self, reward: float, better: Policy | None, deadline: Deadline) -> None:
        """Biased gradients can lead steadily away from a good policy."""
        self._setbacks += 1
        if reward >= self._best[0]:
            self._best, self._setbacks = (reward, self.export()), 0
        elif self._setbacks >= self.hyper.patience:
            self.load(self._best[1])
            self._setbacks = 0

    def export(self) -> list[np.ndarray]:
        return self._for_atoms.export() if self._for_atoms else [self.policy.weights()]

    def load(self, export: Sequence[np.ndarray]) -> None:
        if self._for_atoms:
            self._for_atoms.load(export)
        else:
            self.policy.set_weights(export[0])

    def _exploring(self, spread: float) -> Actor:
        policy, coding, rng = self.policy, self.policy.space.coding, self.context.rng

        def act(step: int, playing: np.ndarray, states: np.ndarray, left: np.ndarray) -> Proposals:
            scores = policy.scores(states, left)
            numeric = scores[len(coding.atoms) :]
            numeric += self._shifts[:, playing]
            if spread:
                numeric.clip(-coding.score_limits, coding.score_limits, out=numeric)
                numeric += spread * rng.standard_normal(numeric.shape, np.float32)
            return policy.space.propose(states, scores, 1)

        return act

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


def _with_inputs_for_rounds(context: TrainingContext) -> TrainingContext:
    """Scaled to the states that rounds pass through, which restart states may lie far from."""
    simulator = context.simulator
    constant = ConstantPolicy(simulator.useful_actions, context.constant_scores)
    states = visited_states(simulator, constant, _SAMPLE, context.rng, context.deadline)[0]
    features = with_logarithms(simulator, choose_features(simulator, states, 0), states)
    return replace(context, encoder=Encoder(simulator, features))
