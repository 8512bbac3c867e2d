"""Settings of the whole process that we change for a while, and put back as the host had them."""

import contextlib
import gc
import importlib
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


def import_pyrddlgym() -> None:
    """It would switch Matplotlib to a backend that shows nothing, in a notebook too."""
    import matplotlib

    use, matplotlib.use = matplotlib.use, lambda *_, **__: None
    try:
        importlib.import_module("pyRDDLGym")
    finally:
        matplotlib.use = use
