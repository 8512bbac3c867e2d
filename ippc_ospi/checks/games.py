"""Whether the two referees play a problem as the same game."""

import contextlib
import functools

import numpy as np
from pyRDDLGym.core.parser.expr import Expression

from ippc_ospi.errors import InputError
from ippc_ospi.problem.expressions import first_word
from ippc_ospi.problem.semantics import Difference
from ippc_ospi.referee.pyrddlgym import PyRDDLGym
from ippc_ospi.simulator.generative import Simulator

_MAX_STEPS, _MAX_FLUENT_STEPS = 100, 300_000  # of random play: a fraction of a second


@functools.lru_cache(maxsize=1)
def differences(simulator: Simulator) -> list[Difference]:
    """Those in the text, and any invariant that random play breaks. Most are never broken."""
    found = list(simulator.problem.differences)
    with contextlib.suppress(InputError):
        if invariant := _broken_invariant(simulator.world):
            text = "play can break this invariant, which ends the round only in pyRDDLGym"
            remedy = "make the dynamics keep it, or remove it"
            found.append(Difference(first_word(invariant) or "", f"{text}; {remedy}"))
    return found


def _broken_invariant(simulator: Simulator) -> Expression | None:
    problem, rng = simulator.problem, np.random.default_rng(0)

    if not (invariants := problem.state_invariants):
        return None
    engine, state, played = PyRDDLGym(problem), problem.initial_state, 0
    fluents = sum(map(np.size, problem.initial_values.values()))
    for _ in range(min(_MAX_STEPS, 2 * problem.horizon, _MAX_FLUENT_STEPS // fluents)):
        if not len((move := simulator.legal_actions.sample(simulator.batch_of(state), rng)).owners):
            break
        action = problem.actions.to_tensors(simulator.coding.to_vector(move.actions[:, 0]))
        engine.load(problem.states.to_tensors(state) | action, rng)
        tensors, _, ends = engine.advance()
        state, played = problem.states.from_tensors(tensors), played + 1
        if ends or played == problem.horizon:  # then a broken one makes no difference
            state, played = problem.initial_state, 0
        elif broken := [invariant for invariant in invariants if not engine.holds(invariant)]:
            return broken[0]
    return None
