"""Settings of the whole process that we change for a while, and put back as the host had them."""

import contextlib
import gc
import importlib
import signal
import threading
from collections.abc import Iterator


@contextlib.contextmanager
def without_collection() -> Iterator[None]:
    """Building a large tree or graph sets off the cycle collector again and again, for nothing."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Ctrl-C and SIGTERM wait for the end of the block. Only the main thread gets them."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    pending: list[int] = []
    handlers = {
        number: signal.signal(number, lambda number, _: pending.append(number))
        for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    if pending:
        signal.raise_signal(pending[0])


def import_pyrddlgym() -> None:
    """It would switch Matplotlib to a backend that shows nothing, in a notebook too."""
    import matplotlib

    use, matplotlib.use = matplotlib.use, lambda *_, **__: None
    try:
        importlib.import_module("pyRDDLGym")
    finally:
        matplotlib.use = use
