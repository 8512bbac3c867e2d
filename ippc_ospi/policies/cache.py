"""Policies that are already at hand: those that ship, and those cached by earlier sessions."""

from collections.abc import Callable
from pathlib import Path

from ippc_ospi.errors import InputError
from ippc_ospi.files import cache_folder, shipped
from ippc_ospi.policies.files import load_policy, read_header, save_policy
from ippc_ospi.policies.neural import TrainedPolicy
from ippc_ospi.problem import Problem
from ippc_ospi.simulator import Simulator


def cache_path(problem: Problem) -> Path:
    """Named by a hash, so that no name from a server chooses a path."""
    return cache_folder() / "policies" / f"{problem.fingerprint}.safetensors"


def find_policy(
    simulator: Simulator, network: str, notify: Callable[[str], None]
) -> tuple[TrainedPolicy, str] | None:
    """The best match by its own estimate, and whether it is "shipped" or "cached"."""
    problem = simulator.problem
    found = [
        (load_policy(path, simulator), "shipped")
        for path in sorted(shipped("policies").rglob("*.safetensors"))
        if read_header(path)["fingerprint"] == problem.fingerprint
    ]
    if cache_path(problem).exists():
        try:
            found.append((load_policy(cache_path(problem), simulator), "cached"))
        except InputError as error:
            notify(f"the cached policy is unusable and will be replaced: {error}")
    found = [match for match in found if network in ("auto", match[0].policy.architecture.kind)]
    return max(found, key=lambda match: match[0].estimate, default=None)


def remember(trained: TrainedPolicy, simulator: Simulator) -> None:
    """Cache a policy, unless a sound one that is both better and longer trained is there."""
    path = cache_path(simulator.problem)
    try:
        old = load_policy(path, simulator)
        if old.estimate > trained.estimate and old.seconds > trained.seconds:
            return
    except InputError:
        pass  # there is none, or it is damaged
    save_policy(trained, simulator, path)
