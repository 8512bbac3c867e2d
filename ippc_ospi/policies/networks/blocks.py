"""Small perceptrons side by side, each on a few of the inputs.

They are plain arrays: with a few blocks, a step of training takes up to twice as long in Torch.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ippc_ospi.policies.networks.native import TILE, forward_blocks

_CLIP = np.float32(10)  # spreads from the centre


@dataclass
class Blocks:
    """From (inputs, batch) to (blocks, outputs, batch). All numbers are float32.

    Inputs are standardised and outputs are scaled, and both can be changed in training without
    changing the function. The optimiser's steps then suit the values that now occur.
    """

    reads: np.ndarray  # (blocks, inputs of each) which; one may be repeated
    shapes: np.ndarray  # (layers, 2) outputs and inputs, in multiples of `TILE`
    weights: np.ndarray  # (blocks, those of all layers)
    biases: np.ndarray
    centres: np.ndarray  # (inputs, 1)
    spreads: np.ndarray
    scales: np.ndarray  # (blocks, outputs, 1)

    @classmethod
    def new(
        cls, inputs: int, reads: Sequence[Sequence[int]], hidden: Sequence[int], outputs: int,
        rng: np.random.Generator,
    ) -> "Blocks":  # fmt: skip
        """One that gives zeros."""
        sizes = [size + -size % TILE for size in (max(map(len, reads)), *hidden, outputs)]
        shapes, count = np.array([(rows, width) for width, rows in pairwise(sizes)]), len(reads)
        network = cls(
            np.array([np.resize(own, sizes[0]) for own in reads]),
            shapes,
            np.zeros((count, shapes.prod(axis=1).sum()), np.float32),
            np.zeros((count, shapes[:, 0].sum()), np.float32),
            np.zeros((inputs, 1), np.float32),
            np.ones((inputs, 1), np.float32),
            np.ones((count, outputs, 1), np.float32),
        )
        for weight, _ in list(network.layers())[:-1]:
            weight[:] = rng.normal(0, math.sqrt(2 / weight.shape[2]), weight.shape)
        return network

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        outputs = np.empty((*self.scales.shape[:2], inputs.shape[1]), np.float32)
        recipe = self.reads, self.centres, self.spreads, _CLIP, self.scales
        forward_blocks(self.weights, self.biases, self.shapes, inputs, *recipe, outputs)
        return outputs

    def layers(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Views of each one's weight (blocks, outputs, inputs) and bias (blocks, outputs, 1)."""
        weights, biases = self.weights, self.biases
        for rows, width in self.shapes.tolist():
            yield weights[:, : rows * width].reshape(-1, rows, width), biases[:, :rows, None]
            weights, biases = weights[:, rows * width :], biases[:, rows:]

    def standardised(self, inputs: np.ndarray) -> np.ndarray:
        return np.fmin(np.fmax((inputs - self.centres) / self.spreads, -_CLIP), _CLIP)

    def restandardise(self, centres: np.ndarray, spreads: np.ndarray) -> None:
        weight, bias = next(self.layers())
        bias += weight @ ((centres - self.centres) / self.spreads)[self.reads]
        weight *= (spreads / self.spreads)[self.reads].mT
        self.centres[:], self.spreads[:] = centres, spreads

    def rescale(self, scales: np.ndarray) -> None:
        for last in list(self.layers())[-1]:
            last[:, : self.scales.shape[1]] *= self.scales / scales
        self.scales[:] = scales
