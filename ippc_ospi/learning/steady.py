"""The best numeric scores to hold for a whole round, as a place for learning to start.

Slopes lead only to the nearest summit, and the middle of a fluent's range may have none at all.
"""

from collections.abc import Callable

import numpy as np

from ippc_ospi.learning.sequences import most_sequences, unroll_rounds
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.noise import random_keys

_SPREADS = (1.0, 0.5, 0.2, 0.1)  # of the trials around the best so far


def steady_scores(
    simulator: Simulator, trials: int, rng: np.random.Generator, is_late: Callable[[], bool]
) -> np.ndarray:
    """One for each numeric fluent. The groundings of a lifted fluent share theirs."""
    coding = simulator.coding
    if not len(coding.numeric_rows):
        return np.zeros(0)
    trials = max(min(trials, most_sequences(simulator)), 2)
    starts = [coding.layout.fluent_at(r).start for r in coding.layout_rows[coding.numeric_rows]]
    lifted = np.unique(starts, return_inverse=True)[1]
    best, scores = np.zeros(lifted.max() + 1), np.full((coding.score_count, trials), -1.0)
    for spread in _SPREADS:
        tried = np.clip(best[:, None] + spread * rng.uniform(-1, 1, (len(best), trials)), -1, 1)
        tried[:, 0], tried[:, 1] = best, -1  # the no-op is often at the lower bounds
        scores[len(coding.atoms) :] = tried[lifted]
        played = unroll_rounds(simulator, lambda *_: scores, random_keys(rng, 1).repeat(trials))
        best = tried[:, played.totals(simulator.problem.discount).argmax()]
        if is_late():
            break
    return best[lifted]
