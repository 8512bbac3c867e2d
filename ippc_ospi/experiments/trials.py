"""One search configuration, scored against its base policy."""

from collections.abc import Iterator
from dataclasses import dataclass

from ippc_ospi.estimates import Estimate
from ippc_ospi.search.settings import SearchSettings


@dataclass(frozen=True)
class Trial:
    """The rewards of one search configuration, and its time a step."""

    label: str
    leaf: str
    seconds: float  # a decision
    rewards: list[float]  # empty if it was too slow to be played

    @property
    def reward(self) -> Estimate:
        return Estimate.of(self.rewards)


def paper_grid(leaf: str) -> Iterator[SearchSettings]:
    """The paper's 11 LDCFs."""
    for horizon in (3, 4, 5):
        for depth, limit in ((0, 1), (1, 1), (1, 2), (2, 1)):
            if (horizon, depth) != (3, 2):
                limits = {
                    "horizon": horizon,
                    "max_discrepancy_depth": depth,
                    "max_discrepancies": limit,
                }
                yield SearchSettings.checked({"preset": "paper", "leaf": leaf} | limits, "the grid")


def label(settings: SearchSettings) -> str:
    limit, depth = settings.max_discrepancies, settings.max_discrepancy_depth
    shape = f"H={settings.horizon or 'auto'} K={limit} D={depth}"
    amount = (
        f"samples={settings.samples}" if settings.rule == "paired" else f"C={settings.width[0]}"
    )
    return f"{shape} {amount}"
