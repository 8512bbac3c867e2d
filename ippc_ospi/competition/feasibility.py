"""Refuse at once a session that could not be finished even without thinking."""

from ippc_ospi.errors import InputError
from ippc_ospi.problem import Problem

# For each ground fluent that crosses the wire: to name it once, and to check it in each step.
_NAMING_SECONDS, _STEP_SECONDS = 5e-6, 3e-8


def check_feasible(problem: Problem, rounds: int, time_allowed: float) -> None:
    fluents = problem.percepts.size + problem.actions.size
    steps = rounds * (1 if problem.model.terminations else problem.horizon)
    if (seconds := fluents * (_NAMING_SECONDS + _STEP_SECONDS * steps)) > time_allowed:
        raise InputError(
            f"{problem.name} has {fluents:,} ground fluents, and merely exchanging them would take "
            f"over {seconds:.0f} s of a clock of {time_allowed:g} s; allow more time"
        )
