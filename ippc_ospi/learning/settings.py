"""The `[learning]` table of a configuration."""

from typing import Annotated, Literal

from pydantic import Field

from ippc_ospi.settings import Settings


class LearningSettings(Settings):
    """What may be learned, and how much of a session's time that may take."""

    network: Literal["auto", "linear", "deep", "structured", "relational"] = "auto"
    hidden: tuple[Annotated[int, Field(ge=1, le=4096)], ...] = Field(
        default=(128, 64), min_length=1
    )
    forecasts: int = Field(default=3, ge=0, le=16)  # how many steps ahead the networks' inputs look
    exact: bool = True  # solve what is small, or falls into small components
    share: float = Field(default=0.6, ge=0, le=1)  # of a session's spare time
    iterations: int | None = Field(default=None, ge=1)  # a fixed amount instead of a clock

    def allows(self, kind: str) -> bool:
        """Whether a policy of this kind could have come from these settings."""
        return self.network in ("auto", kind) and (self.exact or kind not in ("table", "alpha"))
