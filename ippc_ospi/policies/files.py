"""Policy files: safetensors, with a JSON header that names the problem and the networks."""

import dataclasses
import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
from safetensors import SafetensorError

from ippc_ospi.checks.games import differences
from ippc_ospi.errors import InputError
from ippc_ospi.exact.claims import Bound
from ippc_ospi.files import write_atomically
from ippc_ospi.policies.alpha_vectors import AlphaPolicy
from ippc_ospi.policies.baselines import ConstantPolicy, NoopPolicy, RandomPolicy
from ippc_ospi.policies.certainty_equivalent import CertaintyEquivalentPolicy
from ippc_ospi.policies.factored import FactoredPolicy
from ippc_ospi.policies.feedback import FeedbackPolicy
from ippc_ospi.policies.first_order_greedy import FirstOrderGreedy
from ippc_ospi.policies.goal_directed import GoalDirectedPolicy
from ippc_ospi.policies.mean_field_planning import MeanFieldPlanning
from ippc_ospi.policies.neural import NeuralPolicy
from ippc_ospi.policies.relational.models import RelationalPolicy
from ippc_ospi.policies.storage import StoredPolicy
from ippc_ospi.policies.tables import TablePolicy
from ippc_ospi.policies.trained import TrainedPolicy
from ippc_ospi.policies.values.greedy import GreedyPolicy
from ippc_ospi.problem import Problem
from ippc_ospi.problem.catalog import current_hash
from ippc_ospi.problem.fingerprint import first_difference
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.compiler.graph import NotCompilable

FORMAT, VERSION = "ippc-ospi-policy", 5
_FIRST_WITH_CLAIMS = 5  # earlier versions' bounds did not go through `exact.claims`

KINDS: dict[str, type[StoredPolicy]] = dict.fromkeys(
    ("linear", "deep", "structured", "route"), NeuralPolicy
) | {
    kind.kind: kind
    for kind in (
        TablePolicy, FactoredPolicy, FeedbackPolicy, AlphaPolicy, RelationalPolicy, GreedyPolicy,
        NoopPolicy, RandomPolicy, ConstantPolicy, FirstOrderGreedy, MeanFieldPlanning,
        GoalDirectedPolicy, CertaintyEquivalentPolicy,
    )
}  # fmt: skip
_DAMAGE = (SafetensorError, ValueError, KeyError, TypeError, RuntimeError, IndexError)


class NeedsCompiling(InputError):
    """The file is whole, but its policy reads the ground graph, and there is none."""


class NewerPolicyFile(InputError):
    """A later release wrote it."""


