"""The relational networks in Torch, for training. `message_passing` runs the same ones natively."""

from typing import Any

import numpy as np
import torch
from torch import nn

from ippc_ospi.policies.relational import message_passing as native
from ippc_ospi.policies.relational.encoder import RelationalEncoder
from ippc_ospi.policies.relational.message_passing import Links, Weights
from ippc_ospi.policies.relational.simd import WIDTH

_HEAD_GAIN = 2.0


class GraphNetwork(nn.Module):
    """Its parameters' shapes depend on the vocabulary alone, which is their first axis."""

    def __init__(self, encoder: RelationalEncoder, layers: int) -> None:
        super().__init__()
        self.encoder, self.layers, vocabulary = encoder, layers, encoder.vocabulary
        self.first = _normal(encoder.inputs**-0.5, encoder.inputs, 2 * WIDTH)
        self.later = _normal(WIDTH**-0.5, layers - 1, WIDTH, 2 * WIDTH)
        constants = len(vocabulary.constants)
        self.offsets = _normal(0.3 * constants**-0.5, constants, layers, 2 * WIDTH)
        self.gates = _normal(0.5, len(vocabulary.edges), layers, 2 * WIDTH)

    def __deepcopy__(self, memo: dict[int, Any]) -> "GraphNetwork":
        """A copy shares the instance."""
        with torch.random.fork_rng([]):
            twin = type(self)(self.encoder, self.layers)
        twin.load_state_dict(self.state_dict())
        return twin

    @torch.no_grad()
    def adopt(self, weights: dict[str, torch.Tensor]) -> None:
        """Take those of a network whose vocabulary ours extends. New names start with no effect."""
        for name, own in self.named_parameters():
            own.zero_()[: len(weights[name])] = weights[name]

    @torch.no_grad()
    def frozen(self) -> Weights:
        offsets = torch.einsum(
            "nc,clw->lnw", torch.from_numpy(self.encoder.constants), self.offsets
        )
        gates, (own, heads) = self.gates.transpose(0, 1).flatten(1), self._outputs()
        tensors = self.first.flatten(), self.later.flatten(1), offsets.flatten(1), gates
        return Weights(
            *(np.array(t.detach().numpy(), order="C") for t in (*tensors, own.flatten(), heads))
        )

    def _outputs(self) -> tuple[torch.Tensor, torch.Tensor]:
        """The last two of `Weights`."""
        raise NotImplementedError

    def _hidden(self, features: np.ndarray, layers: int) -> torch.Tensor:
        """(batch, nodes, channels) after so many layers."""
        encoder = self.encoder
        inputs = np.zeros((len(features), len(encoder.constants), encoder.inputs), np.float32)
        native.place_all(encoder.slots, features, inputs.reshape(len(features), -1))
        x = torch.from_numpy(inputs)
        for layer in range(layers):
            gates = self.gates[:, layer]
            x = _Receive.apply(self._parts(x, layer), gates, None, encoder.links, features)
        return x

    def _parts(self, x: torch.Tensor, layer: int) -> torch.Tensor:
        offsets = torch.from_numpy(self.encoder.constants) @ self.offsets[:, layer]
        return (x @ (self.later[layer - 1] if layer else self.first)).add_(offsets)


class ScoringNetwork(GraphNetwork):
    """Its last layer's receivers are the outputs, which hear their arguments and their effects."""

    def __init__(self, encoder: RelationalEncoder, layers: int) -> None:
        super().__init__(encoder, layers)
        kinds = len(encoder.vocabulary.kinds)
        self.own, self.heads = _normal(0.3, kinds, WIDTH), _normal(0, kinds, WIDTH)

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        """From (features, batch) to (outputs, batch)."""
        rows, last = np.ascontiguousarray(features.numpy().T), self.layers - 1
        parts, (own, heads) = self._parts(self._hidden(rows, last), last), self._outputs()
        hidden = _Receive.apply(parts, self.gates[:, last], own, self.encoder.readout, rows)
        return (hidden * heads).sum(dim=2).T

    def _outputs(self) -> tuple[torch.Tensor, torch.Tensor]:
        kinds = torch.from_numpy(self.encoder.kinds)
        return self.own[kinds], _HEAD_GAIN * self.heads[kinds] * (kinds >= 0)[:, None]


class PoolingNetwork(GraphNetwork):
    """Two numbers for the state, from the node of the whole instance and the sum of all nodes."""

    def __init__(self, encoder: RelationalEncoder, layers: int) -> None:
        super().__init__(encoder, layers)
        self.last = nn.Linear(2 * WIDTH, 2)
        nn.init.zeros_(self.last.weight)
        nn.init.zeros_(self.last.bias)

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        hidden = self._hidden(np.ascontiguousarray(features.numpy().T), self.layers)
        pooled = torch.cat([hidden[:, 0], hidden.sum(dim=1)], dim=1)
        return torch.addmm(self.last.bias[:, None], self._outputs()[1], pooled.T)

    def _outputs(self) -> tuple[torch.Tensor, torch.Tensor]:
        gains = torch.tensor([1, 1 / self.encoder.vocabulary.nodes]).repeat_interleave(WIDTH)
        return torch.zeros(0), self.last.weight * gains


def _normal(spread: float, *shape: int) -> nn.Parameter:
    return nn.Parameter(spread * torch.randn(shape))


class _Receive(torch.autograd.Function):
    """With no `own`, the receivers are the nodes, and have theirs in `parts`."""

    @staticmethod
    def forward(
        context: Any, parts: torch.Tensor, gates: torch.Tensor, own: torch.Tensor | None,
        links: Links, features: np.ndarray,
    ) -> torch.Tensor:  # fmt: skip
        flat, flat_gates = (
            parts.detach().numpy().reshape(len(parts), -1),
            gates.detach().numpy().ravel(),
        )
        first, stride = (
            (flat, 2 * WIDTH) if own is None else (own.detach().numpy().reshape(1, -1), WIDTH)
        )
        result, peaks = np.empty((2, len(parts), (len(links.starts) - 1) * WIDTH), np.float32)
        native.receive_all(links, features, flat_gates, flat, first, stride, result, peaks)
        context.arrays, context.has_own = (
            (links, features, flat_gates, flat, peaks),
            own is not None,
        )
        context.save_for_backward(hidden := torch.from_numpy(result).view(len(parts), -1, WIDTH))
        return hidden

    @staticmethod
    def backward(context: Any, *gradients: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        (hidden,), (links, features, gates, parts, peaks) = context.saved_tensors, context.arrays
        by_total = torch.ops.aten.threshold_backward(gradients[0], hidden, 0).contiguous()
        by_gates, by_parts = np.zeros_like(gates), np.zeros_like(parts)
        seeds = by_total.flatten(1).numpy()
        native.send_back(links, features, gates, parts, peaks, seeds, by_gates, by_parts)
        by_part = torch.from_numpy(by_parts).view(len(parts), -1, 2 * WIDTH)
        if not context.has_own:
            by_part[..., :WIDTH] = by_total
        by_own = by_total.sum(dim=0) if context.has_own else None
        return by_part, torch.from_numpy(by_gates).view(-1, 2 * WIDTH), by_own, None, None
