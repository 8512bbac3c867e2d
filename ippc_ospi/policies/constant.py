"""The best constant action, by random search: a baseline, and a place for learning to start.

Gradients lead only to a local optimum, and the middle of a fluent's range may have none at all.
"""

import contextlib

import numpy as np

from ippc_ospi.deadline import Deadline, OutOfTime
from ippc_ospi.policies.rollouts import returns
from ippc_ospi.policies.trajectories import open_loop
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.noise import random_keys

_SPREADS = (1.0, 0.5, 0.2, 0.1)  # of the numeric scores' trials around the best so far
_SWEEPS = 4  # over the atoms, at most
_ROUNDS = 8  # that value a set of atoms in a random problem


def best_constant_scores(
    simulator: Simulator, trials: int, rng: np.random.Generator, deadline: Deadline
) -> np.ndarray:
    """(scores,) with no atom set. The groundings of a lifted numeric fluent share their score."""
    coding, trials = simulator.coding, max(trials, 2)
    best, rows = np.full(coding.score_count, -1.0), coding.layout_rows[coding.numeric_rows]
    lifted = np.unique([coding.layout.fluent_at(r).start for r in rows], return_inverse=True)[1]
    best[len(coding.atoms) :] = 0
    with contextlib.suppress(OutOfTime):
        for spread in _SPREADS if len(rows) else ():
            changes = spread * rng.uniform(-1, 1, (trials, lifted.max() + 1))
            changes[0], changes[1] = 0, -2  # the no-op is often at the lower bounds
            tried = np.tile(best, (trials, 1))
            tried[:, len(coding.atoms) :] += changes[:, lifted]
            best = _best(simulator, tried.clip(-1, 1), random_keys(rng, 1), deadline)
            if deadline.has_passed():
                break
    return best


def best_constant_action(
    simulator: Simulator, trials: int, rng: np.random.Generator, deadline: Deadline
) -> np.ndarray:
    """(scores,) those of `best_constant_scores`, with atoms flipped for as long as that pays."""
    best = best_constant_scores(simulator, trials, rng, deadline)
    atoms, rounds = len(simulator.coding.atoms), 1 if simulator.is_deterministic else _ROUNDS
    with contextlib.suppress(OutOfTime):
        for sweep in range(1, 1 + _SWEEPS) if atoms else ():
            flipped = rng.permutation(atoms)[: max(trials // rounds, 1)]
            tried = np.tile(best, (len(flipped) + 2, 1))
            # A later atom gets a higher score, so that it displaces one that it conflicts with.
            tried[np.arange(1, len(flipped) + 1), flipped] = np.where(best[flipped] > 0, -1, sweep)
            tried[-1, :atoms] = 1
            earlier, best = best, _best(simulator, tried, random_keys(rng, rounds), deadline)
            if (earlier == best).all() or deadline.has_passed():
                break
    return best


def _best(
    simulator: Simulator, tried: np.ndarray, keys: np.ndarray, deadline: Deadline
) -> np.ndarray:
    return tried[constant_returns(simulator, tried, keys, deadline).argmax()]


def constant_returns(
    simulator: Simulator, tried: np.ndarray, keys: np.ndarray, deadline: Deadline
) -> np.ndarray:
    """The mean reward of each row of scores, over one round for each key."""
    horizon, scores = simulator.problem.horizon, tried.repeat(len(keys), 0).astype(np.float32)
    plans = np.broadcast_to(scores[:, None], (len(scores), horizon, tried.shape[1]))
    act = open_loop(simulator, plans)
    starts, steps_to_go = simulator.starts(len(scores)), np.full(len(scores), horizon)
    totals = returns(simulator, act, starts, steps_to_go, np.tile(keys, len(tried)), deadline)
    means = totals.reshape(len(tried), -1).mean(axis=1)
    return np.where(np.isfinite(means), means, -np.inf)
