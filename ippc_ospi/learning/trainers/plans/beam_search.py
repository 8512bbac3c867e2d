"""Beam search with duplicate detection, for real states: forward dynamic programming on a grid.

Of the plans that reach the same cell, only the richest goes on. So a plan that is behind, as one
that gathers speed may be, is not crowded out by copies of the leader.
"""

import numpy as np

from ippc_ospi.deadline import Deadline
from ippc_ospi.policies.feedback import Actuator
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.batches import columns, distinct, hashes
from ippc_ospi.simulator.credit import Credit

_BRANCHES = 3
_COARSENING, _FINEST = 1.15, 1e-2
_FOCUS = 3  # cells are even within a standard deviation divided by this


def beam_search(
    simulator: Simulator, credit: Credit, actuator: Actuator, rests: np.ndarray, spans: np.ndarray,
    width: int, rng: np.random.Generator, deadline: Deadline,
) -> np.ndarray:  # fmt: skip
    """(steps, components, action fluents) the best plan of each, of actions within `spans` of
    `rests`. Nothing may be random."""
    components, problem, count = credit.components, simulator.problem, width * _BRANCHES
    states, totals = simulator.starts(width), np.zeros((len(components), width))
    goes_on, cell_sizes = np.ones(totals.shape, bool), np.full(len(components), 0.1)
    parents, history = np.arange(width).repeat(_BRANCHES), []
    for step in range(problem.horizon):
        deadline.enforce()
        # Most are at a bound, as the best action often is.
        values = rests + spans * (3 * rng.uniform(-1, 1, (count, *rests.shape))).clip(-1, 1)
        before = columns(states, parents)
        found = credit.step(before, actuator(before, values), np.zeros(count, np.uint32))
        rewards = problem.discount**step * np.fmax(found.rewards, -1e100)
        totals = totals[:, parents] + rewards * goes_on[:, parents]
        goes_on = goes_on[:, parents] & ~found.terminal
        states, kept = found.states[:, :width].copy(), np.empty((len(components), width), int)
        for number, component in enumerate(components):
            own = np.nan_to_num(found.states[component.state_rows]).clip(-1e100, 1e100)
            richest, cell_sizes[number] = _spread_out(
                own, totals[number], cell_sizes[number], width
            )
            kept[number] = np.resize(richest, width)
            states[component.state_rows] = own[:, kept[number]]
        totals, goes_on = (np.take_along_axis(a, kept, axis=1) for a in (totals, goes_on))
        history.append((parents[kept], values[kept, np.arange(len(kept))[:, None]]))

    plan, places, every = [], totals.argmax(axis=1), np.arange(len(components))
    for origins, values in reversed(history):
        plan.append(values[every, places])
        places = origins[every, places]
    return np.array(plan[::-1])


def _spread_out(
    states: np.ndarray, totals: np.ndarray, size: float, most: int
) -> tuple[np.ndarray, float]:
    """The richest column of each cell, on the finest grid that has no more cells than `most`.

    Also the size of its cells, which is sought from `size` on. They widen away from the leader.
    """
    order, size = np.argsort(-totals), max(size / _COARSENING, _FINEST)
    distances = columns(states, order) - states[:, order[:1]]
    places = np.arcsinh(_FOCUS * distances / (states.std(axis=1, keepdims=True) + 1e-12))
    while True:
        firsts = distinct(np.empty(0, np.uint64), hashes(np.rint(places / size) + 0.0))[1]
        if len(firsts) <= most:
            return order[firsts], size
        size *= _COARSENING
