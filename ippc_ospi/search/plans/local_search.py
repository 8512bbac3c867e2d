"""Stochastic local search on a plan, by successive halving on common random numbers.

Each component is judged on its own reward terms, so one rollout tries a change in all of them.
"""

from dataclasses import dataclass

import numpy as np

from ippc_ospi.deadline import Deadline
from ippc_ospi.search.plans.mutation import Mutation
from ippc_ospi.search.plans.rollouts import PlanRollouts
from ippc_ospi.simulator.noise import random_keys

_STAGES, _HALVING = 3, 4  # each stage keeps one plan in so many, and samples it so much more
_FEWEST_SAMPLES, _FEWEST_MUTANTS, _MOST_MUTANTS = 4, 16, 128
FEWEST_ROLLOUTS = _STAGES * _FEWEST_SAMPLES * _FEWEST_MUTANTS


@dataclass(frozen=True)
class LocalSearch:
    """Improves a plan by one generation of mutants."""

    roll_out: PlanRollouts
    mutation: Mutation
    rng: np.random.Generator

    def improved(
        self, particles: np.ndarray, steps_to_go: int, plan: np.ndarray, rollouts: float,
        deadline: Deadline,
    ) -> np.ndarray:  # fmt: skip
        """One generation, of about so many rollouts."""
        owners, a_stage = self.roll_out.credit.owners, rollouts / _STAGES
        count = int(np.clip(a_stage / _FEWEST_SAMPLES, _FEWEST_MUTANTS, _MOST_MUTANTS))
        mutants = self.mutation(plan, count)
        for stage in range(_STAGES):
            plans = np.dstack([plan, mutants])
            keys = random_keys(self.rng, max(round(a_stage / plans.shape[2]), 2))
            totals = self.roll_out(particles, steps_to_go, plans, keys, len(plan), deadline)
            gains = (totals[:, 1:] - totals[:, :1]).mean(axis=2)
            gains[gains == 0] = -np.inf  # such a change is none
            is_last = stage == _STAGES - 1
            order = np.argsort(-gains, axis=1)[:, : 1 if is_last else max(count // _HALVING, 2)]
            mutants, count = np.take_along_axis(mutants, order[owners][None], 2), order.shape[1]
            if stage == _STAGES - 2:
                mutants = np.dstack([mutants, *_unions(plan, mutants)])
        return np.where((gains.max(axis=1) > 0)[owners], mutants[:, :, 0], plan)


def _unions(plan: np.ndarray, mutants: np.ndarray) -> list[np.ndarray]:
    """The changes of the best 2, 4, 8... mutants together. The better one settles any conflict."""
    union, found = plan, []
    for rank in range(mutants.shape[2]):
        union = np.where(union == plan, mutants[:, :, rank], union)
        if rank and not (rank + 1) & rank:
            found.append(union)
    return found
