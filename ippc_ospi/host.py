"""Settings of the whole process that we change for a while, and put back as the host had them."""

import contextlib
import ctypes
import gc
import importlib
import os
import signal
import threading
from collections.abc import Iterator
from pathlib import Path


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


@contextlib.contextmanager
def without_native_output() -> Iterator[None]:
    """HiGHS prints a debugging line now and then, whatever its options. It would spoil `--json`."""
    kept = os.dup(1)
    try:
        with Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), 1)
        yield
    finally:
        ctypes.CDLL("ucrtbase" if os.name == "nt" else None).fflush(None)
        os.dup2(kept, 1)
        os.close(kept)


def import_pyrddlgym() -> None:
    """It would switch Matplotlib to a backend that shows nothing, in a notebook too."""
    import matplotlib

    use, matplotlib.use = matplotlib.use, lambda *_, **__: None
    try:
        importlib.import_module("pyRDDLGym")
    finally:
        matplotlib.use = use
