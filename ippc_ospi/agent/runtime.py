"""Get the process ready before any clock starts."""

import contextlib
import ctypes
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator
from multiprocessing import current_process, get_context
from typing import Any

import numpy as np
import torch

from ippc_ospi import kernels
from ippc_ospi.belief.resampling import Partition, resample
from ippc_ospi.belief.summary import marginals
from ippc_ospi.deadline import NEVER
from ippc_ospi.exact.lagrangian import soft_maxima
from ippc_ospi.exact.table import maxima
from ippc_ospi.learning.context import prepare
from ippc_ospi.learning.learner import Learner
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.learning.trainers.differential_training import DifferentialTraining
from ippc_ospi.policies.goal_directed import Attitude, GoalDirectedPolicy
from ippc_ospi.policies.knapsack import best_within_budgets
from ippc_ospi.policies.networks.features import TIME_FEATURES, Sources
from ippc_ospi.policies.networks.native import NativePerceptron
from ippc_ospi.policies.networks.torch_state import private_torch
from ippc_ospi.policies.trained import TrainedPolicy
from ippc_ospi.policies.values.greedy import Decisions
from ippc_ospi.problem import Source
from ippc_ospi.search.assembly import assemble
from ippc_ospi.search.settings import SearchSettings
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.actions.greedy import Sparse, choose_atoms
from ippc_ospi.simulator.batches import Numbering
from ippc_ospi.simulator.compiled import SimulatorRecipe

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h
_MOSTLY = 0.9  # of the kernels are on disk after the first time
_PROGRESS_SECONDS = 3.0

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
    action-preconditions {{ {rule} }};
}}
instance sample {{ domain = sample; horizon = 2; discount = 1.0; }}
"""
_RANDOM_FILLING = "Bernoulli(0.3 + 0.5 * pour)"


def configure() -> None:
    """Settings for the whole process, so only the command line applies them."""
    # Training's matrices are too small to share between threads.
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    with contextlib.suppress(OSError, AttributeError):
        # glibc returns each large batch to the system, and then faults it back in page by page.
        libc = ctypes.CDLL("libc.so.6")
        libc.mallopt(_M_TRIM_THRESHOLD, 128 * 2**20)
        libc.mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)


def warm_up(say: Callable[[str], None] = lambda text: None) -> None:
    """`configure` and `load_kernels`. After installing, they are compiled on several cores."""
    configure()
    if kernels.cached_share() > _MOSTLY:
        load_kernels()
        return
    say("compiling the native kernels; this happens once after installing")
    with _helpers(), _progress(say):
        load_kernels()


@functools.cache
@private_torch()
def load_kernels() -> None:
    """So that no clock pays for loading or compiling them."""
    for part in _PARTS:
        part()


@contextlib.contextmanager
def _helpers() -> Iterator[None]:
    """A process for each part but the first. Only a fork starts soon enough to be of use."""
    has_cores = sys.platform == "linux" and len(os.sched_getaffinity(0)) > 1
    may_fork = threading.active_count() == 1 and not current_process().daemon
    if not (has_cores and may_fork and kernels.can_cache()):
        yield
        return
    helpers = [get_context("fork").Process(target=_quietly, args=(part,)) for part in _PARTS[1:]]
    try:
        for helper in helpers:
            helper.start()
        yield
    finally:
        for helper in filter(lambda helper: helper.pid, helpers):
            helper.kill()
            helper.join()


def _quietly(part: Callable[[], None]) -> None:
    with contextlib.suppress(BaseException):  # the parent meets the same fault, and reports it
        part()


@contextlib.contextmanager
def _progress(say: Callable[[str], None]) -> Iterator[None]:
    is_done = threading.Event()

    def report() -> None:
        while not is_done.wait(_PROGRESS_SECONDS):
            say(f"compiling: {kernels.cached_share():.0%}")

    threading.Thread(target=report, daemon=True).start()
    try:
        yield
    finally:
        is_done.set()


def _sample(kind: str, filling: str = _RANDOM_FILLING, rule: str = "true;") -> Simulator:
    source = Source("sample", _SAMPLE.format(kind=kind, filling=filling, rule=rule))
    return SimulatorRecipe((source,), "sample").build()


def _learn(simulator: Simulator, **settings: Any) -> TrainedPolicy:
    learner = Learner(simulator, LearningSettings(iterations=1, **settings), seed=0)
    learner.run(budget=1)
    assert learner.best
    return learner.best


def _play_sample(kind: str, filling: str = _RANDOM_FILLING) -> None:
    simulator = _sample(kind, filling)
    trained = _learn(simulator, hidden=(8,), exact=False)
    _learn(simulator)
    settings, rng = SearchSettings(samples=64), np.random.default_rng(0)
    online = assemble(simulator, trained.policy, trained.value, settings, rng)
    online.decide(simulator.initial_state, 2)


def _play_real_samples() -> None:
    _play_sample("real")
    _play_sample("real", filling="pour")


def _train_values() -> None:
    simulator = _sample("real", rule="extra >= 0; extra + pour <= 2;")
    rng = np.random.default_rng(0)
    simulator.legal_actions.sample(simulator.initial_state, rng)
    trainer = DifferentialTraining(
        prepare(simulator, LearningSettings(iterations=1), None, None, 1, rng, NEVER),
        Decisions(simulator),
    )
    for _ in range(2):
        trainer.update(0, NEVER)


def _train_relational() -> None:
    _learn(_sample("bool"), network="relational")


def _guide() -> None:
    simulator = _sample("bool")
    GoalDirectedPolicy(simulator, Attitude(caution=1)).guidance(simulator.initial_state)


def _call_others() -> None:
    """These need no simulator, so they can be compiled while its kernel is."""
    zero, flag = np.zeros(1, np.int64), np.zeros((1, 1), np.uint8)
    times = np.zeros((TIME_FEATURES, 1), np.float32)
    for states in (flag, flag.astype(float)):
        sources = Sources(states, flag[:0], zero, np.zeros((0, 4)), times)
        NativePerceptron(torch.nn.Linear(TIME_FEATURES, 1))(sources)
    empty = Sparse.of(zero[:0], zero[:0], np.zeros(0), 1)
    choose_atoms(flag.astype(np.float32), flag, np.zeros((1, 0)), empty, empty, zero, zero)
    particles, weights = np.zeros((1, 2, 1)), np.ones((2, 1))
    resample(particles, particles.copy(), weights, Partition.whole(1, 1), np.zeros(1, np.uint32))
    marginals(particles, weights, zero, zero)
    _call_tables()


def _call_tables() -> None:
    starts, values, zero = np.arange(2), np.zeros(1), np.zeros((1, 1), np.int64)
    Numbering().add(np.zeros(1, np.uint64))
    maxima(starts, values)
    soft_maxima(starts, values, 1.0)
    best_within_budgets(zero, zero, starts, zero.astype(np.float32), zero.astype(float), values)


_PARTS: tuple[Callable[[], None], ...] = (
    functools.partial(_play_sample, "bool"),
    _play_real_samples,
    _train_values,
    _call_others,
    _train_relational,
    _guide,
)
