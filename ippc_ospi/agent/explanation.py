"""A decision in words, for people."""

from dataclasses import dataclass, field

import numpy as np

from ippc_ospi.problem.layout import Value
from ippc_ospi.search.decision import Decision
from ippc_ospi.simulator.actions.coding import ActionCoding


@dataclass(frozen=True)
class Considered:
    """An action that the search tried, with the bounds on its value and their standard error."""

    action: str
    lower: float  # bounds on its sampled value; equal unless it was pruned, NaN if not searched
    upper: float
    error: float  # the standard error of its gain over the policy's action, if finite
    trees: int


@dataclass(frozen=True)
class Change:
    """One fluent in which the chosen action leaves the policy's."""

    fluent: str
    policy: Value
    chosen: Value
    gain: float  # what the round would lose if this fluent alone were left to the policy
    error: float


@dataclass(frozen=True)
class Explanation:
    """Why an action was chosen: the actions considered, and the reason. `str` gives a table."""

    considered: list[Considered]  # the first is the policy's action
    chosen: int
    reason: str
    belief: str | None = None  # in words, if the state is hidden
    changes: list[Change] = field(default_factory=list)
    shadow_prices: dict[str, float] = field(default_factory=dict)  # by the learned values

    @classmethod
    def of(
        cls, decision: Decision, coding: ActionCoding, belief: str | None = None
    ) -> "Explanation":
        names = map(coding.describe, decision.actions.T)
        numbers = (decision.lower, decision.upper, decision.errors, decision.trees)
        rows = zip(names, *(column.tolist() for column in numbers), strict=True)
        changes = []
        for row, gain in decision.gains.items():
            place = coding.layout_rows[row]
            fluent, values = coding.layout.fluent_at(place), decision.actions[row]
            own, chosen = (fluent.to_python(values[index]) for index in (0, decision.chosen))
            changes.append(Change(coding.layout.label(place), own, chosen, gain.mean, gain.error))
        considered = [Considered(*row) for row in rows]
        return cls(considered, decision.chosen, decision.reason, belief, changes)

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
        lines.append(f"chosen: {self.considered[self.chosen].action}: {self.reason}")
        return "\n".join([*lines, *self._changes(), *self._prices()])

    def _prices(self) -> list[str]:
        width = max(map(len, self.shadow_prices), default=0)
        rows = [f"     {name:<{width}} {own:>+10.4g}" for name, own in self.shadow_prices.items()]
        return ["by the learned values, a unit more is worth:", *rows] if rows else []

    def _changes(self) -> list[str]:
        if not self.changes:
            return []
        width = max(len("fluent"), *(len(change.fluent) for change in self.changes))
        rows = [("fluent", "policy", "chosen", "gain ± standard error")]
        rows += [
            (c.fluent, _value(c.policy), _value(c.chosen), f"{c.gain:+.4g} ± {c.error:.2g}")
            for c in self.changes
        ]
        return [f"     {a:<{width}} {b:>10} {c:>10}  {gain}" for a, b, c, gain in rows]


def _value(value: Value) -> str:
    return (
        str(value).lower()
        if isinstance(value, bool)
        else value
        if isinstance(value, str)
        else f"{value:.6g}"
    )


def _number(value: float) -> str:
    return f"{value:.6g}" if abs(value) < 1e50 else "-"
