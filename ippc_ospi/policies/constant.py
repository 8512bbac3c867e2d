"""The best constant action, by random search: a place for learning to start.

Gradients lead only to a local optimum, and the middle of a fluent's range may have none at all.
"""

import numpy as np

from ippc_ospi.deadline import Deadline
from ippc_ospi.policies.trajectories import most_trajectories, open_loop, record_rounds
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.noise import random_keys

_SPREADS = (1.0, 0.5, 0.2, 0.1)  # of the trials around the best so far


def best_constant_scores(
    simulator: Simulator, trials: int, rng: np.random.Generator, deadline: Deadline
) -> np.ndarray:
    """One for each numeric fluent. The groundings of a lifted fluent share theirs."""
    coding = simulator.coding
    if not len(coding.numeric_rows):
        return np.zeros(0)
    trials = max(min(trials, most_trajectories(simulator)), 2)
    starts = [coding.layout.fluent_at(r).start for r in coding.layout_rows[coding.numeric_rows]]
    lifted = np.unique(starts, return_inverse=True)[1]
    best, scores = np.zeros(lifted.max() + 1), np.full((coding.score_count, trials), -1.0)
    for spread in _SPREADS:
        tried = np.clip(best[:, None] + spread * rng.uniform(-1, 1, (len(best), trials)), -1, 1)
        tried[:, 0], tried[:, 1] = best, -1  # the no-op is often at the lower bounds
        scores[len(coding.atoms) :] = tried[lifted]
        plans = np.broadcast_to(scores.T[:, None], (trials, simulator.problem.horizon, len(scores)))
        keys = random_keys(rng, 1).repeat(trials)
        played = record_rounds(simulator, open_loop(simulator, plans), keys)
        best = tried[:, played.totals(simulator.problem.discount).argmax()]
        if deadline.has_passed():
            break
    return best[lifted]
