"""Expert iteration over beliefs, with the policy's scores regressed on the teacher's advantages.

With the state hidden, the teacher's values are noisy and skewed. A softmax of them would favour the
action that is most often best. Least squares is linear in them, and finds the best on average.
"""

from dataclasses import dataclass

import numpy as np
import torch

from ippc_ospi.belief.simulator import BeliefSimulator
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.learning.teachers import Teacher
from ippc_ospi.learning.teachers.belief_lookahead import BeliefLookaheadTeacher, affordable_width
from ippc_ospi.learning.trainers.dagger import LabelledBatch
from ippc_ospi.learning.trainers.expert_iteration import ExpertIteration, Loss, softmax
from ippc_ospi.simulator import Simulator


@dataclass(frozen=True)
class Hyperparameters:
    """The targets and the weights of the regression."""

    step: float = 0.3  # logits for an advantage of typical size
    even_share: float = 0.2  # of the weight; the rest goes to the candidates that the policy likes


class AdvantageRegression(ExpertIteration):
    """Expert iteration with a least-squares loss."""

    regression = Hyperparameters()

    @staticmethod
    def applies(simulator: Simulator, settings: LearningSettings) -> bool:
        return simulator.problem.is_partially_observed

    def _teacher(self) -> Teacher:
        context, simulator = self.context, self.context.simulator
        assert isinstance(simulator, BeliefSimulator)
        width = affordable_width(simulator, context.some_restart_states(), context.rng)
        return BeliefLookaheadTeacher(simulator, self.value, width)

    def _loss(self, batch: LabelledBatch, usable: np.ndarray, inverse_temperature: float) -> Loss:
        exists, own = batch.exists & usable[:, None], self.regression
        targets = self.hyper.logit_memory * batch.logits + self._advantages(batch, usable, own.step)
        wanted, even = torch.from_numpy(targets).float(), softmax(0 * batch.logits, exists)
        weights = torch.lerp(
            softmax(inverse_temperature * batch.logits, exists), even, own.even_share
        )

        def loss(logits: torch.Tensor, rows: torch.Tensor) -> torch.Tensor:
            errors, shares = logits - wanted[rows], weights[rows]
            errors = errors - (shares * errors).sum(1, keepdim=True)  # only differences matter
            return (shares * errors.square()).sum()

        return loss
