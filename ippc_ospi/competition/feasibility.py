"""Refuse at once a session that could not be finished even without thinking."""

import contextlib

import numpy as np

from ippc_ospi.errors import InputError
from ippc_ospi.problem import Problem
from ippc_ospi.referee import Referee

# For each ground fluent: to name it once, to check it in each step, and to send it in one.
_NAMING_SECONDS, _CHECKING_SECONDS, _SENDING_SECONDS = 5e-6, 3e-8, 5e-6
_MANY = 100_000  # fluents; fewer are sent in good time


def check_feasible(problem: Problem, rounds: int, time_allowed: float) -> None:
    fluents = problem.percepts.size + problem.actions.size
    steps = rounds * (1 if problem.model.terminations else problem.horizon)
    seconds = fluents * (_NAMING_SECONDS + _CHECKING_SECONDS * steps)
    if seconds <= time_allowed and problem.percepts.size > _MANY:
        seconds += steps * _SENDING_SECONDS * _sent(problem)
    if seconds > time_allowed:
        raise InputError(
            f"{problem.name} has {fluents:,} ground fluents, and merely exchanging them would take "
            f"over {seconds:.0f} s of a clock of {time_allowed:g} s; allow more time"
        )


def _sent(problem: Problem) -> int:
    """How many fluents a turn must name, being away from their defaults after the no-op."""
    with contextlib.suppress(InputError):
        step = Referee(problem, 0).step(problem.initial_state, problem.actions.defaults)
        percept = step.observation if problem.is_partially_observed else step.state
        return int(np.count_nonzero(percept != problem.percepts.defaults))
    return 0
