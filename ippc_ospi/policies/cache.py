"""Policies that are already at hand: those that ship, and those cached by earlier sessions."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path

from ippc_ospi.checks.games import differences
from ippc_ospi.deadline import NEVER, Deadline, OutOfTime
from ippc_ospi.errors import InputError
from ippc_ospi.estimates import compare
from ippc_ospi.files import cache_folder, shipped
from ippc_ospi.policies.comparison import Comparison
from ippc_ospi.policies.files import (
    NewerPolicyFile,
    is_for_game,
    is_for_instance,
    load_policy,
    read_header,
    save_policy,
)
from ippc_ospi.policies.trained import TrainedPolicy
from ippc_ospi.problem.catalog import earlier_hashes
from ippc_ospi.problem.facts import NotRelational
from ippc_ospi.problem.fingerprint import domain_hash
from ippc_ospi.simulator import Simulator


def cache_path(simulator: Simulator) -> Path:
    """Named by a hash, so that no name from a server chooses a path."""
    is_other_game = simulator.problem.semantics == "rddlsim" and differences(simulator)
    suffix = "-rddlsim" if is_other_game else ""
    return cache_folder() / "policies" / f"{simulator.problem.fingerprint}{suffix}.safetensors"


def find_policy(
    simulator: Simulator, accepts: Callable[[str], bool], notify: Callable[[str], None],
    deadline: Deadline = NEVER,
) -> tuple[TrainedPolicy, str] | None:  # fmt: skip
    """The best match of a kind that it `accepts`, and whether that is "shipped" or "cached"."""
    problem = simulator.problem
    found = [
        (load_policy(path, simulator), "shipped")
        for path in sorted(shipped("policies").rglob("*.safetensors"))
        if is_for_instance(header := read_header(path), problem) and is_for_game(header, simulator)
    ]
    own = cache_path(simulator)
    early = problem.fingerprint_without_invariants  # as releases up to policy format 4 named it
    others = [own.stem.replace(problem.fingerprint, early), *earlier_hashes(early)]
    for path in filter(Path.exists, [own, *map(own.with_stem, others)]):
        try:
            found.append((load_policy(path, simulator, can_solve=True), "cached"))
            break
        except InputError as error:
            if path == own:
                notify(f"the cached policy is unusable{_fate(error)}: {error}")
    found = [match for match in found if accepts(match[0].policy.kind)]
    found.sort(key=lambda match: -match[0].seconds)
    return found[_best([trained for trained, _ in found], simulator, deadline)] if found else None


def remember(
    trained: TrainedPolicy,
    simulator: Simulator,
    deadline: Deadline = NEVER,
    path: Path | None = None,
) -> None:
    """Cache a policy, unless the one there is as good, or is a later release's. By default its
    `path` is the instance's."""
    path, rivals = path or cache_path(simulator), [trained]
    try:
        with simulator.ground.graph.until(deadline):
            rivals.insert(0, load_policy(path, simulator, can_solve=True))
    except (NewerPolicyFile, OutOfTime):
        return
    except InputError:  # there is none, or it is damaged
        pass
    rivals.sort(key=lambda rival: rival.value is None)  # so that leaf values win a tie
    best = rivals[_best(rivals, simulator, deadline)]
    # The winner has outlasted the longest training, which no session then needs to repeat.
    seconds = max(rival.seconds for rival in rivals)
    save_policy(dataclasses.replace(best, seconds=seconds), simulator, path)


def domain_cache_path(simulator: Simulator) -> Path:
    return cache_folder() / "domains" / f"{domain_hash(simulator.problem.domain_parts)}.safetensors"


def find_domain_policy(
    simulator: Simulator, notify: Callable[[str], None], deadline: Deadline = NEVER
) -> TrainedPolicy | None:
    """What the sessions on other instances have taught, unless it takes too long to set up."""
    if not (path := domain_cache_path(simulator)).exists():
        return None
    try:
        with simulator.ground.graph.until(deadline):
            return load_policy(path, simulator)
    except (OutOfTime, NotRelational):
        return None
    except InputError as error:
        notify(f"the domain's cached policy is unusable{_fate(error)}: {error}")
        return None


def _fate(error: InputError) -> str:
    return "" if isinstance(error, NewerPolicyFile) else " and will be replaced"


def _best(rivals: list[TrainedPolicy], simulator: Simulator, deadline: Deadline) -> int:
    """Their stored estimates come from different noise, so they play again. The earlier one wins
    a tie, and if there is no time."""
    if any(optimal := [rival.policy.is_optimal for rival in rivals]):
        return optimal.index(True)
    best, comparison = 0, Comparison(simulator)
    returns = functools.cache(lambda place: comparison.returns(rivals[place].policy, deadline))
    with contextlib.suppress(OutOfTime):
        for place in range(1, len(rivals)):
            best = place if compare(returns(place), returns(best)).mean > 0 else best
    return best
