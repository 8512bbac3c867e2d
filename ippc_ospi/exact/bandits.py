"""Deteriorating bandits, whose myopic policy is optimal for any horizon (Gittins 1979; Weber 1992).

The components are arms, of which at most one is played in a step, while the others stand still. If
an arm never pays more than it last did, always playing the best one collects the highest payments
of every run of luck, and in falling order. The cμ rule is such a policy.

A play pays twice: at once, and by changing what its arm earns in each later step.
"""

import numpy as np

from ippc_ospi.deadline import Deadline
from ippc_ospi.exact.table import Table

_MOST_STATES = 2000  # of all arms: the work grows with its square


def myopic_solution(
    table: Table, initial: np.ndarray, limits: np.ndarray, horizon: int, discount: float,
    deadline: Deadline,
) -> tuple[float, np.ndarray] | None:  # fmt: skip
    """The optimum, and (steps, pairs) each pair's index for 1, 2, ... steps to go.

    None unless the table is such a bandit.
    """
    if (pairs := _rests_and_plays(table, limits)) is None:
        return None
    rests, plays = pairs
    moves = table.expected(np.eye(len(rests)))
    if not np.allclose(moves[rests], np.eye(len(rests)), rtol=0, atol=1e-12):
        return None
    resting, moves = table.rewards[rests], moves[plays]
    at_once, lasting = table.rewards[plays] - resting, moves @ resting - resting
    # Both payments must rank the states alike, and agree on which are worth playing at all.
    payments = np.round(np.array([at_once, lasting]) / (np.abs(table.rewards).max() or 1), 12)
    payments = np.pad(payments, ((0, 0), (0, 1)))
    if (np.diff(payments[:, np.lexsort(payments)]) < 0).any():
        return None
    merit = payments.sum(axis=0)[:-1].clip(min=0)
    sources, targets = np.nonzero(moves)
    if (merit[targets] > merit[sources]).any():
        return None

    weights = discount ** np.arange(horizon)
    later = weights.cumsum() - 1  # what the steps after this one weigh, by steps to go
    value = resting[initial].sum() * weights.sum()
    for paid, by_step in ((at_once, weights), (lasting, weights * later[::-1])):
        value += by_step @ _ranked_payments(moves, initial, paid * (merit > 0), horizon, deadline)
    indices = np.zeros((horizon, len(table.rewards)))
    indices[:, plays] = at_once + later[:, None] * lasting
    indices[:, rests] = 0
    return float(value), indices


def _rests_and_plays(table: Table, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Each state's two pairs. Where it has nothing to play, both are its rest."""
    if len(limits) != 1 or table.can_end or len(table.horizons) > _MOST_STATES:
        return None
    (usage,), counts = table.usage, np.diff(table.starts)
    rests, plays = table.starts[:-1], table.starts[1:] - 1
    if not np.isin(counts, (1, 2)).all() or usage[rests].any():
        return None
    used = usage[plays[counts == 2]]
    is_one_at_a_time = ((used <= limits[0]) & (2 * used > limits[0])).all()
    return (rests, plays) if is_one_at_a_time else None


def _ranked_payments(
    moves: np.ndarray, initial: np.ndarray, paid: np.ndarray, horizon: int, deadline: Deadline
) -> np.ndarray:
    """(steps,) the mean of the highest payment of all arms, of the second highest, and so on.

    The nth highest reaches a level if n plays do, and each arm's number of those is independent.
    """
    levels = np.unique(np.append(paid, 0))
    reaches, result = paid[:, None] >= levels[1:], np.zeros(horizon)
    chances, longer = reaches.astype(float), []  # that an arm has more than 0, 1, ... such plays
    for _ in range(horizon):
        deadline.enforce()
        longer.append(chances[initial])
        chances = reaches * (moves @ chances)
    exactly = -np.diff(longer, axis=0, prepend=1)  # (plays, arms, levels)
    for level, rise in enumerate(np.diff(levels)):
        together = np.ones(1)
        for own in exactly[:, :, level].T:
            together = np.convolve(together, own)[:horizon]
        result += rise * (1 - together.cumsum())
    return result
