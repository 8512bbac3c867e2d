"""An evolution strategy over priority lists, for goals that no walk finds, and for queues.

A long conjunction gives no signal until all of it holds. But the ground graph shows which atoms
act on its parts, and a policy that takes those whenever it can often gets there. From that start,
the strategy learns which atoms to take at all, and in what order. The reward is the real one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ippc_ospi.deadline import Deadline
from ippc_ospi.learning.context import TrainingContext
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.learning.trainers import Replicable, Trainer
from ippc_ospi.policies.constant import constant_returns
from ippc_ospi.policies.neural import Architecture, NeuralPolicy
from ippc_ospi.policies.trained import TrainedPolicy
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.analysis.goals import goal_distances
from ippc_ospi.simulator.noise import random_keys


@dataclass(frozen=True)
class Hyperparameters:
    """The size of a generation, and of a step."""

    pairs: int = 64  # of mirrored perturbations, in a generation
    rounds: int = 4  # that value each, on common random numbers
    step_size: float = 2.0
    first_wish: float = 1.5  # to take an atom that acts on a goal, and not to take any other


class PrioritySearch(Replicable):
    """Learns a priority for each atom, by mirrored sampling."""

    hyper = Hyperparameters()

    @staticmethod
    def applies(simulator: Simulator, settings: LearningSettings) -> bool:
        """Where nothing is random, trajectory optimisation looks for such goals."""
        is_observed = not simulator.problem.is_partially_observed
        return settings.network == "auto" and is_observed and not simulator.is_deterministic

    @classmethod
    def variants(cls, context: TrainingContext) -> list[Trainer]:
        """For a long conjunction, or for components that queue for a budget."""
        distances, parts = goal_distances(context.simulator.ground), context.components
        if not distances.any() and parts and parts.has_budgets and parts.are_many:
            distances = np.ones_like(distances)
        return [cls(context, distances)] if distances.any() and not context.exact else []

    def __init__(self, context: TrainingContext, distances: np.ndarray) -> None:
        self.context, self._atoms = context, np.flatnonzero(distances)
        distances = distances[self._atoms]
        # (2, atoms) an atom is taken if its wish is positive, and earlier the higher its priority.
        wishes = np.where(distances == distances.min(), 1, -1) * self.hyper.first_wish
        self._genes = np.array([wishes, distances - distances.min()], float)

    def update(self, progress: float, deadline: Deadline) -> None:
        hyper, rng = self.hyper, self.context.rng
        half = rng.standard_normal((hyper.pairs, *self._genes.shape))
        changes = np.concatenate([half, -half])
        scores, keys = self._scores(self._genes + changes), random_keys(rng, hyper.rounds)
        means = constant_returns(self.context.simulator, scores, keys, deadline)
        beats = means[:, None] > means
        ranks = (beats.mean(axis=1) - beats.mean(axis=0)) / 2  # centred
        self._genes += hyper.step_size * np.tensordot(ranks, changes, 1) / len(ranks)

    def snapshot(self) -> TrainedPolicy:
        """A linear network with no weights. It has no leaf values, so the search rolls it out."""
        context = self.context
        policy = NeuralPolicy(context.simulator.useful_actions, context.encoder, Architecture(()))
        policy.set_scores(self._scores(self._genes[None])[0])
        return TrainedPolicy(policy, None)

    def export(self) -> list[np.ndarray]:
        return [self._genes]

    def load(self, export: Sequence[np.ndarray]) -> None:
        (self._genes,) = export

    def _scores(self, genes: np.ndarray) -> np.ndarray:
        """(candidates, scores) from (candidates, 2, atoms)."""
        scores, wishes, priorities = (
            np.tile(self.context.constant_scores, (len(genes), 1)),
            *genes.swapaxes(0, 1),
        )
        scores[:, self._atoms] = np.where(
            wishes > 0, 2 + np.tanh(priorities / 8), np.tanh(wishes / 8)
        )
        return scores
