"""Flat networks. Like every batch here, inputs and outputs are (rows, batch)."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import nn


class Dense(nn.Linear):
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

    def arrays(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each layer's weight and bias."""
        weights = [parameter.detach().numpy() for parameter in self.parameters()]
        return list(zip(weights[0::2], weights[1::2], strict=True))
