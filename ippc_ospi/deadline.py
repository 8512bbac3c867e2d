"""One object for "time is up" and "stop", passed to every loop that can run long."""

import functools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


class OutOfTime(Exception):
    """Work was given up. Whoever set the deadline catches this, and does without the result."""


@dataclass(frozen=True)
class Deadline:
    """Times are on `time.perf_counter`: on Windows, `time.monotonic` may tick only every 16 ms."""

    at: float = math.inf  # from then on, no new piece of work is begun
    poll: Callable[[], None] = lambda: None  # called at every look; it raises to stop the work
    limit: float = math.inf  # from then on, even an unfinished piece is given up

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy for another process keeps the times, but does not poll."""
        return functools.partial(Deadline, at=self.at, limit=self.limit), ()

    @property
    def seconds_left(self) -> float:
        return self.at - time.perf_counter()

    def has_passed(self) -> bool:
        self.poll()
        return self.seconds_left <= 0

    def enforce(self) -> None:
        """For the inside of a piece of work, which is of no use until it is finished."""
        if time.perf_counter() > self.limit:
            raise OutOfTime

    def within(self, seconds: float, grace: float = math.inf) -> "Deadline":
        """So many seconds from now, with a limit `grace` later, unless this one is sooner."""
        at = time.perf_counter() + seconds
        return Deadline(min(self.at, at), self.poll, min(self.limit, at + grace))


NEVER = Deadline()
