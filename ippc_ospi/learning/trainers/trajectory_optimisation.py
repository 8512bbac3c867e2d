"""Trajectory optimisation: evolve a whole round's plan, and refine it along its gradients.

It applies where nothing is random. A plan is a (steps, scores) array, and its policy acts as the
plan did in the nearest state on its way.
"""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from ippc_ospi.deadline import NEVER, Deadline
from ippc_ospi.exact import Unsolvable
from ippc_ospi.learning.context import TrainingContext
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.learning.trainers import Adaptive, Replicable, Trainer
from ippc_ospi.learning.trainers.plans.gradient_ascent import GradientAscent
from ippc_ospi.learning.trainers.plans.integer_programming import programmed_plan
from ippc_ospi.learning.trainers.plans.mutation import Mutation
from ippc_ospi.learning.trainers.plans.quality_diversity import FIRST, RICHEST, Archive
from ippc_ospi.learning.trainers.plans.recombination import Recombination
from ippc_ospi.policies import Policy
from ippc_ospi.policies.networks.features import Encoder, choose_features
from ippc_ospi.policies.neural import Architecture, NeuralPolicy
from ippc_ospi.policies.rollouts import following
from ippc_ospi.policies.trained import TrainedPolicy
from ippc_ospi.policies.trajectories import (
    Trajectories,
    most_trajectories,
    open_loop,
    record_rounds,
    score_gradients,
)
from ippc_ospi.simulator import Simulator


@dataclass(frozen=True)
class Hyperparameters:
    """How a generation is made up, and when the integer programme is tried."""

    archive_share: tuple[float, float] = (0.7, 0.2)  # of a generation, at first and at the end
    fewest_plans: int = 32  # in a generation
    ascending_plans: int = 32
    smooth_ascents: int = 5  # a generation, if no comparison hides reward from the gradients
    # If no plan has beaten the first by this progress, a solver has that share of the budget.
    stalled: float = 0.1
    solver_share: float = 0.3


