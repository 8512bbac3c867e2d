"""Policy files: safetensors, with a JSON header that names the problem and the networks."""

import dataclasses
import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
import torch
from safetensors import SafetensorError

from ippc_ospi.errors import InputError
from ippc_ospi.exact.solution import ActionValues, Bound, Lookup
from ippc_ospi.files import write_atomically
from ippc_ospi.policies.networks.features import Encoder, Features
from ippc_ospi.policies.networks.structure import Structure
from ippc_ospi.policies.neural import Architecture, Model, NeuralPolicy, NeuralValue
from ippc_ospi.policies.tables import TablePolicy, TableValue
from ippc_ospi.policies.trained import TrainedPolicy
from ippc_ospi.problem.catalog import current_hash
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.checks.games import differences

FORMAT, VERSION = "ippc-ospi-policy", 3

_DAMAGE = (SafetensorError, ValueError, KeyError, TypeError, RuntimeError, IndexError)


def save_policy(trained: TrainedPolicy, simulator: Simulator, path: Path) -> None:
    policy, problem = trained.policy, simulator.problem
    if isinstance(policy, TablePolicy):
        own, tensors = _stored_table(policy)
    else:
        assert trained.networks
        own, tensors = _stored_networks(*trained.networks)
    header = own | {
        "domain": problem.domain_name,
        "instance": problem.name,
        "fingerprint": problem.fingerprint,
        "semantics": problem.semantics,
        "seconds": trained.seconds,
        "estimate": trained.estimate if np.isfinite(trained.estimate) else None,
        "horizon_errors": dict(trained.horizon_errors),
        "bound": trained.bound and dataclasses.asdict(trained.bound),
    }
    text = json.dumps(header)
    metadata = {"format": FORMAT, "version": str(VERSION), "header": text}
    data = safetensors.numpy.save(tensors, metadata | {"checksum": _checksum(text, tensors)})
    write_atomically(path, data)


def read_header(path: Path) -> dict[str, Any]:
    """What the file says about itself, without its weights."""
    return _read(path, with_tensors=False)[0]


def is_for_game(header: dict[str, Any], simulator: Simulator) -> bool:
    """Of a policy for this problem. One that names no referee was trained as pyRDDLGym plays."""
    is_same_referee = header.get("semantics", "pyrddlgym") == simulator.problem.semantics
    return is_same_referee or not differences(simulator)


def check_policy_file(path: Path) -> None:
    """Raise unless the file is whole and of a version that this release reads."""
    _read(path, with_tensors=True)


def load_policy(path: Path, simulator: Simulator) -> TrainedPolicy:
    header, tensors = _read(path, with_tensors=True)
    problem = simulator.problem
    if problem.fingerprint not in (header["fingerprint"], current_hash(header["fingerprint"])):
        is_namesake = header["instance"] == problem.name
        differs = " (the names agree, but the RDDL differs)" if is_namesake else ""
        raise InputError(
            f"{path} is a policy for {header['instance']} of {header['domain']}, "
            f"not for {problem.name} of {problem.domain_name}{differs}"
        )
    try:
        return _build(header, tensors, simulator)
    except _DAMAGE as error:
        raise InputError(f"{path} is a damaged policy file: {error}") from None


def _read(path: Path, with_tensors: bool) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    try:
        path.open("rb").close()  # its errors are clearer than safetensors'
        with safetensors.safe_open(path, "numpy") as file:
            metadata = file.metadata() or {}
            names = file.keys() if with_tensors else []
            tensors = {name: file.get_tensor(name) for name in names}
        if metadata.get("format") != FORMAT:
            raise InputError(f"{path} is not an ippc-ospi policy file")
        if int(metadata["version"]) > VERSION:
            raise InputError(
                f"{path} is a policy file of version {metadata['version']}; "
                f"this release reads up to version {VERSION}, so upgrade ippc-ospi"
            )
        if with_tensors and metadata["checksum"] != _checksum(metadata["header"], tensors):
            raise ValueError("its checksum is wrong")
        return json.loads(metadata["header"]), tensors
    except OSError as error:
        raise InputError(f"cannot read the policy file {path}: {error.strerror or error}") from None
    except _DAMAGE as error:
        raise InputError(f"{path} is a damaged policy file, or none at all: {error}") from None


