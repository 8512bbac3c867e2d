"""What a file holds of each kind of policy: its part of the header, and its tensors."""

import dataclasses
from typing import Any

import numpy as np
import torch

from ippc_ospi.exact.solution import ActionValues, Lookup
from ippc_ospi.policies.alpha_vectors import AlphaPolicy, AlphaVectors, Factoring
from ippc_ospi.policies.factored import Decoder, FactoredPolicy, Options
from ippc_ospi.policies.feedback import Actuator, FeedbackPlan, FeedbackPolicy
from ippc_ospi.policies.models import Model
from ippc_ospi.policies.networks.blocks import Blocks
from ippc_ospi.policies.networks.expressions import Expressions
from ippc_ospi.policies.networks.features import Encoder, Features
from ippc_ospi.policies.networks.structure import Structure
from ippc_ospi.policies.networks.torch_state import private_torch
from ippc_ospi.policies.neural import Architecture, NeuralPolicy, NeuralValue
from ippc_ospi.policies.relational.encoder import RelationalEncoder
from ippc_ospi.policies.relational.graph import InstanceGraph
from ippc_ospi.policies.relational.models import RelationalPolicy, RelationalValue
from ippc_ospi.policies.relational.vocabulary import Vocabulary
from ippc_ospi.policies.tables import TablePolicy, TableValue
from ippc_ospi.policies.trained import StoredPolicy, StoredValue, TrainedPolicy
from ippc_ospi.simulator import Simulator

Header = dict[str, Any]
Tensors = dict[str, np.ndarray]


def stored(trained: TrainedPolicy) -> tuple[Header, Tensors]:
    match policy := trained.policy:
        case TablePolicy():
            return _stored_table(policy)
        case FactoredPolicy():
            return _stored_factored(policy)
        case FeedbackPolicy():
            return {"policy": {"kind": policy.kind}}, _prefixed("plan", vars(policy.plan))
        case AlphaPolicy():
            tensors = _prefixed("factoring", vars(policy.factoring))
            return {"policy": {"kind": policy.kind}}, tensors | _prefixed(
                "vectors", vars(policy.vectors)
            )
    if networks := trained.domain_networks:
        return _stored_relational(*networks)
    assert trained.networks
    return _stored_networks(*trained.networks)


def restored(
    header: Header, tensors: Tensors, simulator: Simulator
) -> tuple[StoredPolicy, StoredValue]:
    match header["policy"]["kind"]:
        case "table":
            return _restored_table(header, tensors, simulator)
        case "factored":
            return _restored_factored(header["policy"], tensors, simulator), None
        case "relational":
            return _restored_relational(header, tensors, simulator)
        case "feedback":
            plan = FeedbackPlan(**_unprefixed("plan", tensors))
            return FeedbackPolicy(simulator, plan, Actuator(simulator, plan.action_rows)), None
        case "alpha":
            factoring = Factoring(**_unprefixed("factoring", tensors))
            return AlphaPolicy(
                simulator, factoring, AlphaVectors(**_unprefixed("vectors", tensors))
            ), None
    return _restored_networks(header, tensors, simulator)


def _stored_factored(policy: FactoredPolicy) -> tuple[Header, Tensors]:
    own = {"kind": policy.kind, "is_guarded": policy.decoder.is_guarded} | policy.inputs.to_json()
    tensors = _prefixed("options", vars(policy.decoder.options))
    return {"policy": own}, tensors | _prefixed("blocks", vars(policy.network))


def _restored_factored(own: Header, tensors: Tensors, simulator: Simulator) -> FactoredPolicy:
    decoder = Decoder(simulator, Options(**_unprefixed("options", tensors)), own["is_guarded"])
    network = Blocks(**_unprefixed("blocks", tensors))
    return FactoredPolicy(Expressions.from_json(own, simulator), network, decoder)


def _stored_table(policy: TablePolicy) -> tuple[Header, Tensors]:
    tensors = _prefixed("table", vars(policy.lookup))
    tensors |= _prefixed("indices", vars(policy.indices)) if policy.indices else {}
    return {"policy": {"kind": policy.kind, "is_optimal": policy.is_optimal}}, tensors


