"""Robust regression for `Blocks`, by minibatch Adam with Polyak averaging."""

import copy
import math
from collections.abc import Sequence

import numpy as np

from ippc_ospi.policies.networks.blocks import Blocks
from ippc_ospi.policies.networks.features import TIME_FEATURES

_LEARNING_RATE = 2e-3
_MOMENTUM, _MEMORY = 0.9, 0.99
_BATCH = 256
_AVERAGING = 0.1  # the weight of each new step in the network that is used
_OUTLIER = 3.0  # errors beyond this many scales count linearly
_SAMPLE = 512  # states that tell the inputs' spread
_STANDARDISING_NEWS = 0.2


class BlockRegression:
    """Trains a private copy, and keeps `network` at a running average of its weights."""

    def __init__(self, network: Blocks, rng: np.random.Generator) -> None:
        self.network, self.student, self._rng = network, copy.deepcopy(network), rng
        self._gradient = copy.deepcopy(network)
        self._moments = [np.zeros((2, *p.shape), np.float32) for p in _parameters(network)]
        self._steps, self.loss = 0, math.nan

    def rescale(self, scales: np.ndarray) -> None:
        self.student.rescale(scales)
        self.network.rescale(scales)

    def fit(
        self, inputs: np.ndarray, targets: np.ndarray, rate_factor: float, passes: int = 1
    ) -> None:
        """Passes over the columns in random batches. A target that is NaN does not count."""
        student = self.student
        for _ in range(passes):
            order = self._rng.permutation(inputs.shape[1])
            read = student.standardised(inputs[:, order])[student.reads]
            wanted = (targets[..., order] / student.scales).astype(np.float32)
            count = max(len(order) // _BATCH, 1)
            batches = zip(*(np.array_split(a, count, axis=2) for a in (read, wanted)), strict=True)
            self.loss = sum(self._step(x, y, rate_factor) for x, y in batches) / count

    def _step(self, inputs: np.ndarray, wanted: np.ndarray, rate_factor: float) -> float:
        loss, self._steps = self._backpropagate(inputs, wanted), self._steps + 1
        rate = rate_factor * _LEARNING_RATE
        rate *= math.sqrt(1 - _MEMORY**self._steps) / (1 - _MOMENTUM**self._steps)
        parts = map(_parameters, (self.student, self.network, self._gradient))
        for own, average, gradient, (mean, square) in zip(*parts, self._moments, strict=True):
            mean += (1 - _MOMENTUM) * (gradient - mean)
            square += (1 - _MEMORY) * (gradient * gradient - square)
            own -= rate * mean / (np.sqrt(square) + 1e-6)
            average += _AVERAGING * (own - average)
        return loss

    def _backpropagate(self, inputs: np.ndarray, wanted: np.ndarray) -> float:
        """Fills in the gradient of Huber's loss. Returns the mean square of the errors."""
        layers, activations = list(self.student.layers()), [inputs]
        for weight, bias in layers:
            activations.append(found := weight @ activations[-1])
            found += bias
            if len(activations) <= len(layers):
                np.maximum(found, 0, out=found)
        errors = np.zeros_like(activations.pop())
        gaps = (found[:, : wanted.shape[1]] - wanted).clip(-_OUTLIER, _OUTLIER)
        np.copyto(errors[:, : wanted.shape[1]], gaps, where=~np.isnan(gaps))
        loss = float(np.vdot(errors, errors)) / wanted.size
        for (weight, _), (by_weight, by_bias) in zip(
            layers[::-1], list(self._gradient.layers())[::-1], strict=True
        ):
            below = activations.pop()
            by_weight[:], by_bias[:] = errors @ below.mT, errors @ np.ones_like(errors[0, :1].T)
            if activations:
                errors = weight.mT @ errors
                errors *= below > 0
        return loss


class Standardisation:
    """Keeps the inputs of some networks standardised on the states that now occur."""

    def __init__(self, regressions: Sequence[BlockRegression]) -> None:
        self._networks = [network for r in regressions for network in (r.network, r.student)]
        self._is_new = True

    def follow(self, inputs: np.ndarray) -> None:
        sample = np.nan_to_num(inputs[:, :: inputs.shape[1] // _SAMPLE + 1]).clip(-1e15, 1e15)
        centres, spreads = np.median(sample, axis=1, keepdims=True), typical_spread(sample)
        is_flag = ((sample == 0) | (sample == 1)).all(axis=1)
        is_flag[-TIME_FEATURES:] = True  # these too run from 0 to 1
        centres[is_flag], spreads[is_flag] = sample[is_flag].mean(axis=1, keepdims=True), 0.5
        old, news = self._networks[0], 1 if self._is_new else _STANDARDISING_NEWS
        centres = old.centres + news * (centres - old.centres)
        spreads = old.spreads * np.where(spreads > 1e-12, spreads / old.spreads, 1) ** news
        for network in self._networks:
            if self._is_new:  # its first weights are meant for standardised inputs
                network.centres[:], network.spreads[:] = centres, spreads
            network.restandardise(centres, spreads)
        self._is_new = False


def _parameters(network: Blocks) -> tuple[np.ndarray, np.ndarray]:
    return network.weights, network.biases


def typical_spread(values: np.ndarray) -> np.ndarray:
    """(rows, 1) about a standard deviation, but hardly moved by a few values that have run away."""
    distances = np.abs(values - np.median(values, axis=1, keepdims=True))
    usual = np.quantile(distances, 0.8, axis=1, keepdims=True)
    tame = np.where(usual > 0, np.fmin(distances, 3 * usual), distances)
    return np.sqrt(np.square(tame, dtype=np.float64).mean(axis=1, keepdims=True))
