"""Differential training outside the race of trainers, for a bound that needs values."""

import time

import numpy as np

from ippc_ospi.deadline import Deadline
from ippc_ospi.learning.context import prepare
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.learning.trainers.differential_training import DifferentialTraining
from ippc_ospi.policies.networks.torch_state import private_torch
from ippc_ospi.policies.values.greedy import GreedyValue
from ippc_ospi.simulator import Simulator

_FEWEST_UPDATES = 60  # it gives up as soon as it is clear that so many do not fit


@np.errstate(over="ignore", invalid="ignore")
@private_torch()
def fit_optimal_values(
    simulator: Simulator, rng: np.random.Generator, deadline: Deadline
) -> GreedyValue | None:
    """None if they cannot be had by then, or if nothing is random and so none are needed."""
    if simulator.is_deterministic or simulator.hidden_rows or not simulator.ground.dynamics:
        return None
    with simulator.ground.graph.until(deadline):
        if not (decisions := DifferentialTraining.decisions_of(simulator)):
            return None
    context = prepare(simulator, LearningSettings(forecasts=0), None, None, 1, rng, deadline)
    trainer, updates = DifferentialTraining(context, decisions), 0
    start, seconds = time.perf_counter(), deadline.seconds_left
    while not deadline.has_passed():
        if (progress := (time.perf_counter() - start) / seconds) * _FEWEST_UPDATES > updates + 2:
            return None
        trainer.update(progress, deadline)
        updates += 1
    return GreedyValue(trainer.greedy) if updates else None
