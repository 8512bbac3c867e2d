"""The `[search]` table of a configuration."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from ippc_ospi.choice import LimitedDiscrepancy
from ippc_ospi.search.fsss import Sampling
from ippc_ospi.settings import Settings

DEFAULT_SAMPLES = 2000  # for a decision that has neither a clock nor a configured amount
BRANCHING_HORIZON = 3  # a tree that branches below its root grows too fast for more
_SELECTION_WIDTH = 8
PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "paper": {
        "horizon": 4, "max_discrepancies": 2, "max_discrepancy_depth": 1, "proposals": (9, 1),
        "width": (3,), "shared_luck": False, "rule": "plain",
    },
}  # fmt: skip


class SearchSettings(Settings):
    """The choice function, the sampling and the decision rule."""

    preset: Literal["default", "paper"] = "default"  # fills in whatever is not given
    choice: Literal[
        "ldcf", "policy_rollout", "multi_step_rollout", "limited_discrepancy_search", "top_k"
    ] = "ldcf"
    horizon: int | None = Field(default=None, ge=1)  # H; measured for each problem if not given
    max_discrepancies: int = Field(default=1, ge=0)  # K
    max_discrepancy_depth: int = Field(default=0, ge=0)  # D
    proposals: tuple[Annotated[int, Field(ge=0)], ...] = Field(default=(8, 1), min_length=1)
    width: tuple[Annotated[int, Field(ge=1, le=4096)], ...] = Field(default=(1,), min_length=1)  # C
    shared_luck: bool = True
    optimistic: bool = False
    leaf: Literal["value", "zero", "rollout"] = "value"
    rule: Literal["paired", "plain"] = "paired"
    confidence: float = Field(default=1.0, ge=0)
    check: bool = True  # under the paired rule, rollouts confirm or audit each departure
    samples: int | None = Field(default=None, ge=1)  # a fixed amount of search instead of a clock
    allow_unsafe: bool = False

    @model_validator(mode="before")
    @classmethod
    def _with_preset(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        lists = {
            key: (values[key],) for key in ("proposals", "width") if type(values.get(key)) is int
        }
        return PRESETS.get(str(values.get("preset")), {}) | values | lists

    @model_validator(mode="after")
    def _is_safe(self) -> Self:
        depth = self.limits(self.horizon or 1).widening_depth()
        if depth is not None and not self.allow_unsafe:
            raise ValueError(
                f"the search is not safe: depth {depth} has more proposals than depth {depth - 1}, "
                "so it is not monotonic and may do worse than its policy; "
                "set `allow_unsafe = true` to use it anyway"
            )
        return self

    @property
    def branches(self) -> bool:
        """Whether a tree does, below its root."""
        return self.limits(BRANCHING_HORIZON).max_discrepancy_depth > 0

    @property
    def leaves_shape_open(self) -> bool:
        """Whether a session may choose K, D and the horizon, since nothing here fixes them."""
        shaping = ("choice", "horizon", "max_discrepancies", "max_discrepancy_depth", "leaf")
        defaults = SearchSettings()
        is_narrowed = self.proposals[0] < defaults.proposals[0]
        return not is_narrowed and all(
            getattr(self, key) == getattr(defaults, key) for key in shaping
        )

    @property
    def is_checked(self) -> bool:
        return self.check and self.rule == "paired"

    def sampling(self, is_deterministic: bool) -> Sampling:
        """The paper's own rule keeps its plain maximum, given several samples an action."""
        is_plain = is_deterministic or (self.rule == "plain" and min(self.width) > 1)
        selection_width = 0 if is_plain else _SELECTION_WIDTH
        return Sampling(self.width, self.shared_luck, self.optimistic, selection_width)

    def limits(self, measured_horizon: int) -> LimitedDiscrepancy:
        limit, depth = self.max_discrepancies, self.max_discrepancy_depth
        horizon = self.horizon or max(measured_horizon, limit, depth + 1)
        match self.choice:
            case "policy_rollout":
                return LimitedDiscrepancy.policy_rollout(horizon)
            case "multi_step_rollout":
                return LimitedDiscrepancy.multi_step_rollout(horizon, depth + 1)
            case "limited_discrepancy_search":
                return LimitedDiscrepancy.limited_discrepancy_search(horizon, limit)
            case "top_k":
                return LimitedDiscrepancy.top_k(horizon, self.proposals[0] + 1)
        return LimitedDiscrepancy(horizon, limit, depth, self.proposals)
