"""Native kernels: Numba functions whose cache on disk cannot outlive the code that they came from.

Numba checks only a function's own file, though its machine code includes whatever it calls. So the
name of each cache file holds a digest of every module that has kernels.
"""

import contextlib
import functools
import hashlib
import logging
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

from filelock import FileLock
from numba import njit
from numba.core.compiler_lock import global_compiler_lock

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"nogil": True, "no_cfunc_wrapper": True}
_NO_CACHE = (
    "no cache folder is writable, so every run compiles the native kernels again; "
    "set NUMBA_CACHE_DIR to one that is"
)
_dispatchers: list[Any] = []


def kernel(**options: Any) -> Callable[[Function], Function]:
    """`numba.njit`, cached. A process that needs what another is compiling waits, and loads it."""

    def decorate(function: Function) -> Function:
        function.__qualname__ += f"_{_source_digest()}"
        dispatcher: Any = njit(**_OPTIONS, **options)(function)
        try:
            dispatcher.enable_caching()
            dispatcher.compile = _one_process_at_a_time(dispatcher)(dispatcher.compile)
        except RuntimeError:  # Numba has found no folder to write to
            if can_cache():
                logging.getLogger("ippc_ospi").warning(_NO_CACHE)
        _dispatchers.append(dispatcher)
        return cast(Function, dispatcher)

    return decorate


def can_cache() -> bool:
    return all(dispatcher.stats.cache_path for dispatcher in _dispatchers)


def cached_share() -> float:
    """Of the kernels that have been imported, those that are on disk."""
    return sum(map(_is_cached, _dispatchers)) / len(_dispatchers) if can_cache() else 0.0


def _is_cached(dispatcher: Any) -> bool:
    return any(Path(dispatcher.stats.cache_path).glob(f"*.{dispatcher.py_func.__qualname__}-*.nbi"))


@contextlib.contextmanager
def _one_process_at_a_time(dispatcher: Any) -> Iterator[None]:
    with global_compiler_lock, contextlib.ExitStack() as held:
        with contextlib.suppress(OSError, NotImplementedError):  # some file systems have no locks
            path = Path(dispatcher.stats.cache_path, f"{dispatcher.py_func.__name__}.lock")
            held.enter_context(FileLock(path))
        yield


@functools.cache
def _source_digest() -> str:
    texts = (path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    with_kernels = (text for text in texts if b"from numba" in text or b"@kernel(" in text)
    return hashlib.sha256(b"".join(with_kernels)).hexdigest()[:8]
