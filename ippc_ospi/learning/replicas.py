"""Local SGD: each worker trains a replica for a short period, and then all are merged."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ippc_ospi.deadline import Deadline
from ippc_ospi.learning.trainers import Replicable, Trainer
from ippc_ospi.workers import Workers

_PERIOD_SECONDS = 0.3  # much shorter, and the wait for the slowest replica would show


@dataclass
class Period:
    """The time until replicas are next merged, and the updates made in it."""

    end: Deadline
    updates: int = 0  # of this process during the period, and of all processes after it


@contextlib.contextmanager
def replicated(
    trainer: Trainer, workers: Workers, progress: float, deadline: Deadline
) -> Iterator[Period]:
    """The block trains `trainer` itself. If it has no replicas, the period is over at once."""
    if workers.cores == 1 or not isinstance(trainer, Replicable):
        yield Period(deadline.within(0))
        return
    start = trainer.export()
    context, period = trainer.context, Period(deadline.within(_PERIOD_SECONDS))
    workers.share(context.simulator, context.rng, context, trainer)
    seeds = context.rng.integers(2**62, size=workers.cores - 1).tolist()
    jobs = [(trainer, start, seed, progress, period.end) for seed in seeds]
    with workers.running(_train, jobs) as results:
        yield period
    exports, counts = zip((trainer.export(), period.updates), *results.values(), strict=True)
    period.updates = sum(counts)
    trainer.merge(exports, counts)


@np.errstate(over="ignore", invalid="ignore")
def _train(
    replica: Replicable, start: Sequence[np.ndarray], seed: int, progress: float, end: Deadline
) -> tuple[Sequence[np.ndarray], int]:
    replica.context.rng.bit_generator.state = np.random.default_rng(seed).bit_generator.state
    replica.merge([start], [1])
    updates = 0
    while not (updates and end.has_passed()):
        replica.update(progress, Deadline(limit=end.limit))
        updates += 1
    return replica.export(), updates
