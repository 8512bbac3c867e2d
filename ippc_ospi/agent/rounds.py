"""Tell where a round begins, for loops that never say so."""

import numpy as np

from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.noise import random_keys

_SECONDS, _FEWEST_SAMPLES, _MOST_SAMPLES = 0.01, 16, 4096


def begins_round(
    simulator: Simulator, before: np.ndarray, action: np.ndarray, state: np.ndarray
) -> bool:
    """Whether `state` is likelier to be the first of a new round than to follow from `action` in
    the state `before`. Each is one column."""
    if not np.allclose(state, simulator.initial_state):
        return False
    count = int(np.clip(_SECONDS / simulator.step_cost, _FEWEST_SAMPLES, _MOST_SAMPLES))
    keys = random_keys(np.random.default_rng(0), count)
    step = simulator.step(before.repeat(count, axis=1), action.repeat(count, axis=1), keys)
    returns_to_start = np.isclose(step.states, state).all(axis=0) & ~step.terminal
    return bool(step.terminal.sum() >= returns_to_start.sum())
