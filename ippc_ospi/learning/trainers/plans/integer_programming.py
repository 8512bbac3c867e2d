"""Planning as a mixed-integer linear programme (Say and others 2017), where nothing is random.

It finds goals that need several narrow conditions in a row, which no mutation is likely to meet.
"""

import numpy as np

from ippc_ospi.deadline import Deadline
from ippc_ospi.policies.baselines import NoopPolicy
from ippc_ospi.programmes.unrolling import Unroller, visited
from ippc_ospi.simulator import Simulator

_MOST_NODES = 20_000  # of a whole round
_MARGIN = 1e-3  # so that the plan survives the solver's tolerances and its own rounding


def programmed_plan(simulator: Simulator, deadline: Deadline) -> np.ndarray | None:
    """(steps, scores) or None. What is not piecewise linear is relaxed, so the plan may fail."""
    key, unroller = np.zeros(1, np.uint32), Unroller(simulator, (), deadline)
    if unroller.size * simulator.problem.horizon > _MOST_NODES:
        return None
    unrolled = unroller(visited(simulator, NoopPolicy(simulator), key, deadline), deadline, _MARGIN)
    point = unrolled.programme.maximiser(unrolled.reward).best_point(0, deadline.seconds_left)
    if point is None:
        return None
    state, plan = simulator.initial_state, []
    for variables in unrolled.actions:
        values = [(point[min(own.weights)], own.is_whole) for own in variables]
        column = [[round(x) if is_whole else x] for x, is_whole in values]
        action: np.ndarray = np.array(column, simulator.dtype)
        plan.append(simulator.useful_actions.scores_of(state, action)[:, 0])
        state = simulator.step(state, action, key).states
    return np.array(plan, np.float32)
