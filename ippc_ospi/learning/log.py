"""The learning log: a line for each validation of each trainer."""

import csv
import dataclasses
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ippc_ospi.files import write_atomically


@dataclass(frozen=True)
class LogEntry:
    """One validation of one candidate."""

    seconds: float  # of learning
    updates: int  # of all trainers
    trainer: str
    reward: float  # a round, in the planner's simulator
    policy_loss: float  # NaN for a trainer that has none
    value_loss: float
    is_best: bool  # so far; the last such policy is the one that is kept
    chosen_trainer: str  # whose policy is the best so far
    ci95: float = math.nan  # half the interval of `reward`

    def for_json(self) -> dict[str, Any]:
        return {
            key: (float(f"{value:.6g}") if math.isfinite(value) else None)
            if isinstance(value, float)
            else value
            for key, value in vars(self).items()
        }


def write_log(entries: Sequence[LogEntry], path: Path) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, [field.name for field in dataclasses.fields(LogEntry)])
    writer.writeheader()
    writer.writerows(entry.for_json() for entry in entries)
    write_atomically(path, text.getvalue().encode())
