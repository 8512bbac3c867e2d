"""The session's clock, and how much of it is free for thinking."""

import time
from collections import deque

_MARGIN_SECONDS, _MARGIN_SHARE = 0.25, 0.015  # left unspent at the end
_OVERHEAD_CUSHION = 1.2
_RECENT_STEPS = 200
_MAX_BOOST = 5.0
_MAX_DECISION_SECONDS = 1.0


class Clock:
    """Overhead is all the time that is not thinking: the server, the network, parsing."""

    def __init__(self, started: float, time_allowed: float, rounds: int, horizon: int) -> None:
        """`started` is on `time.monotonic`."""
        self.time_allowed, self.horizon, self.steps_left = time_allowed, horizon, rounds * horizon
        self.steps_played = 0
        self._deadline = started + time_allowed
        self._overheads: deque[float] = deque(maxlen=_RECENT_STEPS)
        self._last_step: float | None = None
        self._offered = self._used = 0.0

    @property
    def time_left(self) -> float:
        return self._deadline - time.monotonic()

    @property
    def spare(self) -> float:
        """What is left after the overhead of every step still to play."""
        overhead = sum(self._overheads) / max(len(self._overheads), 1)
        reserve = _OVERHEAD_CUSHION * overhead * self.steps_left
        return self.time_left - reserve - _MARGIN_SECONDS - _MARGIN_SHARE * self.time_allowed

    def synchronise(self, time_left: float) -> None:
        """Take the server's word for it."""
        self._deadline = time.monotonic() + time_left

    def begin_round(self, rounds_left: int) -> None:
        """`rounds_left` includes this one."""
        self.steps_left = rounds_left * self.horizon

    def seconds_a_step(self) -> float:
        """What a decision may take. Forced and easy moves leave more for the others."""
        spare = max(self.spare, 0)
        boost = min(self._offered / self._used, _MAX_BOOST) if self._used else 1.0
        return min(
            max(boost, 1) * spare / max(self.steps_left, 1), spare / 2, _MAX_DECISION_SECONDS
        )

    def end_step(self, offered: float, searching: float, learning: float) -> None:
        now = time.monotonic()
        if self._last_step is not None:
            self._overheads.append(max(now - self._last_step - searching - learning, 0))
        self._last_step, self.steps_left = now, self.steps_left - 1
        self.steps_played += 1
        memory = 1 - 1 / (4 * self.horizon)
        self._offered = memory * self._offered + offered
        self._used = memory * self._used + searching
