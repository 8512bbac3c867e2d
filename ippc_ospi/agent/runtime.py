"""Get the process ready before any clock starts."""

import contextlib
import ctypes
import functools
import threading
from collections.abc import Callable

import numpy as np
import torch

from ippc_ospi.belief.resampling import Partition, resample
from ippc_ospi.learning.portfolio import learn
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.problem import Source
from ippc_ospi.search.online import OnlineSearch
from ippc_ospi.search.settings import SearchSettings
from ippc_ospi.simulator.compiled import SimulatorRecipe

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h

# Between them, these use every native kernel with both types of batch.
_SAMPLE = """
domain sample {{
    pvariables {{
        full : {{ state-fluent, bool, default = false }};
        pour : {{ action-fluent, bool, default = false }};
        extra : {{ action-fluent, {kind}, default = 0 }};
    }};
    cpfs {{ full' = {filling}; }};
    reward = full + extra;
}}
instance sample {{ domain = sample; horizon = 2; discount = 1.0; }}
"""


def configure() -> None:
    """Settings for the whole process, so only the command line applies them."""
    # Training's matrices are too small to share between threads; search has its own pool.
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    with contextlib.suppress(OSError, AttributeError):
        # glibc returns each large batch to the system, and then faults it back in page by page.
        libc = ctypes.CDLL("libc.so.6")
        libc.mallopt(_M_TRIM_THRESHOLD, 128 * 2**20)
        libc.mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)


def warm_up(say: Callable[[str], None] = lambda text: None) -> None:
    """`configure`, and load the native kernels. After installing, that means compiling them."""
    configure()
    notice = threading.Timer(
        3, say, ["compiling the native kernels; this happens once after installing"]
    )
    notice.daemon = True
    notice.start()
    try:
        _run_samples()
    finally:
        notice.cancel()


@functools.cache
def _run_samples() -> None:
    by_chance = "Bernoulli(0.3 + 0.5 * pour)"
    for kind, filling in (("bool", by_chance), ("real", by_chance), ("real", "pour")):
        source = Source("sample", _SAMPLE.format(kind=kind, filling=filling))
        simulator = SimulatorRecipe((source,), "sample").build()
        trained = learn(simulator, LearningSettings(iterations=1, hidden=(8,)), seconds=1, seed=0)
        settings, rng = SearchSettings(samples=64), np.random.default_rng(0)
        online = OnlineSearch(simulator, trained.policy, trained.value, settings, rng)
        online.decide(simulator.initial_state, 2)
    resample(np.zeros((1, 2, 1)), np.ones((1, 2, 1)), Partition.whole(1, 1), np.zeros(1, np.uint32))
