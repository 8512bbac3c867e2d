"""Families of policies with so few parameters that whole rounds can tell good ones from bad."""

from abc import ABC, abstractmethod

import numpy as np
import torch

from ippc_ospi.learning.context import TrainingContext
from ippc_ospi.policies.networks.features import TIME_FEATURES
from ippc_ospi.policies.neural import Architecture, NeuralPolicy
from ippc_ospi.policies.rollouts import Actor
from ippc_ospi.policies.trajectories import open_loop
from ippc_ospi.simulator import Proposals
from ippc_ospi.simulator.analysis.goals import goal_distances

_MOST_WEIGHTS = 40  # of a linear policy
_NUMERIC_UNIT = 0.2  # of a weight on a numeric score, where a bounded fluent spans 2
_FIRST_WISH = 1.5  # to take an atom that acts on a goal, and not to take any other


class Family(ABC):
    """A change of 1 in any parameter is a fair first step."""

    name: str
    start: np.ndarray  # (parameters,)
    rounds: tuple[int, int]  # that judge a member, at the start of training and at its end
    # A member's merit is at first its mean return and so many standard deviations.
    optimism = 0.0

    def __init__(self, context: TrainingContext) -> None:
        self.context = context

    @abstractmethod
    def actor(self, members: np.ndarray) -> Actor:
        """Plays one round with each row of parameters."""

    @abstractmethod
    def policy(self, parameters: np.ndarray) -> NeuralPolicy:
        """The same member, in a form that can be stored."""

    def _linear_network(self) -> NeuralPolicy:
        context = self.context
        return NeuralPolicy(context.simulator.useful_actions, context.encoder, Architecture(()))


class LinearPolicies(Family):
    """Scores that are linear in a belief's marginals.

    Whole rounds see a rare penalty at its full weight, and a walk that pays only through what is
    observed there. Without optimism, doing nothing would beat every clumsy attempt at a goal.
    """

    name, rounds, optimism = "linear", (4, 24), 1.0

    @classmethod
    def of(cls, context: TrainingContext) -> "LinearPolicies | None":
        """For a hidden state, if the weights are few."""
        simulator, inputs = context.simulator, context.encoder.size - TIME_FEATURES + 1
        is_small = inputs * simulator.coding.score_count <= _MOST_WEIGHTS
        return cls(context) if simulator.problem.is_partially_observed and is_small else None

    def __init__(self, context: TrainingContext) -> None:
        super().__init__(context)
        coding, inputs = context.simulator.coding, context.encoder.size - TIME_FEATURES
        numeric = slice(len(coding.atoms), None)
        self._units = np.ones((coding.score_count, inputs + 1))  # the last column is the bias
        self._units[numeric] = _NUMERIC_UNIT
        weights = np.zeros_like(self._units)
        weights[numeric, -1] = context.constant_scores[numeric]
        self.start = (weights / self._units).ravel()

    def actor(self, members: np.ndarray) -> Actor:
        simulator, encoder = self.context.simulator, self.context.encoder
        weights = members.reshape(-1, *self._units.shape) * self._units

        def act(step: int, playing: np.ndarray, states: np.ndarray, left: np.ndarray) -> Proposals:
            inputs, own = encoder(states, left)[:-TIME_FEATURES], weights[playing]
            scores = np.einsum("bsf,fb->sb", own[:, :, :-1], inputs) + own[:, :, -1].T
            return simulator.useful_actions.propose(states, scores, 1)

        return act

    def policy(self, parameters: np.ndarray) -> NeuralPolicy:
        policy, weights = (
            self._linear_network(),
            parameters.reshape(self._units.shape) * self._units,
        )
        padded = np.pad(weights[:, :-1], ((0, 0), (0, TIME_FEATURES)))
        values = {"last.weight": padded, "last.bias": weights[:, -1]}
        policy.network.load_state_dict({k: torch.tensor(v) for k, v in values.items()})
        policy.refresh()
        return policy


class PriorityLists(Family):
    """Which atoms to take whenever they are legal, and in what order.

    A long conjunction gives no signal until all of it holds. But the ground graph shows which atoms
    act on its parts, and a list of those often gets there.
    """

    name, rounds = "priority list", (2, 8)

    @classmethod
    def of(cls, context: TrainingContext) -> "PriorityLists | None":
        """For a long conjunction, or for components that queue for a budget. Where nothing is
        random, trajectory optimisation looks for such goals."""
        simulator = context.simulator
        if simulator.problem.is_partially_observed or simulator.is_deterministic or context.exact:
            return None
        distances, parts = goal_distances(simulator.ground), context.components
        if not distances.any() and parts and parts.has_budgets and parts.are_many:
            distances = np.ones_like(distances)
        return cls(context, distances) if distances.any() else None

    def __init__(self, context: TrainingContext, distances: np.ndarray) -> None:
        super().__init__(context)
        self._atoms = np.flatnonzero(distances)
        distances = distances[self._atoms]
        # An atom is taken if its wish is positive, and earlier the higher its priority.
        wishes = np.where(distances == distances.min(), _FIRST_WISH, -_FIRST_WISH)
        self.start = np.append(wishes, distances - distances.min())

    def actor(self, members: np.ndarray) -> Actor:
        simulator, scores = self.context.simulator, self._scores(members).astype(np.float32)
        shape = len(scores), simulator.problem.horizon, scores.shape[1]
        return open_loop(simulator, np.broadcast_to(scores[:, None], shape))

    def policy(self, parameters: np.ndarray) -> NeuralPolicy:
        """A linear network with biases alone."""
        policy = self._linear_network()
        policy.set_scores(self._scores(parameters[None])[0])
        return policy

    def _scores(self, members: np.ndarray) -> np.ndarray:
        """(members, scores)"""
        scores = np.tile(self.context.constant_scores, (len(members), 1))
        wishes, priorities = np.hsplit(members, 2)
        scores[:, self._atoms] = np.where(
            wishes > 0, 2 + np.tanh(priorities / 8), np.tanh(wishes / 8)
        )
        return scores
