"""A decision in words, for people."""

from dataclasses import dataclass

import numpy as np

from ippc_ospi.search.decision import Decision
from ippc_ospi.simulator.actions.coding import ActionCoding


@dataclass(frozen=True)
class Considered:
    action: str
    lower: float  # bounds on its sampled value; equal unless it was pruned, NaN if not searched
    upper: float
    error: float  # the standard error of its gain over the policy's action, if finite
    trees: int


@dataclass(frozen=True)
class Explanation:
    considered: list[Considered]  # the first is the policy's action
    chosen: int
    reason: str
    belief: str | None = None  # in words, if the state is hidden

    @classmethod
    def of(
        cls, decision: Decision, coding: ActionCoding, belief: str | None = None
    ) -> "Explanation":
        names = map(coding.describe, decision.actions.T)
        numbers = (decision.lower, decision.upper, decision.errors, decision.trees)
        rows = zip(names, *(column.tolist() for column in numbers), strict=True)
        return cls([Considered(*row) for row in rows], decision.chosen, decision.reason, belief)

    def __str__(self) -> str:
        own = self.considered[0]
        width = max(len("action"), *(len(c.action) for c in self.considered))
        lines = [
            *filter(None, [self.belief]),
            f"policy's action: {own.action}",
            f"     {'action':<{width}} {'lower':>10} {'upper':>10} {'trees':>6}  "
            "gain ± standard error",
        ]
        for index, row in enumerate(self.considered):
            bounds = " ".join(f"{_number(bound):>10}" for bound in (row.lower, row.upper))
            has_gain = index and np.isfinite(row.error)
            gain = f"{row.lower - own.lower:+.4g} ± {row.error:.2g}" if has_gain else ""
            mark = ">" if index == self.chosen else " "
            lines.append(
                f"{mark}{index:>3} {row.action:<{width}} {bounds} {row.trees:>6}  {gain}".rstrip()
            )
        return "\n".join([*lines, f"chosen: {self.considered[self.chosen].action}: {self.reason}"])


def _number(value: float) -> str:
    return f"{value:.6g}" if abs(value) < 1e50 else "-"
