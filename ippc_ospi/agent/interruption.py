"""Let a caller's timer interrupt the planner, which otherwise plays on after any failure."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType

_TIMERS = [own for own in signal.Signals if own.name in ("SIGALRM", "SIGVTALRM", "SIGPROF")]


class _Interrupted(BaseException):
    """Unwinds past every `except Exception`."""


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """What a timer's signal handler raises in this block comes out of it, and nothing else does."""
    is_main = threading.current_thread() is threading.main_thread()  # no other gets signals
    handlers = {int(own): signal.getsignal(own) for own in _TIMERS if is_main}
    theirs = {number: handler for number, handler in handlers.items() if callable(handler)}
    raised: list[Exception] = []

    def relay(number: int, frame: FrameType | None) -> None:
        try:
            theirs[number](number, frame)
        except Exception as error:
            raised.append(error)
            raise _Interrupted from error

    try:
        try:
            for number in theirs:
                signal.signal(number, relay)
            yield
        finally:
            for number, handler in theirs.items():
                signal.signal(number, handler)
    finally:
        if raised:  # also if native code has swallowed it, or turned it into another
            raise raised[0] from None