def save_policy(trained: TrainedPolicy, simulator: Simulator, path: Path) -> None:
    problem = simulator.problem
    own, tensors = trained.policy.stored(trained.value)
    header = own | {
        "domain": problem.domain_name,
        "instance": problem.name,
        "fingerprint": problem.fingerprint,
        "structure": problem.structure,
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


def is_for_instance(header: dict[str, Any], problem: Problem) -> bool:
    stored = header["fingerprint"], current_hash(header["fingerprint"])
    is_early = header["version"] < _FIRST_WITH_CLAIMS
    return (problem.fingerprint_without_invariants if is_early else problem.fingerprint) in stored


def is_for_game(header: dict[str, Any], simulator: Simulator) -> bool:
    """Of a policy for this problem. One that names no referee was trained as pyRDDLGym plays."""
    is_same_referee = header.get("semantics", "pyrddlgym") == simulator.problem.semantics
    return is_same_referee or not differences(simulator)


def check_policy_file(path: Path) -> None:
    """Raise unless the file is whole and of a version that this release reads."""
    _read(path, with_tensors=True)


def load_policy(
    path: Path, simulator: Simulator, can_solve: bool = False,
    notify: Callable[[str], None] = lambda text: None,
) -> TrainedPolicy:  # fmt: skip
    """If the caller `can_solve` the problem again, it need not rely on an early file's bound."""
    (header, tensors), problem = _read(path, with_tensors=True), simulator.problem
    if can_solve and header["version"] < _FIRST_WITH_CLAIMS:
        header["bound"] = None
    fault = "is a damaged policy file"
    try:
        if not is_for_instance(header, problem):
            if "domain_parts" in header or not _differs_only_in_values(header, problem):
                _check_domain(path, header, problem)
            else:
                notify(
                    f"{path} is a policy for other values of this problem; it is played as it is"
                )
                fault = "does not fit these values"
            header |= {"estimate": None, "horizon_errors": {}, "bound": None}  # the instance's own
        elif not is_for_game(header, simulator):
            notify(f"{path} was trained for the other referee, whose game differs")
        return _build(header, tensors, simulator)
    except (*_DAMAGE, NotCompilable) as error:
        if obstacle := simulator.world.ground.obstacle:
            raise NeedsCompiling(f"{path} needs the compiled problem, but {obstacle}") from None
        raise InputError(f"{path} {fault}: {error}") from None


def _differs_only_in_values(header: dict[str, Any], problem: Problem) -> bool:
    """An early file has no `structure`, so it must be for the text that the values were set in."""
    is_same = header.get("structure") == problem.structure
    return is_same or current_hash(header["fingerprint"]) == problem.changed_from


def _check_domain(path: Path, header: dict[str, Any], problem: Problem) -> None:
    """Raise unless it is a policy for any instance of the problem's domain."""
    if "domain_parts" not in header:
        is_namesake = header["instance"] == problem.name
        differs = " (the names agree, but the RDDL differs)" if is_namesake else ""
        raise InputError(
            f"{path} is a policy for {header['instance']} of {header['domain']}, "
            f"not for {problem.name} of {problem.domain_name}{differs}"
        )
    if difference := first_difference(header["domain_parts"], problem.domain_parts):
        raise InputError(
            f"{path} is a policy for the domain {header['domain']}, "
            f"not for that of {problem.name} ({problem.domain_name}): {difference}"
        )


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
            raise NewerPolicyFile(
                f"{path} is a policy file of version {metadata['version']}; "
                f"this release reads up to version {VERSION}, so upgrade ippc-ospi"
            )
        if with_tensors and metadata["checksum"] != _checksum(metadata["header"], tensors):
            raise ValueError("its checksum is wrong")
        return json.loads(metadata["header"]) | {"version": int(metadata["version"])}, tensors
    except OSError as error:
        raise InputError(f"cannot read the policy file {path}: {error.strerror or error}") from None
    except _DAMAGE as error:
        raise InputError(f"{path} is a damaged policy file, or none at all: {error}") from None


def _build(
    header: dict[str, Any], tensors: dict[str, np.ndarray], simulator: Simulator
) -> TrainedPolicy:
    is_proved = header.get("bound") and _bound_holds(header, tensors, simulator.problem)
    header = header | {"bound": header["bound"] if is_proved else None}
    policy, value = KINDS[header["policy"]["kind"]].restored(header, tensors, simulator)
    errors = {int(h): (bias, noise) for h, (bias, noise) in header["horizon_errors"].items()}
    estimate = -np.inf if header["estimate"] is None else header["estimate"]
    bound = Bound(**header["bound"]) if is_proved else None
    return TrainedPolicy(policy, value, header["seconds"], estimate, errors, bound)


def _bound_holds(header: dict[str, Any], tensors: dict[str, np.ndarray], problem: Problem) -> bool:
    """What was proved for one referee's game says nothing of the other's. An early file's bound
    took no account of invariants, of rounds without an end, of dead ends, or of a relaxed budget
    after an ending."""
    is_same_referee = header.get("semantics", "pyrddlgym") == problem.semantics
    if not (is_same_referee or problem.is_same_for_both_referees):
        return False
    if header["version"] >= _FIRST_WITH_CLAIMS:
        return True
    best, horizons = tensors.get("table.best", np.zeros((1, 1))), tensors.get("table.horizons", 0)
    has_dead_end = ((best[0] < 0) & (horizons > 0)).any()
    ends_early = problem.model.terminations and not header["bound"]["is_optimum"]
    return not (problem.state_invariants or problem.is_open_ended or has_dead_end or ends_early)


def _checksum(header: str, tensors: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256(header.encode())
    for name in sorted(tensors):
        digest.update(name.encode() + tensors[name].tobytes())
    return digest.hexdigest()
