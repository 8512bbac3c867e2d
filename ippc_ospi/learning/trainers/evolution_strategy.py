"""Direct policy search by CMA-ES (Hansen and Ostermeier 2001), on the returns of whole rounds.

It needs neither leaf values nor gradients, but suits only a family with few parameters.
"""

from dataclasses import dataclass

import cmaes
import numpy as np

from ippc_ospi.deadline import Deadline
from ippc_ospi.learning.context import TrainingContext
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.learning.trainers import Trainer
from ippc_ospi.learning.trainers.policy_families import Family, LinearPolicies, PriorityLists
from ippc_ospi.policies.rollouts import returns
from ippc_ospi.policies.trained import TrainedPolicy
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.noise import random_keys


@dataclass(frozen=True)
class Hyperparameters:
    """The size of a generation, and how its members are ranked."""

    population: int = 64
    most_correlated: int = 40  # parameters; with more, the covariance is diagonal
    retest: int = 3  # times as many rounds, for so small a part of the population
    optimistic_share: float = 0.35  # of the budget, over which a family's optimism falls to 0
    smoothing: float = 0.3  # the weight of each new mean in the policy that is offered


class EvolutionStrategy(Trainer):
    """Ranks each generation of a family's members on common random numbers."""

    hyper = Hyperparameters()

    @staticmethod
    def applies(simulator: Simulator, settings: LearningSettings) -> bool:
        is_hidden = simulator.problem.is_partially_observed
        return settings.network == "auto" or (settings.network == "linear" and is_hidden)

    @classmethod
    def variants(cls, context: TrainingContext) -> list[Trainer]:
        families = LinearPolicies.of(context), PriorityLists.of(context)
        return [cls(context, family) for family in families if family]

    def __init__(self, context: TrainingContext, family: Family) -> None:
        super().__init__(context)
        self._family, self.label, self._offered = family, family.name, family.start.copy()
        self._strategy = self._new_strategy()

    def update(self, progress: float, deadline: Deadline) -> None:
        hyper, family, strategy = self.hyper, self._family, self._strategy
        rounds = round(float(np.interp(progress, (0, 1), family.rounds)))
        optimism = family.optimism * max(1 - progress / hyper.optimistic_share, 0)
        members = np.array([strategy.ask() for _ in range(hyper.population)])

        def ranking(totals: np.ndarray) -> np.ndarray:
            return np.argsort(-(totals.mean(axis=1) + optimism * totals.std(axis=1)))

        totals = self._returns(members, rounds, deadline)
        best, others = np.split(ranking(totals), [hyper.population // hyper.retest])
        more = self._returns(members[best], hyper.retest * rounds, deadline)
        order = np.append(best[ranking(np.hstack([totals[best], more]))], others)
        strategy.tell([(members[member], rank) for rank, member in enumerate(order)])
        self._offered += hyper.smoothing * (strategy.mean - self._offered)
        if strategy.should_stop():  # its spread has collapsed, or is running away
            self._strategy = self._new_strategy()

    def snapshot(self) -> TrainedPolicy:
        """It has no leaf values, so the search rolls it out."""
        return TrainedPolicy(self._family.policy(self._offered), None)

    def _new_strategy(self) -> cmaes.CMA | cmaes.SepCMA:
        kind = cmaes.CMA if len(self._offered) <= self.hyper.most_correlated else cmaes.SepCMA
        seed = int(self.context.rng.integers(2**32))
        return kind(self._offered.copy(), 1.0, seed=seed, population_size=self.hyper.population)

    def _returns(self, members: np.ndarray, rounds: int, deadline: Deadline) -> np.ndarray:
        """(members, rounds)"""
        simulator, act = self.context.simulator, self._family.actor(members.repeat(rounds, axis=0))
        keys = np.tile(random_keys(self.context.rng, rounds), len(members))
        times = np.full(len(keys), simulator.problem.horizon)
        totals = returns(simulator, act, simulator.starts(len(keys)), times, keys, deadline)
        return np.nan_to_num(totals, nan=-1e100).clip(-1e100, 1e100).reshape(-1, rounds)
