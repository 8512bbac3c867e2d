"""The paper's conditions for a safe search. Each check returns a path that breaks it, or None.

A check looks at the paths that it is given, usually from `satisfying_paths`. It proves the
condition when those are all the paths, and only tests it when they are a sample.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

from ippc_ospi.choice.family import NonStationary
from ippc_ospi.choice.paths import BasePolicy, ChoiceFunction, Path


@dataclass(frozen=True)
class Violation:
    """A path on which a choice function breaks a condition, and the reason in words."""

    path: Path
    reason: str

    def __str__(self) -> str:
        return f"{self.reason}, on the path {self.path}"


def check_consistency(
    choose: ChoiceFunction, policy: BasePolicy, paths: Iterable[Path]
) -> Violation | None:
    """Every inner node offers the policy's action."""
    for path in paths:
        if (actions := choose(path)) and (action := policy(path.state)) not in actions:
            return Violation(path, f"not consistent: the policy's action {action} is left out")
    return None


def check_monotonicity(choose: ChoiceFunction, paths: Iterable[Path]) -> Violation | None:
    """What the search plans to do later, it still considers when it gets one step nearer."""
    for path in paths:
        if path.depth and (lost := set(choose(path)) - set(choose(path.without_first()))):
            reason = f"not monotonic: {lost.pop()} is offered now, but not one step later"
            return Violation(path, reason)
    return None


def check_subsumption(
    wider: ChoiceFunction, narrower: ChoiceFunction, paths: Iterable[Path]
) -> Violation | None:
    """`wider` offers everything that `narrower` does."""
    for path in paths:
        if lost := set(narrower(path)) - set(wider(path)):
            return Violation(path, f"does not subsume: {lost.pop()} is left out")
    return None


def check_sequence(
    sequence: NonStationary, policy: BasePolicy, paths: Iterable[Path]
) -> Violation | None:
    """Theorem 2's conditions: each step is safe, subsumes the one before and keeps its leaves."""
    paths = list(paths)
    for choose in sequence.steps:
        if found := check_consistency(choose, policy, paths) or check_monotonicity(choose, paths):
            return found
    for earlier, later in pairwise(sequence.steps):
        if found := check_subsumption(later, earlier, paths):
            return found
        for path in paths:
            if later(path) and not earlier(path):
                return Violation(path, "the leaves change: a later step expands this leaf")
    return None


def min_horizon(choose: ChoiceFunction, paths: Iterable[Path]) -> int:
    """h: the depth of the shallowest leaf."""
    return min(path.depth for path in paths if not choose(path))
