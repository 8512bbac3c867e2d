"""Pathwise policy gradient through whole rounds, which all begin at the initial state.

Short trajectories from far-flung states find distant goals, but their gradients miss whatever pays
later, as saving for old age does. These gradients are unbiased, and the network's inputs are scaled
to the states that rounds really pass through.
"""

import dataclasses

from ippc_ospi.learning.context import TrainingContext
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.learning.trainers import Trainer, Trial
from ippc_ospi.learning.trainers.policy_gradient import Hyperparameters, PathwisePolicyGradient
from ippc_ospi.policies.baselines import ConstantPolicy
from ippc_ospi.policies.networks.features import Encoder, choose_features, with_logarithms
from ippc_ospi.policies.rollouts import visited_states
from ippc_ospi.simulator import Simulator

_LONGEST_ROUND, _SAMPLE = 128, 2048


class WholeRoundGradient(PathwisePolicyGradient):
    """The pathwise policy gradient, with no truncation and no restarts."""

    hyper = Hyperparameters(
        steps=(_LONGEST_ROUND, _LONGEST_ROUND), restarts=(0, 0), shifted_share=0, hopping_share=0
    )
    trial = Trial(updates=30, most_share=0.1)

    @staticmethod
    def applies(simulator: Simulator, settings: LearningSettings) -> bool:
        """Where nothing is random, trajectory optimisation does this for a plan."""
        is_suited = not simulator.is_deterministic and not simulator.coding.atoms
        is_short = simulator.problem.horizon <= _LONGEST_ROUND
        return is_suited and is_short and simulator.gradients is not None

    @classmethod
    def variants(cls, context: TrainingContext) -> list[Trainer]:
        simulator = context.simulator
        if not context.start:
            constant = ConstantPolicy(simulator.useful_actions, context.constant_scores)
            states = visited_states(simulator, constant, _SAMPLE, context.rng, context.deadline)[0]
            features = with_logarithms(simulator, choose_features(simulator, states, 0), states)
            context = dataclasses.replace(context, encoder=Encoder(simulator, features))
        return super().variants(context)[:1]
