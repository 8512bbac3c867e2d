"""Flat networks. Like every batch here, inputs and outputs are (rows, batch)."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import nn

from ippc_ospi.policies.networks.features import TIME_FEATURES

_TIME_WEIGHT = 0.05  # on a plan, the time only tells apart states that are nearly the same


class Dense(nn.Linear):
    """A linear layer whose batch is the last axis."""

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return torch.addmm(self.bias[:, None], self.weight, x)


class Perceptron(nn.Module):
    """Rectified hidden layers, or a linear map if there are none. It starts out giving zeros."""

    def __init__(self, inputs: int, hidden: Sequence[int], outputs: int) -> None:
        super().__init__()
        layers = [Dense(*sizes) for sizes in pairwise([inputs, *hidden, outputs])]
        for layer in layers:
            nn.init.kaiming_uniform_(layer.weight, nonlinearity="relu")
            nn.init.zeros_(layer.bias)
        nn.init.zeros_(layers[-1].weight)
        self.hidden, self.last = nn.ModuleList(layers[:-1]), layers[-1]

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        for layer in self.hidden:
            x = layer(x).relu_()
        return self.last(x)


class NearestState(nn.Module):
    """Remembers some states, and gives the scores that go with the nearest of them."""

    places: torch.Tensor  # (length, inputs)
    scores: torch.Tensor  # (length, outputs)

    def __init__(self, inputs: int, length: int, outputs: int) -> None:
        super().__init__()
        self.register_buffer("places", torch.zeros(length, inputs))
        self.register_buffer("scores", torch.zeros(length, outputs))
        self._weights = torch.ones(inputs)
        self._weights[-TIME_FEATURES:] = _TIME_WEIGHT

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        distances = torch.cdist(
            x.T * self._weights,
            self.places * self._weights,
            compute_mode="donot_use_mm_for_euclid_dist",  # its rounding would confuse neighbours
        )
        return self.scores[distances.argmin(dim=1)].T
