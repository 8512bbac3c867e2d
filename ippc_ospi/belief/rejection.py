"""Rejection sampling: the filter for a problem that is not compiled, and so has no likelihoods."""

import numpy as np

from ippc_ospi.belief.likelihood import TOLERANCE
from ippc_ospi.errors import InputError
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.batches import distinct_counts
from ippc_ospi.simulator.noise import random_keys

_PROBING_STEPS = 8


def check_observations_recur(world: Simulator, rng: np.random.Generator) -> None:
    """Raise if, on a short walk, a real observation has noise: no sample would ever match it."""
    layout, state = world.problem.observations, world.initial_state
    is_real = layout.per_row([fluent.kind == "real" for fluent in layout.fluents])
    states = state.repeat(_PROBING_STEPS, axis=1)
    for _ in range(min(_PROBING_STEPS, world.problem.horizon) if is_real.any() else 0):
        if not len(actions := world.legal_actions.sample(states[:, :1], rng).actions.T):
            return
        keys = random_keys(rng, _PROBING_STEPS)
        step = world.step(states, actions.T.repeat(_PROBING_STEPS, axis=1), keys)
        all_differ = distinct_counts(step.observations) == _PROBING_STEPS
        for row in np.flatnonzero(is_real * all_differ).tolist():
            raise InputError(
                f"no belief can be kept: the observation {layout.label(row)} is a real number with "
                f"noise, whose likelihood needs a compiled problem. The simulator is {world.engine}"
            )
        states = step.states


def matching_successors(
    world: Simulator, particles: np.ndarray, action: np.ndarray, observation: np.ndarray,
    tries: int, rng: np.random.Generator,
) -> np.ndarray:  # fmt: skip
    """(state rows, n) that gave this very observation, in at most so many tries a particle. It
    stops once there are as many as there were particles."""
    count, found = particles.shape[1], particles[:, :0]
    for _ in range(tries):
        step = world.step(particles, action.repeat(count, axis=1), random_keys(rng, count))
        are_equal = np.isclose(step.observations, observation, rtol=TOLERANCE, atol=0).all(axis=0)
        found = np.hstack([found, step.states[:, are_equal & ~step.terminal]])
        if found.shape[1] >= count:
            break
    return found