def _restored_table(
    header: Header, tensors: Tensors, simulator: Simulator
) -> tuple[TablePolicy, TableValue]:
    lookup, pairs = Lookup(**_unprefixed("table", tensors)), _unprefixed("indices", tensors)
    indices = ActionValues(**pairs) if pairs else None
    policy = TablePolicy(simulator, lookup, indices, header["policy"]["is_optimal"])
    return policy, TableValue(policy)


def _stored_relational(policy: RelationalPolicy, value: RelationalValue) -> tuple[Header, Tensors]:
    header = {
        "policy": {"kind": policy.kind, "layers": policy.network.layers},
        "value": {"kind": policy.kind, "layers": value.network.layers},
        "value_scale": value.scale,
        "vocabulary": dataclasses.asdict(policy.encoder.vocabulary),
        "domain_parts": policy.encoder.graph.simulator.problem.domain_parts,
    }
    return header, _weights(policy, value)


@private_torch()
def _restored_relational(
    header: Header, tensors: Tensors, simulator: Simulator
) -> tuple[RelationalPolicy, RelationalValue]:
    encoder = RelationalEncoder(InstanceGraph(simulator), Vocabulary(**header["vocabulary"]))
    policy = RelationalPolicy(encoder, header["policy"]["layers"])
    value = RelationalValue(encoder, header["value_scale"], header["value"]["layers"])
    _set_weights(policy, value, tensors)
    return policy, value


def _stored_networks(policy: NeuralPolicy, value: NeuralValue | None) -> tuple[Header, Tensors]:
    tensors = _prefixed("features", vars(policy.encoder.features))
    if not len(policy.encoder.features.trends):
        del tensors["features.trends"]
    if structure := policy.architecture.structure or (value and value.architecture.structure):
        tensors |= _prefixed("structure", vars(structure))
    header = {
        "scores": policy.score_names,
        "policy": {"kind": policy.architecture.kind, "hidden": policy.architecture.hidden},
        "value": value and {"kind": value.architecture.kind, "hidden": value.architecture.hidden},
        "value_scale": value and value.scale,
        "clips": policy.clips,
    }
    return header, tensors | _weights(policy, value)


@private_torch()
def _restored_networks(
    header: Header, tensors: Tensors, simulator: Simulator
) -> tuple[NeuralPolicy, NeuralValue | None]:
    def architecture(name: str) -> Architecture:
        kind = header[name]["kind"]
        structure = Structure(**_unprefixed("structure", tensors)) if kind == "structured" else None
        return Architecture(tuple(header[name]["hidden"]), structure, is_plan=kind == "route")

    features = Features(**_unprefixed("features", tensors))
    lengths = {len(array) for name, array in vars(features).items() if name != "trends"}
    if len(lengths) != 1 or not np.isin(features.rows, range(simulator.visible.size)).all():
        raise ValueError("its features do not fit the problem")
    encoder = Encoder(simulator, features)
    clips = header.get("clips", True)  # version 1 has no such key
    policy = NeuralPolicy(
        simulator.useful_actions, encoder, architecture("policy"), header["scores"], clips
    )
    value = header["value"] and NeuralValue(encoder, architecture("value"), header["value_scale"])
    _set_weights(policy, value, tensors)
    return policy, value


def _weights(policy: Model, value: Model | None) -> Tensors:
    tensors: Tensors = {}
    for name, model in _named(policy, value):
        tensors |= _prefixed(name, {k: w.numpy() for k, w in model.network.state_dict().items()})
    return tensors


def _set_weights(policy: Model, value: Model | None, tensors: Tensors) -> None:
    for name, model in _named(policy, value):
        weights = {key: torch.tensor(array) for key, array in _unprefixed(name, tensors).items()}
        model.network.load_state_dict(weights)
        model.refresh()


def _named(policy: Model, value: Model | None) -> list[tuple[str, Model]]:
    return [("policy", policy), ("value", value)] if value else [("policy", policy)]


def _prefixed(prefix: str, arrays: Tensors) -> Tensors:
    return {f"{prefix}.{name}": np.ascontiguousarray(array) for name, array in arrays.items()}


def _unprefixed(prefix: str, tensors: Tensors) -> Tensors:
    return {
        k.removeprefix(f"{prefix}."): v for k, v in tensors.items() if k.startswith(f"{prefix}.")
    }