class TrajectoryOptimisation(Adaptive, Replicable):
    """Keeps the best plan that evolution and gradient ascent have found."""

    hyper, can_take_over = Hyperparameters(), False

    @staticmethod
    def applies(simulator: Simulator, settings: LearningSettings) -> bool:
        fits = most_trajectories(simulator) >= Hyperparameters.fewest_plans
        return settings.network == "auto" and simulator.is_deterministic and fits

    @classmethod
    def variants(cls, context: TrainingContext) -> list[Trainer]:
        """None where an exact teacher can give a policy for every state."""
        return [] if context.exact else [cls(context)]

    def __init__(self, context: TrainingContext) -> None:
        super().__init__(context)
        self.simulator, self.rng = simulator, rng = context.simulator, context.rng
        coding, has_gradients = simulator.coding, simulator.gradients is not None
        plan = np.tile(np.float32(context.constant_scores), (simulator.problem.horizon, 1))
        self._deadline = context.deadline
        if context.start:
            policy = context.start[0]
            keys = context.comparison.keys[:1]
            played = record_rounds(simulator, following(policy), keys, self._deadline)
            plan = policy.scores(played.states[:-1, :, 0].T, played.steps_to_go[:-1, 0]).T.copy()
        fewest, most = self.hyper.fewest_plans, most_trajectories(simulator)
        self._population = int(np.clip(context.parallel_rounds, fewest, most))
        self._archive, self._mutation = Archive(simulator), Mutation(simulator, rng)
        self.best, self.total, self._ascent = plan, -np.inf, None
        self._recombination, self._recombined = Recombination(simulator), plan
        self._evaluate([plan])
        self._first_total, self._may_solve = self.total, not context.settings.iterations
        if has_gradients:
            plans = [self._mutation.varied(plan) for _ in range(self.hyper.ascending_plans)]
            self._ascent = GradientAscent(np.stack(plans, axis=2), coding.score_limits, rng)

    def update(self, progress: float, deadline: Deadline) -> None:
        """Some gradient steps, then a generation."""
        self._deadline = deadline
        if self._may_solve and progress > self.hyper.stalled and self.total <= self._first_total:
            self._solve(deadline.within(self.hyper.solver_share * self.context.budget))
        if self._ascent:
            for _ in range(1 if self._archive.has_margins else self.hyper.smooth_ascents):
                self._ascend(self._ascent)
        self._evaluate(self._children(float(np.interp(progress, (0, 1), self.hyper.archive_share))))

    def snapshot(self) -> TrainedPolicy:
        """It has no leaf values, since one rollout is exact."""
        simulator, (states, steps_to_go) = self.simulator, self._visited
        encoder = Encoder(simulator, choose_features(simulator, states, forecasts=0))
        architecture = Architecture((len(steps_to_go),), is_plan=True)
        policy = NeuralPolicy(simulator.useful_actions, encoder, architecture)
        table = {"places": encoder(states, steps_to_go).T, "scores": self.best[: len(steps_to_go)]}
        policy.network.load_state_dict({name: torch.from_numpy(a) for name, a in table.items()})
        return TrainedPolicy(policy, None)

    def review(self, reward: float, better: Policy | None, deadline: Deadline) -> None:
        """A better policy's round is one more plan to improve on."""
        if better is None:
            return
        simulator, self._deadline = self.simulator, deadline
        played = record_rounds(
            simulator, following(better), self.context.comparison.keys[:1], deadline
        )
        states, actions = played.states[:-1, :, 0].T, played.actions[:, :, 0].T
        self._evaluate([simulator.useful_actions.scores_of(states, actions).T.copy()])

    def export(self) -> list[np.ndarray]:
        return [self.best, self._recombined]

    def merge(self, exports: Sequence[Sequence[np.ndarray]], updates: Sequence[int]) -> None:
        """The island model: each replica keeps its population, and the best plans migrate."""
        self._deadline = NEVER
        self._evaluate([plan for export in exports for plan in export])

    def _solve(self, deadline: Deadline) -> None:
        self._may_solve = False
        with contextlib.suppress(Unsolvable):
            if (plan := programmed_plan(self.simulator, deadline)) is not None:
                self._evaluate([plan])

    def _ascend(self, ascent: GradientAscent) -> None:
        played, totals = self._evaluate(ascent.each())
        ascent.step(score_gradients(self.simulator, played))
        for rank, laggard in enumerate(ascent.laggards(totals)):
            ascent.replace(laggard, self._mutation.varied(self.best) if rank % 2 else self.best)

    def _children(self, archive_share: float) -> list[np.ndarray]:
        vary, rng, room = self._mutation, self.rng, self._population
        count = max(int(archive_share * room / 2), 1)
        rich = self._archive.draw(RICHEST, count, rng)
        children = [self._recombined] * (len(self._recombination.parts) > 1)
        children += [vary.continued(*found) for found in self._archive.draw(FIRST, count, rng)]
        children += [vary.varied(*found) for found in rich]
        ascending = self._ascent.each() if self._ascent else []
        mates = [self.best, *ascending, *(plan for plan, _ in rich)]
        for mate in rng.integers(len(mates), size=room // 6):
            children.append(vary.crossed(self.best, mates[mate]))
        return children + [vary.varied(self.best) for _ in range(room - len(children))]

    def _evaluate(self, plans: list[np.ndarray]) -> tuple[Trajectories, np.ndarray]:
        act, keys = open_loop(self.simulator, np.array(plans)), np.zeros(len(plans), np.uint32)
        played = record_rounds(self.simulator, act, keys, self._deadline)
        totals = played.totals(self.simulator.problem.discount)
        self._archive.add(plans, played, totals)
        if len((mixing := self._recombination).parts) > 1:
            self._recombined = mixing.improved(self._recombined, plans, mixing.totals(played))
        if totals[best := totals.argmax()] > self.total:
            self.best, self.total = plans[best].copy(), float(totals[best])
            steps = np.flatnonzero(played.steps_to_go[:-1, best])
            self._visited = played.states[steps, :, best].T.copy(), played.steps_to_go[steps, best]
        return played, totals
