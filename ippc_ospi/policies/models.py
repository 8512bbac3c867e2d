"""Networks that speak the search's language, as a reactive policy and as leaf values."""

import copy
import math
from abc import ABC, abstractmethod
from typing import Protocol, Self

import numpy as np
import torch
from torch import nn

from ippc_ospi.policies.networks.features import TIME_FEATURES
from ippc_ospi.policies.storage import StoredPolicy, Tensors, prefixed, unprefixed
from ippc_ospi.simulator import ActionSpace, Proposals


class Inputs(Protocol):
    """Turns a batch of states and their steps to go into a network's inputs."""

    horizon: int  # the unit of the first time feature

    def __call__(self, states: np.ndarray, steps_to_go: np.ndarray) -> np.ndarray:
        """(features, batch) float32. The time features come last."""


class Model(ABC):
    """A Torch network to train, and the quickest way to run it."""

    batch = 256  # states in a gradient step

    def __init__(self, encoder: Inputs, network: nn.Module) -> None:
        self.encoder, self.network = encoder, network
        self.refresh()

    @abstractmethod
    def refresh(self) -> None:
        """Call this after the weights have changed."""

    def snapshot(self) -> Self:
        twin = copy.copy(self)
        twin.network = copy.deepcopy(self.network)
        twin.refresh()
        return twin

    def weights(self) -> np.ndarray:
        return nn.utils.parameters_to_vector(self.network.parameters()).detach().numpy()

    @torch.no_grad()
    def set_weights(self, weights: np.ndarray) -> None:
        parameters = list(self.network.parameters())
        parts = torch.from_numpy(weights).split([parameter.numel() for parameter in parameters])
        for parameter, part in zip(parameters, parts, strict=True):
            parameter.copy_(part.view_as(parameter))
        self.refresh()

    def tensors(self, name: str) -> Tensors:
        """The weights, as a file holds them under that name."""
        return prefixed(name, {key: w.numpy() for key, w in self.network.state_dict().items()})

    def set_tensors(self, name: str, tensors: Tensors) -> None:
        own = unprefixed(name, tensors)
        self.network.load_state_dict({key: torch.tensor(array) for key, array in own.items()})
        self.refresh()

    @abstractmethod
    def _infer(self, states: np.ndarray, steps_to_go: np.ndarray) -> np.ndarray:
        """(outputs, batch)"""

    def _last_bias(self) -> torch.Tensor:
        return next(w for name, w in self.network.named_parameters() if name.endswith("last.bias"))


class ScoringPolicy(Model, StoredPolicy):
    """Scores the parts of an action; the action space turns scores into legal actions."""

    space: ActionSpace

    @abstractmethod
    def scores(self, states: np.ndarray, steps_to_go: np.ndarray) -> np.ndarray:
        """(scores, batch) as the action space takes them."""

    def propose(self, states: np.ndarray, steps_to_go: np.ndarray, count: int) -> Proposals:
        return self.space.propose(states, self.scores(states, steps_to_go), count)


class ValueModel(Model):
    """The policy's expected reward from a state to the end of the round.

    The network gives a lump sum and a rate for each step to go, the shape of most values.
    Both are in units of `scale`.
    """

    bounds = (-math.inf, math.inf)
    scale: float

    def __call__(self, states: np.ndarray, steps_to_go: np.ndarray, *_: object) -> np.ndarray:
        lump, rate = self._infer(states, steps_to_go)
        values = lump + rate * (steps_to_go * (2 / self.encoder.horizon))
        return values * (self.scale * (steps_to_go > 0))

    def predict(self, features: torch.Tensor) -> torch.Tensor:
        """The same in units of `scale`, with a gradient."""
        lump, rate = self.network(features)
        return lump + 2 * rate * features[-TIME_FEATURES]

    @torch.no_grad()
    def rescale(self, scale: float) -> None:
        """Change the unit without changing any value."""
        for name, weights in self.network.named_parameters():
            if "last" in name or "readout" in name:
                weights.mul_(self.scale / scale)
        self.scale = scale

    @torch.no_grad()
    def set_typical_value(self, at_start: float) -> None:
        """Begin from `at_start` for a whole round, shrinking with the time left."""
        self._last_bias()[1] = at_start / self.scale / 2
