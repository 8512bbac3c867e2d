"""One object for "time is up" and "stop", passed to every loop that can run long."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Deadline:
    at: float = math.inf  # on `time.monotonic`
    poll: Callable[[], None] = lambda: None  # called at every look; it raises to stop the work

    @property
    def seconds_left(self) -> float:
        return self.at - time.monotonic()

    def has_passed(self) -> bool:
        self.poll()
        return self.seconds_left <= 0

    def within(self, seconds: float) -> "Deadline":
        """So many seconds from now, unless this one is sooner."""
        return Deadline(min(self.at, time.monotonic() + seconds), self.poll)


NEVER = Deadline()
