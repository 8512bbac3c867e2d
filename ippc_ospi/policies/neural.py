"""A policy and leaf values whose weights belong to one instance."""

from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
import torch
from torch import nn

from ippc_ospi.policies.models import Model, ScoringPolicy, ValueModel
from ippc_ospi.policies.networks.features import Encoder, Features
from ippc_ospi.policies.networks.flat import NearestState, Perceptron
from ippc_ospi.policies.networks.native import NativePerceptron
from ippc_ospi.policies.networks.structure import Structure
from ippc_ospi.policies.networks.structured import StructuredNetwork
from ippc_ospi.policies.networks.torch_state import private_torch, usual_torch
from ippc_ospi.policies.storage import Header, Tensors, prefixed, unprefixed
from ippc_ospi.simulator import ActionSpace, Simulator

_OPTIONAL = "trends", "helpful"  # features
_CHUNK = 256  # columns a call to Torch: the activations then stay in the cache


@dataclass(frozen=True)
class Architecture:
    """The shape of a network, as a policy file records it."""

    hidden: tuple[int, ...]
    structure: Structure | None = None
    is_plan: bool = False  # then the one hidden size is its length

    @property
    def kind(self) -> Literal["linear", "deep", "structured", "route"]:
        if self.is_plan:
            return "route"  # a plan, as policy files spell it
        return "structured" if self.structure else "deep" if self.hidden else "linear"


class _InstanceModel(Model):
    encoder: Encoder

    def __init__(self, encoder: Encoder, architecture: Architecture, network: nn.Module) -> None:
        self.architecture = architecture
        super().__init__(encoder, network)

    def refresh(self) -> None:
        is_flat = self.architecture.kind in ("linear", "deep")
        self._native = NativePerceptron(self.network) if is_flat else None

    def _infer(self, states: np.ndarray, steps_to_go: np.ndarray) -> np.ndarray:
        if self._native:
            return self._native(self.encoder.sources(states, steps_to_go))
        with usual_torch(), torch.inference_mode():
            parts = torch.from_numpy(self.encoder(states, steps_to_go)).split(_CHUNK, dim=1)
            return np.hstack([self.network(part).numpy() for part in parts])


class NeuralPolicy(_InstanceModel, ScoringPolicy):
    """A network that scores the atoms and the numeric actions of one instance."""

    def __init__(
        self,
        space: ActionSpace,
        encoder: Encoder,
        architecture: Architecture,
        score_names: list[str] | None = None,
        clips: bool = False,
    ) -> None:
        """`score_names` are the network's outputs, if a file says what they were.

        `clips` holds numeric scores within ±1, as the policies of version 1 files expect.
        """
        self.clips = clips and len(space.coding.numeric_rows) > 0
        self.kind, self.can_take_over = architecture.kind, not architecture.is_plan
        self.space, wanted, self.cost = space, space.coding.score_names, encoder.cost
        self.score_names = wanted if score_names is None else score_names
        # A release that prunes atoms differently still finds each one's score by its name.
        positions = {name: index for index, name in enumerate(self.score_names)}
        self._order = None if wanted == self.score_names else [positions.get(n, -1) for n in wanted]
        network: nn.Module
        if architecture.structure:
            network = StructuredNetwork(architecture.structure, architecture.hidden)
        elif architecture.is_plan:
            network = NearestState(encoder.size, architecture.hidden[0], len(self.score_names))
        else:
            network = Perceptron(encoder.size, architecture.hidden, len(self.score_names))
        super().__init__(encoder, architecture, network)

    def scores(self, states: np.ndarray, steps_to_go: np.ndarray) -> np.ndarray:
        scores = self._infer(states, steps_to_go)
        if self._order is not None:
            scores = np.vstack([scores, np.full_like(scores[:1], -1e3)])[self._order]
        if self.clips:
            numeric = scores[len(self.space.coding.atoms) :]
            numeric.clip(-1, 1, out=numeric)
        return scores

    def state_gradients(self, features: np.ndarray, by_score: np.ndarray) -> np.ndarray:
        """From gradients by the numeric fluents' scores to gradients by the state."""
        inputs = torch.from_numpy(features).requires_grad_()
        scores = self.network(inputs)[-len(by_score) :]
        is_free = np.abs(scores.detach().numpy()) < self.space.coding.score_limits
        seeds = torch.from_numpy(by_score * is_free).float()
        (gradients,) = torch.autograd.grad(scores, inputs, seeds)
        return self.encoder.state_gradients(features, gradients.numpy())

    @torch.no_grad()
    def set_scores(self, scores: np.ndarray) -> None:
        """Have a new network give these as its last scores, whatever the state."""
        bias = self._last_bias()
        bias[len(bias) - len(scores) :] = torch.from_numpy(scores)
        self.refresh()

    @torch.no_grad()
    def shift_scores(self, shifts: np.ndarray) -> None:
        """Add these to its last scores, in every state."""
        self._last_bias()[-len(shifts) :] += torch.from_numpy(shifts)
        self.refresh()

    def stored(self, value: Any) -> tuple[Header, Tensors]:
        features = vars(self.encoder.features).items()
        tensors = prefixed("features", {n: a for n, a in features if len(a) or n not in _OPTIONAL})
        if structure := self.architecture.structure or (value and value.architecture.structure):
            tensors |= prefixed("structure", vars(structure))
        header = {
            "scores": self.score_names,
            "policy": {"kind": self.architecture.kind, "hidden": self.architecture.hidden},
            "value": value
            and {"kind": value.architecture.kind, "hidden": value.architecture.hidden},
            "value_scale": value and value.scale,
            "clips": self.clips,
        }
        return header, tensors | self.tensors("policy") | (value.tensors("value") if value else {})

    @classmethod
    @private_torch()
    def restored(cls, header: Header, tensors: Tensors, simulator: Simulator) -> tuple[Self, Any]:
        def architecture(name: str) -> Architecture:
            kind, own = header[name]["kind"], unprefixed("structure", tensors)
            structure = Structure(**own) if kind == "structured" else None
            return Architecture(tuple(header[name]["hidden"]), structure, is_plan=kind == "route")

        features = Features(**unprefixed("features", tensors))
        lengths = {len(array) for name, array in vars(features).items() if name not in _OPTIONAL}
        if len(lengths) != 1 or not np.isin(features.rows, range(simulator.visible.size)).all():
            raise ValueError("its features do not fit the problem")
        encoder, value = Encoder(simulator, features), None
        clips = header.get("clips", True)  # version 1 has no such key
        space = simulator.useful_actions
        policy = cls(space, encoder, architecture("policy"), header["scores"], clips)
        policy.set_tensors("policy", tensors)
        if header["value"]:
            value = NeuralValue(encoder, architecture("value"), header["value_scale"])
            value.set_tensors("value", tensors)
        return policy, value


class NeuralValue(_InstanceModel, ValueModel):
    """A network that estimates the reward still to come, on one instance."""

    def __init__(self, encoder: Encoder, architecture: Architecture, scale: float = 1.0) -> None:
        self.scale = scale
        network = (
            StructuredNetwork(architecture.structure, architecture.hidden, pooled_outputs=2)
            if architecture.structure
            else Perceptron(encoder.size, architecture.hidden, 2)
        )
        super().__init__(encoder, architecture, network)