def _build(
    header: dict[str, Any], tensors: dict[str, np.ndarray], simulator: Simulator
) -> TrainedPolicy:
    restore = _restored_table if header["policy"]["kind"] == "table" else _restored_networks
    policy, value = restore(header, tensors, simulator)
    errors = {int(h): (bias, noise) for h, (bias, noise) in header["horizon_errors"].items()}
    estimate = -np.inf if header["estimate"] is None else header["estimate"]
    # What was proved for one referee's game says nothing of the other's.
    is_proved = bool(header.get("bound")) and is_for_game(header, simulator)
    bound = Bound(**header["bound"]) if is_proved else None
    policy.is_optimal &= is_proved
    return TrainedPolicy(policy, value, header["seconds"], estimate, errors, bound)


def _stored_table(policy: TablePolicy) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    tensors = _prefixed("table", vars(policy.lookup))
    tensors |= _prefixed("indices", vars(policy.indices)) if policy.indices else {}
    return {"policy": {"kind": policy.kind, "is_optimal": policy.is_optimal}}, tensors


def _restored_table(
    header: dict[str, Any], tensors: dict[str, np.ndarray], simulator: Simulator
) -> tuple[TablePolicy, TableValue]:
    lookup, pairs = Lookup(**_unprefixed("table", tensors)), _unprefixed("indices", tensors)
    indices = ActionValues(**pairs) if pairs else None
    policy = TablePolicy(simulator, lookup, indices, header["policy"]["is_optimal"])
    return policy, TableValue(policy)


def _stored_networks(
    policy: NeuralPolicy, value: NeuralValue | None
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    tensors = _prefixed("features", vars(policy.encoder.features))
    if structure := policy.architecture.structure or (value and value.architecture.structure):
        tensors |= _prefixed("structure", vars(structure))
    for name, model in _named(policy, value):
        tensors |= _prefixed(name, {k: w.numpy() for k, w in model.network.state_dict().items()})
    header = {
        "scores": policy.score_names,
        "policy": {"kind": policy.architecture.kind, "hidden": policy.architecture.hidden},
        "value": value and {"kind": value.architecture.kind, "hidden": value.architecture.hidden},
        "value_scale": value and value.scale,
        "clips": policy.clips,
    }
    return header, tensors


def _restored_networks(
    header: dict[str, Any], tensors: dict[str, np.ndarray], simulator: Simulator
) -> tuple[NeuralPolicy, NeuralValue | None]:
    def architecture(name: str) -> Architecture:
        kind = header[name]["kind"]
        structure = Structure(**_unprefixed("structure", tensors)) if kind == "structured" else None
        return Architecture(tuple(header[name]["hidden"]), structure, is_plan=kind == "route")

    features = Features(**_unprefixed("features", tensors))
    lengths = {len(array) for array in dataclasses.astuple(features)}
    if len(lengths) != 1 or not np.isin(features.rows, range(simulator.visible.size)).all():
        raise ValueError("its features do not fit the problem")
    encoder = Encoder(simulator, features)
    clips = header.get("clips", True)  # version 1 has no such key
    policy = NeuralPolicy(
        simulator.useful_actions, encoder, architecture("policy"), header["scores"], clips
    )
    value = header["value"] and NeuralValue(encoder, architecture("value"), header["value_scale"])
    for name, model in _named(policy, value):
        weights = {key: torch.tensor(array) for key, array in _unprefixed(name, tensors).items()}
        model.network.load_state_dict(weights)
        model.refresh()
    return policy, value


def _named(policy: NeuralPolicy, value: NeuralValue | None) -> list[tuple[str, Model]]:
    return [("policy", policy), ("value", value)] if value else [("policy", policy)]


def _prefixed(prefix: str, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {f"{prefix}.{name}": np.ascontiguousarray(array) for name, array in arrays.items()}


def _unprefixed(prefix: str, tensors: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {
        k.removeprefix(f"{prefix}."): v for k, v in tensors.items() if k.startswith(f"{prefix}.")
    }


def _checksum(header: str, tensors: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256(header.encode())
    for name in sorted(tensors):
        digest.update(name.encode() + tensors[name].tobytes())
    return digest.hexdigest()
