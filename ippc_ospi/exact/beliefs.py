"""A small POMDP as a finite MDP over its reachable beliefs."""

import numpy as np
from scipy import sparse

from ippc_ospi.belief.summary import DEVIATION, Summary
from ippc_ospi.exact import TooLarge
from ippc_ospi.exact.neighbours import Neighbours
from ippc_ospi.exact.table import Table
from ippc_ospi.exact.tabulation import Allowance
from ippc_ospi.simulator.batches import Numbering, columns, distinct, hashes

SAME_MARGINALS = 1e-7  # the distance within which two beliefs' marginals count as equal

_DIGITS = 10  # beliefs that agree to so many are one
_MOST_NUMBERS = 30_000_000  # in all beliefs together, and in the successors of one
_BATCH = 1_000_000  # numbers
_SECONDS_A_NUMBER = 2e-8


def belief_table(
    hidden: Table, state_rows: list[int], summary: Summary, horizon: int, allowance: Allowance
) -> tuple[Table, bool]:
    """From the table of states with their observations, one whose states are beliefs' marginals.

    Also whether those marginals tell all the beliefs apart.
    """
    model = HiddenModel(hidden, len(state_rows))
    size, actions = model.rewards.shape
    width = model.chances.shape[1]
    frontier, numbering = np.eye(1, size), Numbering()
    numbering.add(_identities(frontier))
    beliefs, depths = [frontier], [0]
    legal, rewards, entries, pairs = [], [], [], 0
    while len(frontier) and (depth := depths[-1] + 1) <= horizon:
        found = []
        for batch in np.array_split(
            frontier, min(len(frontier) * width // _BATCH + 1, len(frontier))
        ):
            allowance.spend(_SECONDS_A_NUMBER * len(batch) * width)
            legal.append(is_legal := (batch > 0) @ model.is_illegal == 0)
            rewards.append((batch @ model.rewards)[is_legal])
            joint = (batch @ model.chances).reshape(len(batch), actions, -1, size)[is_legal]
            origins, observations = np.nonzero(chances := joint.sum(axis=2))
            chances = chances[origins, observations]
            posteriors = joint[origins, observations] / chances[:, None]
            numbers, new = numbering.add(_identities(posteriors))
            entries.append((chances, pairs + origins, numbers))
            found.append(posteriors[new])
            pairs += len(joint)
            allowance.add_states(len(new), horizon)
            if numbering.count * size > _MOST_NUMBERS:
                raise TooLarge(f"it has more than {numbering.count:,} reachable beliefs")
        beliefs.append(frontier := np.vstack(found))
        depths += [depth] * len(frontier)

    is_legal = np.vstack([*legal, np.zeros((len(frontier), actions), bool)])
    chances, *places = map(np.concatenate, zip(*entries, strict=True))
    marginals = _marginals(every := np.vstack(beliefs), model.states, state_rows, summary)
    is_cut = len(frontier) > 0 or hidden.horizons.min() < horizon
    table = Table(
        states=marginals.T,
        horizons=horizon - np.array(depths) * is_cut,
        actions=hidden.actions,
        starts=np.append(0, is_legal.sum(axis=1).cumsum()),
        pair_actions=np.nonzero(is_legal)[1],
        rewards=np.concatenate(rewards),
        usage=np.empty((0, pairs)),
        stages=[sparse.csr_array((chances, places), shape=(pairs, len(depths)))],
        tail_error=hidden.tail_error,
    )
    return table, _are_distinct(every, marginals)


def marginal_rows(summary: Summary, state_rows: list[int]) -> np.ndarray:
    """The rows of the summary that speak of those of the state."""
    return np.flatnonzero(np.isin(summary.rows, state_rows))


class HiddenModel:
    """A POMDP's matrices, from the table of its states with their observations."""

    def __init__(self, table: Table, fluents: int) -> None:
        nothing = np.empty(0, np.uint64)
        states, firsts = distinct(nothing, hashes(table.states[:fluents]))
        observations, kinds = distinct(nothing, hashes(table.states[fluents:]))
        size, actions = len(firsts), table.actions.shape[1]
        if size * actions * len(kinds) > _MOST_NUMBERS / 10:
            raise TooLarge(
                f"its beliefs would span {size:,} states and {len(kinds):,} observations"
            )
        self.table, self.actions = table, table.actions
        self.states = columns(table.states[:fluents], firsts)
        pairs = np.flatnonzero(np.isin(table.pair_states, firsts))
        owners, moves = states[table.pair_states[pairs]], table.pair_actions[pairs]
        self.rewards, self.is_illegal = np.zeros((size, actions)), np.ones((size, actions))
        self.rewards[owners, moves], self.is_illegal[owners, moves] = table.rewards[pairs], 0
        product = table.stages[0][pairs]
        for stage in table.stages[1:]:
            product = product @ stage
            if product.nnz > _MOST_NUMBERS / 10:
                raise TooLarge("its hidden states have too many transitions")
        found = product.tocoo()
        places = (moves[found.row] * len(kinds) + observations[found.col]) * size + states[
            found.col
        ]
        # (states, actions * observations * states)
        self.chances = sparse.csr_array(
            (found.data, (owners[found.row], places)), shape=(size, actions * len(kinds) * size)
        )


def _identities(beliefs: np.ndarray) -> np.ndarray:
    """A state that is all but ruled out still forbids actions, so it counts apart from 0."""
    return hashes((beliefs.round(_DIGITS) + (beliefs > 0)).T)


def _marginals(
    beliefs: np.ndarray, states: np.ndarray, state_rows: list[int], summary: Summary
) -> np.ndarray:
    """(beliefs, marginals) as `Summary` has them."""
    rows = marginal_rows(summary, state_rows)
    fluents, values = states[np.searchsorted(state_rows, summary.rows[rows])], summary.values[rows]
    result = beliefs @ np.where(values[:, None] >= 0, fluents == values[:, None], fluents).T
    for row in np.flatnonzero(values == DEVIATION):
        squares = (fluents[row] - result[:, [row]]) ** 2
        result[:, row] = np.sqrt((beliefs * squares).sum(axis=1))
    return result


def _are_distinct(beliefs: np.ndarray, marginals: np.ndarray) -> bool:
    if not marginals.shape[1] or len(beliefs) == 1:
        return len(beliefs) == 1
    distances, nearest = Neighbours(marginals.T)(marginals.T, 2)
    first, second = nearest[distances[:, 1] < SAME_MARGINALS].T
    return bool(np.abs(beliefs[first] - beliefs[second]).max(initial=0) < 1e-4)
