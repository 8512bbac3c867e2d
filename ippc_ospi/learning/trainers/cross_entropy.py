"""A linear policy on a belief's marginals, by the cross-entropy method (Szita and Lőrincz, 2006).

Whole rounds judge each candidate, so it needs neither leaf values nor gradients through the filter.
It sees a rare penalty at its full weight, and a walk that pays only through what is learned there.
"""

from dataclasses import dataclass

import numpy as np
import torch

from ippc_ospi.deadline import Deadline
from ippc_ospi.learning.context import TrainingContext
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.learning.trainers import Trainer
from ippc_ospi.policies.networks.features import TIME_FEATURES
from ippc_ospi.policies.neural import Architecture, NeuralPolicy
from ippc_ospi.policies.rollouts import returns
from ippc_ospi.policies.trained import TrainedPolicy
from ippc_ospi.simulator import Proposals, Simulator
from ippc_ospi.simulator.noise import random_keys


@dataclass(frozen=True)
class Hyperparameters:
    """The size of a generation, and how its members are ranked."""

    most_weights: int = 40
    population: int = 64
    elite: int = 8
    rounds: tuple[int, int] = (4, 24)  # for each candidate, at first and at the end
    retest: int = 3  # times as many rounds, for so small a part of the population
    # A candidate's merit is its mean and so many standard deviations, at first; or else doing
    # nothing would beat every clumsy attempt at a goal.
    optimism: float = 1.0
    sober_from: float = 0.35  # of the budget
    smoothing: float = 0.3  # the weight of each new mean in the policy that is offered


class CrossEntropy(Trainer):
    """Fits a Gaussian over the weights to the best policies of each generation."""

    hyper = Hyperparameters()

    @staticmethod
    def applies(simulator: Simulator, settings: LearningSettings) -> bool:
        return simulator.problem.is_partially_observed and settings.network in ("auto", "linear")

    @classmethod
    def variants(cls, context: TrainingContext) -> list[Trainer]:
        inputs = context.encoder.size - TIME_FEATURES + 1
        is_small = inputs * context.simulator.coding.score_count <= cls.hyper.most_weights
        return [cls(context)] if is_small else []

    def __init__(self, context: TrainingContext) -> None:
        super().__init__(context)
        coding, inputs = context.simulator.coding, context.encoder.size - TIME_FEATURES
        self._shape = coding.score_count, inputs + 1  # the last column is the bias
        start, spreads = np.zeros(self._shape), np.ones(self._shape)
        start[len(coding.atoms) :, -1] = context.constant_scores[len(coding.atoms) :]
        spreads[len(coding.atoms) :] = 0.2
        self._mean, self._covariance = start.ravel(), np.diag(spreads.ravel() ** 2)
        self._offered = self._mean.copy()

    def update(self, progress: float, deadline: Deadline) -> None:
        hyper, rng = self.hyper, self.context.rng
        rounds = round(float(np.interp(progress, (0, 1), hyper.rounds)))
        candidates = rng.multivariate_normal(self._mean, self._covariance, hyper.population)
        optimism = hyper.optimism * max(1 - progress / hyper.sober_from, 0)

        def ranking(totals: np.ndarray) -> np.ndarray:
            return np.argsort(-(totals.mean(axis=1) + optimism * totals.std(axis=1)))

        totals = self._totals(candidates, rounds, deadline)
        best = ranking(totals)[: hyper.population // hyper.retest]
        more = self._totals(candidates[best], hyper.retest * rounds, deadline)
        elite = best[ranking(np.hstack([totals[best], more]))[: hyper.elite]]
        steps = candidates[elite] - self._mean
        # About the old mean, so that the spread grows along a slope instead of collapsing on it.
        spread = steps.T @ steps / len(steps)
        self._covariance += (
            hyper.elite / (hyper.elite + 2 * len(spread)) * (spread - self._covariance)
        )
        self._mean = self._mean + steps.mean(axis=0)
        self._offered += hyper.smoothing * (self._mean - self._offered)

    def snapshot(self) -> TrainedPolicy:
        context, weights = self.context, self._offered.reshape(self._shape)
        policy = NeuralPolicy(context.simulator.useful_actions, context.encoder, Architecture(()))
        padded = np.pad(weights[:, :-1], ((0, 0), (0, TIME_FEATURES)))
        values = {"last.weight": padded, "last.bias": weights[:, -1]}
        policy.network.load_state_dict({k: torch.tensor(v) for k, v in values.items()})
        policy.refresh()
        return TrainedPolicy(policy, None)

    def _totals(self, candidates: np.ndarray, rounds: int, deadline: Deadline) -> np.ndarray:
        """(candidates, rounds) on common noise."""
        simulator, encoder = self.context.simulator, self.context.encoder
        weights = candidates.reshape(-1, *self._shape).repeat(rounds, axis=0)

        def act(step: int, playing: np.ndarray, states: np.ndarray, left: np.ndarray) -> Proposals:
            inputs, own = encoder(states, left)[:-TIME_FEATURES], weights[playing]
            scores = np.einsum("bsf,fb->sb", own[:, :, :-1], inputs) + own[:, :, -1].T
            return simulator.useful_actions.propose(states, scores, 1)

        keys, count = np.tile(random_keys(self.context.rng, rounds), len(candidates)), len(weights)
        times = np.full(count, simulator.problem.horizon)
        totals = returns(simulator, act, simulator.starts(count), times, keys, deadline)
        return np.nan_to_num(totals, nan=-1e100).clip(-1e100, 1e100).reshape(-1, rounds)
