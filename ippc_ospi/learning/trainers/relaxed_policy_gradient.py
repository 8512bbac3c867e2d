"""Pathwise policy gradient through a relaxation, in which each comparison is a smooth step.

The true gradient is blind to a cliff in the reward, and walks the policy over it. The rounds are
still played with the real comparisons; only the way back is relaxed. Such a reward has many local
optima, so the trajectories are short and noisy.
"""

from ippc_ospi.learning.context import TrainingContext
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.learning.trainers.policy_gradient import Hyperparameters, PathwisePolicyGradient
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.gradients.step import StepGradients


class RelaxedPolicyGradient(PathwisePolicyGradient):
    """The pathwise policy gradient, with smooth comparisons on the way back."""

    hyper = Hyperparameters(
        steps=(8, 16), parallel_rounds=256, step_size=0.03, exploration=0.3, restarts=(0, 0)
    )

    @staticmethod
    def applies(simulator: Simulator, settings: LearningSettings) -> bool:
        """Where nothing is random, trajectory optimisation finds the cliffs."""
        return len(simulator.coding.numeric_rows) > 0 and not simulator.is_deterministic

    @staticmethod
    def _gradients(context: TrainingContext) -> StepGradients | None:
        return context.simulator.relaxed_gradients(context.some_restart_states(), context.rng)
