"""Two policies as one ranking of actions, so that a choice function is consistent with both.

By Corollary 1 of the paper, a search is then safe against the better of the two.
"""

import numpy as np

from ippc_ospi.policies import Policy
from ippc_ospi.simulator import Proposals
from ippc_ospi.simulator.batches import columns, distinct, hashes


class Joined(Policy):
    """It plays the first policy, and the second one's action is its first discrepancy."""

    def __init__(self, first: Policy, second: Policy) -> None:
        self._first, self._second = first, second
        self.is_random, self.is_optimal, self.cost = first.is_random, first.is_optimal, first.cost

    def propose(self, states: np.ndarray, steps_to_go: np.ndarray, count: int) -> Proposals:
        own = self._first.propose(states, steps_to_go, max(count - 1, 1))
        if count == 1:
            return own
        other = self._second.propose(states, steps_to_go, 1)
        actions, owners = (
            np.hstack([own.actions, other.actions]),
            np.append(own.owners, other.owners),
        )
        ranks = np.append(own.ranks + (own.ranks > 0), other.ranks + 1)
        order = np.argsort(ranks, kind="stable")
        kept = order[distinct(np.empty(0, np.uint64), hashes(actions, owners)[order])[1]]
        return Proposals(columns(actions, kept), owners[kept], ranks[kept])

    def is_optimal_in(self, states: np.ndarray, steps_to_go: np.ndarray) -> np.ndarray:
        return self._first.is_optimal_in(states, steps_to_go)
