"""The facts about a problem that `check` shows."""

import math
import time
from typing import Any

import numpy as np

from ippc_ospi.errors import InputError
from ippc_ospi.problem import Layout
from ippc_ospi.referee import Referee
from ippc_ospi.simulator.generative import Simulator
from ippc_ospi.simulator.noise import random_keys

_TIMING_SECONDS = 0.1


def describe(simulator: Simulator) -> dict[str, Any]:
    """Also takes a step on the referee, which finds some faults only then."""
    problem, space, state = simulator.problem, simulator.legal_actions, simulator.initial_state
    rng, referee = np.random.default_rng(0), Referee(simulator.problem, 0)
    sampled = space.sample(state, rng)
    action = sampled.actions if len(sampled.owners) else space.rescue(state)
    noop_fault = referee.violation(problem.initial_state, problem.actions.defaults)
    if action is None:
        raise InputError(
            f"no legal action was found in the initial state of {problem.name}; "
            f"for the no-op, {noop_fault}"
        )
    referee.step(problem.initial_state, simulator.coding.to_vector(action[:, 0]))

    atoms, numerics = len(simulator.coding.atoms), len(simulator.coding.numeric_rows)
    actions = f"built from {atoms:,} discrete and {numerics:,} numeric parts"
    if space.available:
        actions = f"{len(space.available):,} joint actions"
    return {
        "domain": problem.domain_name,
        "instance": problem.name,
        "horizon": problem.horizon,
        "discount": problem.discount,
        "state_fluents": _fluents(problem.states),
        **(
            {"observations": _fluents(problem.observations)}
            if problem.is_partially_observed
            else {}
        ),
        "action_fluents": _fluents(problem.actions),
        "action_space": actions,
        "initial_noop": "illegal" if noop_fault else "legal",
        "semantics": problem.semantics,
        "referee": referee.name,
        "simulator": simulator.engine,
        "steps_a_second": round(_speed(simulator, action, rng)),
        "fingerprint": problem.fingerprint,
    }


def _fluents(layout: Layout) -> str:
    parts = [f"{f.name} ({math.prod(f.shape):,} {f.kind})" for f in layout.fluents]
    return f"{layout.size:,}: {', '.join(parts)}"


def _speed(simulator: Simulator, action: np.ndarray, rng: np.random.Generator) -> float:
    count = int(np.clip(_TIMING_SECONDS / 10 / simulator.step_cost, 1, 4096))
    batch = simulator.starts(count), action.repeat(count, axis=1), random_keys(rng, count)
    simulator.step(*batch)  # loads the kernel
    start, steps = time.perf_counter(), 0
    while (elapsed := time.perf_counter() - start) < _TIMING_SECONDS or not steps:
        steps += len(simulator.step(*batch).rewards)
    return steps / elapsed
