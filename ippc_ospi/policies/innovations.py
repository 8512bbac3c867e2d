"""What the draws of a step add to its outcome, over their average: a martingale difference.

Its mean is 0 under any policy, however rough the values are. Taken from a return, it is a control
variate (Henderson and Glynn 2002), and the better the values, the less noise is left.
"""

from collections.abc import Callable

import numpy as np

from ippc_ospi.simulator import Simulator

Values = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of states, and their steps to go


def innovations(
    simulator: Simulator, values: Values, states: np.ndarray, actions: np.ndarray,
    steps_to_go: np.ndarray, keys: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """(batch,) the reward and the successor's value under the first row of the (draws, batch)
    `keys`, less their mean under all."""
    if simulator.is_deterministic:
        return np.zeros(len(steps_to_go))
    draws = len(keys)
    step = simulator.step(np.tile(states, draws), np.tile(actions, draws), keys.ravel())
    left = np.tile((steps_to_go - 1).clip(min=0), draws) * ~step.terminal
    outcomes = step.rewards + simulator.problem.discount * values(step.states, left)
    outcomes = np.nan_to_num(outcomes, posinf=0, neginf=0).reshape(draws, -1)
    return outcomes[0] - outcomes.mean(axis=0)
