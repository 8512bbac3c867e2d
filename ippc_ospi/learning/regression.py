"""Minibatch Adam, and regression of the leaf values with Polyak averaging."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import nn
from torch.optim.adam import adam

from ippc_ospi.policies.models import Model, ValueModel

_LEARNING_RATE = 2e-3
_AVERAGING = 0.03  # the weight of each new step in the value network that is used
_OUTLIER = 5.0  # errors beyond this many scales count linearly


class Optimiser:
    """Torch's functional Adam. Its class would import Torch's compiler, which takes a second."""

    def __init__(self, model: Model, rng: np.random.Generator, decay: float = 0.0) -> None:
        network, self._batch, self._decay = model.network, model.batch, decay
        self._weights: list[torch.Tensor] = list(network.parameters())
        self._means = [torch.zeros_like(w) for w in self._weights]
        self._squares = [torch.zeros_like(w) for w in self._weights]
        self._steps, self._rng = [torch.zeros(()) for _ in self._weights], rng
        self.loss = math.nan  # the mean of the last pass

    def run(
        self,
        rows: np.ndarray,
        loss: Callable[[torch.Tensor], torch.Tensor],
        rate_factor: float,
        after_step: Callable[[], None] = lambda: None,
    ) -> None:
        """One pass over `rows` in random batches, at `rate_factor` times the learning rate."""
        shuffled = torch.from_numpy(self._rng.permutation(rows))
        batches, self.loss = shuffled.tensor_split(max(len(rows) // self._batch, 1)), 0.0
        for batch in batches:
            self.loss += (own := loss(batch)).item() / len(batches)
            gradients = [g.contiguous() for g in torch.autograd.grad(own, self._weights)]
            with torch.no_grad():
                if decay := self._decay * rate_factor * _LEARNING_RATE:  # decoupled, as in AdamW
                    torch._foreach_mul_(self._weights, 1 - decay)
                adam(
                    self._weights, gradients, self._means, self._squares, [], self._steps,
                    fused=True, amsgrad=False, maximize=False, weight_decay=0.0,
                    lr=rate_factor * _LEARNING_RATE, beta1=0.9, beta2=0.99, eps=1e-8,
                )  # fmt: skip
                after_step()


class ValueFitting:
    """Trains a private copy and keeps `value` at a running average of its weights.

    The jitter of single gradient steps is as large as the gaps between actions, and a teacher
    would mistake it for news.
    """

    def __init__(self, value: ValueModel, rng: np.random.Generator) -> None:
        self.value, self._student = value, value.snapshot()
        self.optimiser = Optimiser(self._student, rng)
        networks = (value.network, self._student.network)
        self._weights = [list[torch.Tensor](network.parameters()) for network in networks]

    def learn(self, features: np.ndarray, targets: np.ndarray, rate_factor: float) -> None:
        """`features` is (states, features)."""
        rows = np.flatnonzero(np.abs(targets) < 1e30)
        if not len(rows):
            return
        self._follow_scale(targets[rows])
        inputs = torch.from_numpy(features)
        wanted = torch.from_numpy(targets / self.value.scale).float()

        def loss(batch: torch.Tensor) -> torch.Tensor:
            predicted = self._student.predict(inputs[batch].T)
            return nn.functional.huber_loss(predicted, wanted[batch], delta=_OUTLIER)

        self.optimiser.run(rows, loss, rate_factor, self._average)
        self.value.refresh()

    def restart(self) -> None:
        """Call this after something else has trained `value`."""
        self._student.scale = self.value.scale
        self._student.set_weights(self.value.weights())

    def export(self) -> list[np.ndarray]:
        """Replicas' scales differ little, so their weights can be averaged along with them."""
        return [self.value.weights(), self._student.weights(), np.array(self.value.scale)]

    def load(self, average: np.ndarray, student: np.ndarray, scale: np.ndarray) -> None:
        self.value.scale = self._student.scale = float(scale)
        self.value.set_weights(average)
        self._student.set_weights(student)

    def _average(self) -> None:
        torch._foreach_lerp_(self._weights[0], self._weights[1], _AVERAGING)

    def _follow_scale(self, targets: np.ndarray) -> None:
        """Values can grow or shrink by orders of magnitude as the policy improves."""
        ratio = typical_size(targets) / self.value.scale
        if not 0.5 < ratio < 2:
            scale = self.value.scale * float(np.clip(ratio, 0.97, 1.03))
            self.value.rescale(scale)
            self._student.rescale(scale)


def annealing(progress: float) -> float:
    """The factor of the learning rate: whole for half of the training, and then falling."""
    return min(1.0, 2.02 - 2 * progress)


def typical_size(values: np.ndarray) -> float:
    return max(float(np.abs(values - np.median(values)).mean()), 1e-3)
