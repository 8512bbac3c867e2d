"""The one place that decides what may be called an optimum or a bound.

A method computes a value for a model of its own, and lists the ways in which that model departs
from the problem. Each such caveat says on which side of the optimum the value still lies.
"""

from collections.abc import Iterable
from dataclasses import dataclass

_NEGLIGIBLE = 1e-6  # of a value
SAMPLED_LEVEL = 0.99


@dataclass(frozen=True)
class Bound:
    """No policy earns more than this in a round, on average."""

    value: float
    is_optimum: bool = False
    is_sampled: bool = False  # it then holds with a confidence of `SAMPLED_LEVEL`
    method: str = ""  # in words, unless it is from a table

    def gap(self, reward: float) -> float | None:
        """The largest share of the optimum by which that mean reward can fall short. None if the
        optimum may be 0."""
        if self.value == 0 or (reward <= 0 < self.value and not self.is_optimum):
            return None
        return (self.value - reward) / abs(self.value)


@dataclass(frozen=True)
class Caveat:
    """A way in which a method's model differs from the problem, and which bounds survive it."""

    reason: str  # a clause
    keeps_upper: bool = False  # the value is still at least the optimum
    keeps_lower: bool = False  # the method's policy still earns it


RELAXED = Caveat("the budgets hold only on average", keeps_upper=True)
FORESIGHT = Caveat("a planner may know the noise of a whole round", keeps_upper=True)
SAMPLED = Caveat(f"it is sampled, with {SAMPLED_LEVEL:.0%} confidence", keeps_upper=True)
LINEARISED = Caveat("what is not piecewise linear is relaxed", keeps_upper=True)
COPIED = Caveat("the components agree on a shared decision only on average", keeps_upper=True)
STATE_SEEN = Caveat("a planner may see more of the hidden state", keeps_upper=True)
EACH_STEP_AT_BEST = Caveat("every step may pay the most that any can", keeps_upper=True)
ON_A_GRID = Caveat("the real actions lie on a grid", keeps_lower=True)
# A referee ends such a round with what it has earned, and a session counts it as a failure.
DEAD_END_ENTERED = Caveat("play may reach a state with no legal action", keeps_upper=True)
DEAD_END_AVOIDED = Caveat("it would pay to risk a state with no legal action", keeps_lower=True)
BUDGET_MAY_FAIL = Caveat("a budget may leave a state with no legal action")
GUESS_FORCED = Caveat("play may reach a belief in which no action is sure to be legal")
NO_END = Caveat("a round has no fixed horizon, and may outlast the steps that were solved")
HEAVY_TAIL = Caveat("the far tail of a draw, which is left out, may change the value")


@dataclass(frozen=True)
class Claim:
    """What is known of the optimum."""

    upper: float | None
    lower: float | None
    caveats: tuple[Caveat, ...] = ()

    @classmethod
    def of(cls, value: float, caveats: Iterable[Caveat] = ()) -> "Claim":
        return cls(value, value).given(caveats)

    def given(self, caveats: Iterable[Caveat]) -> "Claim":
        more = tuple(caveats)
        return Claim(
            self.upper if all(caveat.keeps_upper for caveat in more) else None,
            self.lower if all(caveat.keeps_lower for caveat in more) else None,
            self.caveats + more,
        )

    @property
    def optimum(self) -> float | None:
        return None if self.caveats else self.upper

    @property
    def bound(self) -> Bound | None:
        if self.upper is None:
            return None
        return Bound(self.upper, not self.caveats, SAMPLED in self.caveats)

    def __str__(self) -> str:
        if self.optimum is not None:
            return f"the optimal value is {self.optimum:.9g}; that is exact"
        reasons = " and ".join(caveat.reason for caveat in self.caveats)
        sides = {"at least": self.lower, "at most": self.upper}
        digits = 5 if SAMPLED in self.caveats else 9
        known = " and ".join(f"{side} {x:.{digits}g}" for side, x in sides.items() if x is not None)
        if not known:
            return f"there is a policy but no bound, since {reasons}"
        kind = {(True, False): "a lower bound", (False, True): "an upper bound"}.get(
            (self.lower is not None, self.upper is not None), "no exact value"
        )
        return f"the optimal value is {known}; that is {kind}, since {reasons}"


def is_negligible(error: float, scale: float) -> bool:
    return abs(error) <= _NEGLIGIBLE * abs(scale)


def tightest(*bounds: Bound | None) -> Bound | None:
    """The optimum, if that is among them."""
    return min(filter(None, bounds), key=lambda b: (not b.is_optimum, b.value), default=None)
