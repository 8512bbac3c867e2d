"""Everything that could be played, under its name in the learning log.

Beside these there are a table, if the problem can be solved, and any policy that was at hand.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

from ippc_ospi.deadline import Deadline
from ippc_ospi.learning.trainers import Trainer
from ippc_ospi.learning.trainers.certainty_equivalence import CertaintyEquivalence
from ippc_ospi.learning.trainers.differential_training import DifferentialTraining
from ippc_ospi.learning.trainers.evolution_strategy import EvolutionStrategy
from ippc_ospi.learning.trainers.expert_iteration import ExpertIteration
from ippc_ospi.learning.trainers.factored_actor_critic import FactoredActorCritic
from ippc_ospi.learning.trainers.goal_directed import GoalDirectedTraining
from ippc_ospi.learning.trainers.iterative_lqr import IterativeLQR
from ippc_ospi.learning.trainers.point_based import PointBasedValueIteration
from ippc_ospi.learning.trainers.policy_gradient import PathwisePolicyGradient
from ippc_ospi.learning.trainers.trajectory_optimisation import TrajectoryOptimisation
from ippc_ospi.policies.baselines import ConstantPolicy, NoopPolicy, RandomPolicy
from ippc_ospi.policies.comparison import Comparison
from ippc_ospi.policies.constant import best_constant_action
from ippc_ospi.policies.first_order_greedy import FirstOrderGreedy
from ippc_ospi.policies.mean_field_planning import MeanFieldPlanning
from ippc_ospi.policies.storage import StoredPolicy
from ippc_ospi.simulator.compiler.graph import NotCompilable

TABLE, EARLIER = "table", "an earlier policy"
_MOST_TRIALS = 256  # of constant actions, side by side

# Each says for itself whether it `applies`.
TRAINERS: dict[str, type[Trainer]] = {
    "trajectory optimisation": TrajectoryOptimisation,
    "iterative LQR": IterativeLQR,
    "differential training": DifferentialTraining,
    "factored actor-critic": FactoredActorCritic,
    "pathwise policy gradient": PathwisePolicyGradient,
    "expert iteration": ExpertIteration,
    "goal-directed training": GoalDirectedTraining,
    "point-based value iteration": PointBasedValueIteration,
    "certainty equivalence": CertaintyEquivalence,
    "evolution strategy": EvolutionStrategy,
}


def _constant(comparison: Comparison, deadline: Deadline) -> StoredPolicy:
    simulator, trials = comparison.simulator, min(comparison.rounds, _MOST_TRIALS)
    scores = best_constant_action(simulator, trials, comparison.rng, deadline)
    return ConstantPolicy(simulator.useful_actions, scores)


def _mean_field(comparison: Comparison, deadline: Deadline) -> StoredPolicy | None:
    deadline = deadline.within(deadline.seconds_left / 2, grace=0)  # to leave time to measure it
    with contextlib.suppress(NotCompilable, RecursionError):
        if not comparison.simulator.hidden_rows:
            return MeanFieldPlanning(comparison.simulator, deadline)
    return None


def _first_order_greedy(comparison: Comparison, deadline: Deadline) -> StoredPolicy | None:
    return None if comparison.simulator.hidden_rows else FirstOrderGreedy.of(comparison.simulator)


class Baseline(NamedTuple):
    """A policy that needs no training."""

    name: str
    build: Callable[[Comparison, Deadline], StoredPolicy | None]  # None where it does not apply
    fewest_atoms: int = 0  # for it to be tried; fewer are left to the networks and the search
    needs_simulator: bool = True


BASELINES = {  # by their kinds
    "noop": Baseline("the no-op", lambda own, _: NoopPolicy(own.simulator)),
    "random": Baseline(
        "the random policy", lambda own, _: RandomPolicy(own.simulator.legal_actions, own.rng)
    ),
    "constant": Baseline("the best constant action", _constant),
    "mean-field": Baseline("mean-field planning", _mean_field, fewest_atoms=40),
    "marginal": Baseline(
        "the first-order greedy policy",
        _first_order_greedy,
        fewest_atoms=128,
        needs_simulator=False,
    ),
}
