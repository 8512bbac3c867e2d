"""A domain's policy and leaf values, at work on one of its instances."""

import copy
import dataclasses
from typing import Any, Self

import numpy as np

from ippc_ospi.policies.models import Model, ScoringPolicy, ValueModel
from ippc_ospi.policies.networks.torch_state import private_torch
from ippc_ospi.policies.relational.encoder import RelationalEncoder
from ippc_ospi.policies.relational.graph import GUIDING_EDGES, InstanceGraph
from ippc_ospi.policies.relational.message_passing import infer
from ippc_ospi.policies.relational.network import GraphNetwork, PoolingNetwork, ScoringNetwork
from ippc_ospi.policies.relational.vocabulary import Vocabulary
from ippc_ospi.policies.storage import Header, Tensors
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.batches import columns, distinct, hashes

_POLICY_LAYERS, _VALUE_LAYERS = 4, 3
_FEATURES_A_CALL = 2**17  # so that they stay in the cache
_NODES_A_BATCH = 2**15  # which bounds the memory of training
_NODE_SECONDS, _EDGE_SECONDS = 8e-8, 6e-9  # in a layer
_NEVER = -1e3  # the score of an atom of a kind that training never met


class _RelationalModel(Model):
    encoder: RelationalEncoder
    network: GraphNetwork

    def refresh(self) -> None:
        self._frozen, nodes = self.network.frozen(), self.encoder.graph.nodes.count
        self.batch = int(np.clip(_NODES_A_BATCH // nodes, 4, Model.batch))

    def on(self, encoder: RelationalEncoder) -> Self:
        """A copy for any instance, in a vocabulary that may extend its own."""
        twin = copy.copy(self)
        twin.encoder, twin.network = encoder, type(self.network)(encoder, self.network.layers)
        twin.network.adopt(self.network.state_dict())
        twin.refresh()
        return twin

    def _infer(self, states: np.ndarray, steps_to_go: np.ndarray) -> np.ndarray:
        """Rollouts from one state have many in common, and each is computed once."""
        numbers, firsts = distinct(np.empty(0, np.uint64), hashes(states, steps_to_go))
        encoder, result = self.encoder, np.empty((len(firsts), len(self._frozen.heads)), np.float32)
        size = max(_FEATURES_A_CALL // encoder.size, 16)
        for start in range(0, len(firsts), size):
            chosen, own = firsts[start : start + size], result[start : start + size]
            features = encoder(columns(states, chosen), steps_to_go[chosen]).T
            infer(self._frozen, encoder.slots, encoder.links, encoder.readout, features, own)
        return np.ascontiguousarray(result[numbers].T)


class RelationalPolicy(_RelationalModel, ScoringPolicy):
    """A graph network that scores the actions of any instance of its domain."""

    kind = "relational"

    def __init__(self, encoder: RelationalEncoder, layers: int = _POLICY_LAYERS) -> None:
        super().__init__(encoder, ScoringNetwork(encoder, layers))

    def refresh(self) -> None:
        super().refresh()
        self.space = self.encoder.graph.simulator.useful_actions
        nodes, edges = self.encoder.graph.nodes.count, len(self.encoder.links.senders)
        self.cost = self.network.layers * (_NODE_SECONDS * nodes + _EDGE_SECONDS * edges)
        self.cost += helpful.cost if (helpful := self.encoder.graph.helpful) else 0

    def scores(self, states: np.ndarray, steps_to_go: np.ndarray) -> np.ndarray:
        coding, outputs = self.space.coding, self._infer(states, steps_to_go)
        scores, rests = outputs[: coding.score_count], outputs[coding.score_count :] > 0
        is_new, atoms = self.encoder.kinds[: len(scores)] < 0, len(coding.atoms)
        scores[:atoms][is_new[:atoms]] = _NEVER
        if (rests := rests | is_new[atoms:, None]).any():
            defaults = self.space.scores_of(states, coding.noop(len(steps_to_go)))
            np.copyto(scores[atoms:], defaults[atoms:], where=rests)
        return scores

    def stored(self, value: Any) -> tuple[Header, Tensors]:
        header = {
            "policy": {"kind": self.kind, "layers": self.network.layers},
            "value": {"kind": self.kind, "layers": value.network.layers},
            "value_scale": value.scale,
            "vocabulary": dataclasses.asdict(self.encoder.vocabulary),
            "domain_parts": self.encoder.graph.simulator.problem.domain_parts,
        }
        return header, self.tensors("policy") | value.tensors("value")

    @classmethod
    @private_torch()
    def restored(cls, header: Header, tensors: Tensors, simulator: Simulator) -> tuple[Self, Any]:
        vocabulary = Vocabulary(**header["vocabulary"])
        graph = InstanceGraph(simulator, is_guided=GUIDING_EDGES[0] in vocabulary.edges)
        encoder = RelationalEncoder(graph, vocabulary)
        policy = cls(encoder, header["policy"]["layers"])
        value = RelationalValue(encoder, header["value_scale"], header["value"]["layers"])
        policy.set_tensors("policy", tensors)
        value.set_tensors("value", tensors)
        return policy, value


class RelationalValue(_RelationalModel, ValueModel):
    """A graph network that estimates the reward still to come."""

    network: PoolingNetwork

    def __init__(
        self, encoder: RelationalEncoder, scale: float = 1.0, layers: int = _VALUE_LAYERS
    ) -> None:
        self.scale = scale
        super().__init__(encoder, PoolingNetwork(encoder, layers))

    def refresh(self) -> None:
        super().refresh()
        self._bias = self.network.last.bias.detach().numpy()[:, None].copy()

    def _infer(self, states: np.ndarray, steps_to_go: np.ndarray) -> np.ndarray:
        return super()._infer(states, steps_to_go) + self._bias
