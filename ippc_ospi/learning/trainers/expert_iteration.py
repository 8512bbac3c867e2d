"""Expert iteration: the policy imitates a search that is guided by the policy's own values.

The search is one step deep. Where the state is hidden, it steps beliefs; where the problem has been
solved, a table takes its place.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from ippc_ospi.belief.simulator import BeliefSimulator
from ippc_ospi.deadline import Deadline
from ippc_ospi.learning.candidates import candidate_logits
from ippc_ospi.learning.context import TrainingContext
from ippc_ospi.learning.regression import Optimiser, ValueFitting, annealing
from ippc_ospi.learning.teachers import Teacher, belief_lookahead, lookahead
from ippc_ospi.learning.trainers import Adaptive, Replicable, Trainer
from ippc_ospi.learning.trainers.dagger import DAgger, LabelledBatch
from ippc_ospi.learning.trainers.imitation import GroundImitation, Imitation
from ippc_ospi.learning.trainers.initialisation import initial_networks, relational_networks
from ippc_ospi.policies import Policy
from ippc_ospi.policies.models import ScoringPolicy, ValueModel
from ippc_ospi.policies.trained import TrainedPolicy

# From the candidates' logits in some rows of a batch, and those rows: the sum of their losses.
Loss = Callable[[torch.Tensor, torch.Tensor], torch.Tensor]

_ABSENT = -1e9  # the logit of a candidate that does not exist


@dataclass(frozen=True)
class Hyperparameters:
    """A pair moves from its first value to its second as training goes on."""

    restart_share: tuple[float, float] = (0.5, 0.1)  # of steps follow a restart state
    inverse_temperature: tuple[float, float] = (0.5, 4.0)  # of the teacher's preferences
    imitation_share: float = 0.3  # of the budget, at most, for catching up with a domain's policy
    warm_up: int = 2  # updates that fit only the values
    logit_memory: float = 0.8  # what a target keeps of its old logits, to average out noise
    regression_step: float = 0.3  # logits for an advantage of typical size
    even_share: float = 0.2  # of a regression's weight; the rest goes to the likely candidates
    relational_rounds: int = 64  # side by side: a state costs so much that few lose nothing
    perturbation_gain: float = 10.0  # logits for a unit change of score along a unit perturbation


class ExpertIteration(Adaptive, Replicable):
    """Trains a policy network and a value network on the states that the policy meets."""

    hyper = Hyperparameters()

    @classmethod
    def variants(cls, context: TrainingContext) -> list[Trainer]:
        """None where all actions are numbers, if the factored actor-critic can learn them. A
        relational network is trained only on request, since a ground one learns much sooner."""
        if context.settings.network == "relational":
            rounds = min(context.parallel_rounds, cls.hyper.relational_rounds)
            context = replace(context, parallel_rounds=rounds)
            return [
                cls(context, *own) for own in relational_networks([context], context.domain_start)
            ]
        is_numeric = context.settings.network == "auto" and not context.simulator.coding.atoms
        if is_numeric and context.components:
            return []
        contexts = [context, *filter(None, [context.guided()])]
        return [cls(own, *networks) for own in contexts for networks in initial_networks(own)]

    def __init__(self, context: TrainingContext, policy: ScoringPolicy, value: ValueModel) -> None:
        self.context, self.policy, self.value, rng = context, policy, value, context.rng
        self._optimiser, self._fitting = Optimiser(policy, rng), ValueFitting(value, rng)
        self._dagger = DAgger(context, policy, self._teacher())
        self._updates, self._advantage_scale = 0, 0.0
        self._imitation: Imitation | None = None
        self._is_behind = False

    def update(self, progress: float, deadline: Deadline) -> None:
        if self._imitation and self._is_behind and progress < self.hyper.imitation_share:
            self._imitation.update(progress, deadline)
            self._fitting.restart()
            return
        hyper, rate_factor = self.hyper, annealing(progress)
        restart_share = float(np.interp(progress, (0, 1), hyper.restart_share))
        batch = self._dagger.collect(restart_share, deadline)
        self._fitting.learn(batch.features, batch.value_targets, rate_factor)
        if self._updates >= hyper.warm_up or self.context.exact:
            first, last = hyper.inverse_temperature
            self._imitate(batch, first * (last / first) ** progress, rate_factor)
        self._updates += 1

    def snapshot(self) -> TrainedPolicy:
        return TrainedPolicy(self.policy.snapshot(), self.value.snapshot())

    @property
    def losses(self) -> tuple[float, float]:
        return self._optimiser.loss, self._fitting.optimiser.loss

    def review(self, reward: float, better: Policy | None, deadline: Deadline) -> None:
        """It imitates the domain's policy for as long as that is the better."""
        context, start = self.context, self.context.domain_start
        is_ground = context.settings.network != "relational"
        is_discrete = not len(context.simulator.coding.numeric_rows)
        self._is_behind = False
        if start and better is start[0] and is_ground and is_discrete:
            own = self.policy, self.value
            self._imitation = self._imitation or GroundImitation(context, *own, start[0])
            self._is_behind = True

    def export(self) -> list[np.ndarray]:
        return [self.policy.weights(), *self._fitting.export()]

    def load(self, export: Sequence[np.ndarray]) -> None:
        self.policy.set_weights(export[0])
        self._fitting.load(*export[1:])

    def _teacher(self) -> Teacher:
        context, simulator = self.context, self.context.simulator
        states = context.some_restart_states()
        if isinstance(simulator, BeliefSimulator):
            width = belief_lookahead.affordable_width(simulator, states, context.rng)
            return belief_lookahead.BeliefLookaheadTeacher(simulator, self.value, width)
        width = lookahead.affordable_width(simulator, states, context.rng)
        return context.exact or lookahead.LookaheadTeacher(
            simulator, self.policy, self.value, width
        )

    def _imitate(self, batch: LabelledBatch, inverse_temperature: float, rate: float) -> None:
        """The loss compares each state's candidates, so one serves every kind of action."""
        usable = (batch.exists.sum(axis=1) > 1) & np.isfinite(batch.action_values).all(axis=1)
        if not usable.any():
            return
        is_hidden = self.context.simulator.problem.is_partially_observed
        kind = self._least_squares if is_hidden else self._cross_entropy
        mismatch = kind(batch, usable, inverse_temperature)
        features, atoms = map(torch.from_numpy, (batch.features, batch.atoms))
        perturbations, old = map(torch.from_numpy, (batch.perturbations, batch.numeric_scores))
        coding = self.policy.space.coding
        limits = torch.from_numpy(coding.score_limits.T)

        def loss(rows: torch.Tensor) -> torch.Tensor:
            scores, overshoot = self.policy.network(features[rows].T).T, 0.0
            logits = candidate_logits(scores, atoms[rows])
            if old.shape[1]:
                numeric = scores[:, len(coding.atoms) : coding.score_count]
                along = ((numeric - old[rows])[:, None] * perturbations[rows]).sum(2)
                logits = logits + self.hyper.perturbation_gain * along
                overshoot = (numeric.abs() - limits).relu().square().sum()
            return (mismatch(logits, rows) + overshoot) / len(rows)

        self._optimiser.run(np.flatnonzero(usable), loss, rate)
        self.policy.refresh()

    def _cross_entropy(
        self, batch: LabelledBatch, usable: np.ndarray, inverse_temperature: float
    ) -> Loss:
        """With a softmax of the teacher's preferences."""
        preferences = self._advantages(batch, usable, inverse_temperature)
        wanted = self.hyper.logit_memory * batch.logits + preferences
        targets, exists = (
            softmax(wanted, batch.exists & usable[:, None]),
            torch.from_numpy(batch.exists),
        )

        def loss(logits: torch.Tensor, rows: torch.Tensor) -> torch.Tensor:
            return -(
                targets[rows] * logits.masked_fill(~exists[rows], _ABSENT).log_softmax(1)
            ).sum()

        return loss

    def _least_squares(
        self, batch: LabelledBatch, usable: np.ndarray, inverse_temperature: float
    ) -> Loss:
        """On the advantages. With the state hidden they are noisy and skewed, and a softmax of them
        would favour the action that is most often best over the one that is best on average."""
        exists, hyper = batch.exists & usable[:, None], self.hyper
        advantages = self._advantages(batch, usable, hyper.regression_step)
        wanted = torch.from_numpy(hyper.logit_memory * batch.logits + advantages).float()
        likely, even = (softmax(own * batch.logits, exists) for own in (inverse_temperature, 0))
        weights = torch.lerp(likely, even, hyper.even_share)

        def loss(logits: torch.Tensor, rows: torch.Tensor) -> torch.Tensor:
            errors, shares = logits - wanted[rows], weights[rows]
            errors = errors - (shares * errors).sum(1, keepdim=True)  # only differences matter
            return (shares * errors.square()).sum()

        return loss

    def _advantages(self, batch: LabelledBatch, usable: np.ndarray, size: float) -> np.ndarray:
        """(states, candidates) scaled so that a typical one has that size."""
        exists = batch.exists & usable[:, None]
        values = np.where(exists, batch.action_values, 0)
        shares = exists / np.maximum(exists.sum(axis=1, keepdims=True), 1)
        advantages = (values - (shares * values).sum(axis=1, keepdims=True)) * exists
        scale, known = (
            float((shares * np.abs(advantages)).sum() / usable.sum()),
            self._advantage_scale,
        )
        self._advantage_scale += (0.1 if known else 1) * (scale - known)
        return size * advantages / (self._advantage_scale or 1)


def softmax(logits: np.ndarray, exists: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(np.where(exists, logits, _ABSENT)).softmax(1).float()
