"""One depth of a search DAG, held as arrays."""

import numpy as np

from ippc_ospi.simulator.batches import columns, distinct, hashes

_NO_INTEGERS, _NO_REALS = np.empty(0, np.int64), np.empty(0)


class Layer:
    """State nodes, and the action nodes (edges) that lead from them to the next layer."""

    def __init__(self, like: np.ndarray, width: int) -> None:
        # For each node:
        self.states = like[:, :0]  # (state rows, nodes)
        self.trees = self.histories = self.steps_to_go = _NO_INTEGERS
        self.hashes = np.empty(0, np.uint64)
        self.lower = self.upper = _NO_REALS
        self.expanded = np.empty(0, bool)
        # For each edge:
        self.owners = _NO_INTEGERS
        self.rewards = _NO_REALS  # the mean over its samples
        self.children = np.empty((width, 0), np.int64)  # (samples, edges) nodes of the next layer
        self.edge_lower = self.edge_upper = _NO_REALS

    def add_nodes(
        self,
        states: np.ndarray,
        trees: np.ndarray,
        histories: np.ndarray,
        steps_to_go: np.ndarray,
        bounds: np.ndarray,
    ) -> np.ndarray:
        """The node of each column, merged with an equal one if there is one.

        `bounds` is (2, n): the lower and upper bound of a new node, by steps to go up to n - 1.
        """
        identities = hashes(states, (trees << 36) ^ (histories << 1) ^ (steps_to_go > 0))
        nodes, new = distinct(self.hashes, identities)
        lower, upper = bounds.take(steps_to_go[new], axis=1, mode="clip")
        self.states = _joined(
            self.states, states if len(new) == len(nodes) else columns(states, new)
        )
        self.trees = _joined(self.trees, trees[new])
        self.histories = _joined(self.histories, histories[new])
        self.steps_to_go = _joined(self.steps_to_go, steps_to_go[new])
        self.hashes = _joined(self.hashes, identities[new])
        self.lower, self.upper = _joined(self.lower, lower), _joined(self.upper, upper)
        self.expanded = _joined(self.expanded, np.zeros(len(new), bool))
        return nodes

    def add_edges(self, owners: np.ndarray, rewards: np.ndarray, children: np.ndarray) -> None:
        self.owners, self.rewards = _joined(self.owners, owners), _joined(self.rewards, rewards)
        self.children = _joined(self.children, children)

    def states_of(self, nodes: np.ndarray) -> np.ndarray:
        """`nodes` must be distinct and ascending."""
        return self.states if len(nodes) == len(self.trees) else columns(self.states, nodes)

    def back_up(self, below: "Layer", discount: float) -> None:
        """The Bellman backup of both bounds."""
        weight = discount / len(self.children)
        self.edge_lower = self.rewards + weight * below.lower[self.children].sum(axis=0)
        self.edge_upper = self.rewards + weight * below.upper[self.children].sum(axis=0)
        for nodes, edges in ((self.lower, self.edge_lower), (self.upper, self.edge_upper)):
            nodes[self.owners] = -np.inf
            np.maximum.at(nodes, self.owners, edges)


def _joined(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    return np.concatenate([old, new], axis=-1) if old.shape[-1] else new
