"""One depth of a search DAG, held as arrays, and the loops over it in native code."""

from typing import NamedTuple, TypeVar

import numpy as np
from numba import njit

from ippc_ospi.simulator import noise
from ippc_ospi.simulator.batches import columns, distinct, salted_hashes


class Nodes(NamedTuple):
    """State nodes. Each array has one entry, or column, a node."""

    states: np.ndarray
    trees: np.ndarray
    histories: np.ndarray
    steps_to_go: np.ndarray
    identities: np.ndarray  # a hash of all the above
    lower: np.ndarray
    upper: np.ndarray
    expanded: np.ndarray


class Edges(NamedTuple):
    """Action nodes, which lead to the next layer."""

    owners: np.ndarray
    rewards: np.ndarray  # (samples, edges)
    children: np.ndarray  # (samples, edges) nodes of the next layer
    lower: np.ndarray
    upper: np.ndarray


Arrays = TypeVar("Arrays", Nodes, Edges)

_NO_IDENTITIES, _NO_REALS = np.empty(0, np.uint64), np.empty(0)
_NO_EDGES = Edges(
    np.empty(0, np.int64), np.empty((1, 0)), np.empty((1, 0), np.int64), _NO_REALS, _NO_REALS
)


class Layer:
    def __init__(self, merges: bool) -> None:
        self.merges = merges  # never the roots: callers find them by position
        self.nodes: Nodes
        self.edges, self.is_empty = _NO_EDGES, True

    def add_nodes(
        self,
        states: np.ndarray,
        trees: np.ndarray,
        histories: np.ndarray,
        steps_to_go: np.ndarray,
        terminal: np.ndarray,
        bounds: np.ndarray,
    ) -> np.ndarray:
        """The node of each column, merged with an equal one if there is one.

        `bounds` is (2, n): the lower and upper bound of a new node, by steps to go up to n - 1.
        """
        known = _NO_IDENTITIES if self.is_empty else self.nodes.identities
        states = np.ascontiguousarray(states)
        numbers, arrays = _merge(
            known, states, trees, histories, steps_to_go, terminal, bounds, self.merges
        )
        self.nodes = Nodes(*arrays) if self.is_empty else _joined(self.nodes, Nodes(*arrays))
        self.is_empty = False
        return numbers

    def add_edges(self, owners: np.ndarray, rewards: np.ndarray, children: np.ndarray) -> None:
        added = Edges(owners, rewards, children, np.empty(len(owners)), np.empty(len(owners)))
        self.edges = _joined(self.edges, added) if len(self.edges.owners) else added

    def samples(
        self,
        owners: np.ndarray,
        actions: np.ndarray,
        histories: np.ndarray,
        tree_keys: np.ndarray,
        depth: int,
        width: int,
        shared_luck: bool,
    ) -> tuple[np.ndarray, ...]:
        """`width` columns for each action: the states, actions and keys to step, and the trees,
        histories and steps to go of their successors."""
        n = self.nodes
        return _samples(
            n.states,
            n.trees,
            n.steps_to_go,
            n.identities,
            owners,
            np.ascontiguousarray(actions),
            histories,
            tree_keys,
            depth,
            width,
            shared_luck,
        )

    def states_of(self, nodes: np.ndarray) -> np.ndarray:
        """`nodes` must be distinct and ascending."""
        states = self.nodes.states
        return states if len(nodes) == states.shape[1] else columns(states, nodes)

    def back_up(self, below: "Layer", discount: float) -> None:
        """The Bellman backup of both bounds."""
        if len(self.edges.owners):
            ours, theirs = self.nodes, below.nodes
            _back_up(*self.edges, ours.lower, ours.upper, theirs.lower, theirs.upper, discount)

    def open_nodes(self, above: "Layer", edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Flags for the nodes below `edges` whose bounds differ; and which of those are new."""
        nodes = self.nodes
        return _open_nodes(above.edges.children, edges, nodes.lower, nodes.upper, nodes.expanded)

    def open_edges(self, is_open: np.ndarray) -> np.ndarray:
        """The actions of open nodes that could still be the best, and whose value is not known."""
        edges = self.edges
        return _open_edges(edges.owners, edges.lower, edges.upper, self.nodes.lower, is_open)


def _joined(old: Arrays, new: Arrays) -> Arrays:
    return type(old)(*(np.concatenate(pair, axis=-1) for pair in zip(old, new, strict=True)))


@njit(cache=True, nogil=True)
def _merge(
    known: np.ndarray,
    states: np.ndarray,
    trees: np.ndarray,
    histories: np.ndarray,
    steps_to_go: np.ndarray,
    terminal: np.ndarray,
    bounds: np.ndarray,
    merges: bool,
) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    identities = salted_hashes(states, (trees << 36 ^ histories << 1 ^ terminal).astype(np.uint64))
    every = np.arange(len(trees))
    numbers, new = distinct(known, identities) if merges else (every, every)
    left = steps_to_go[new] * ~terminal[new]
    entries = np.minimum(left, bounds.shape[1] - 1)
    if len(new) < len(numbers):
        states = columns(states, new)
    lower, upper, expanded = bounds[0][entries], bounds[1][entries], np.zeros(len(new), np.bool_)
    return numbers, (
        states,
        trees[new],
        histories[new],
        left,
        identities[new],
        lower,
        upper,
        expanded,
    )


@njit(cache=True, nogil=True)
def _samples(
    states: np.ndarray,
    trees: np.ndarray,
    steps_to_go: np.ndarray,
    identities: np.ndarray,
    owners: np.ndarray,
    actions: np.ndarray,
    histories: np.ndarray,
    tree_keys: np.ndarray,
    depth: int,
    width: int,
    shared_luck: bool,
) -> tuple[np.ndarray, ...]:
    keys = tree_keys[trees[owners]]
    if not shared_luck:
        keys ^= (salted_hashes(actions, identities[owners]) >> np.uint64(32)).astype(np.uint32)
    if width > 1:
        repeated = np.arange(width * len(owners)) % max(len(owners), 1)
        owners = owners[repeated]
        actions = columns(actions, repeated)
        histories = histories[repeated]
    keys = noise.derive(keys, depth << 16, width)
    return columns(states, owners), actions, keys, trees[owners], histories, steps_to_go[owners] - 1


@njit(cache=True, nogil=True)
def _back_up(
    owners: np.ndarray,
    rewards: np.ndarray,
    children: np.ndarray,
    edge_lower: np.ndarray,
    edge_upper: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    lower_below: np.ndarray,
    upper_below: np.ndarray,
    discount: float,
) -> None:
    for owner in owners:
        lower[owner] = upper[owner] = -np.inf
    for edge, owner in enumerate(owners):
        low = high = 0.0
        for sample in range(len(children)):
            reward, child = rewards[sample, edge], children[sample, edge]
            low += reward + discount * lower_below[child]
            high += reward + discount * upper_below[child]
        edge_lower[edge], edge_upper[edge] = low / len(children), high / len(children)
        lower[owner] = max(lower[owner], edge_lower[edge])
        upper[owner] = max(upper[owner], edge_upper[edge])


@njit(cache=True, nogil=True)
def _open_nodes(
    children: np.ndarray,
    edges: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    expanded: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    is_open = np.zeros(len(lower), np.bool_)
    for samples in children:
        for edge in edges:
            is_open[samples[edge]] = lower[samples[edge]] < upper[samples[edge]]
    return is_open, np.flatnonzero(is_open & ~expanded)


@njit(cache=True, nogil=True)
def _open_edges(
    owners: np.ndarray,
    edge_lower: np.ndarray,
    edge_upper: np.ndarray,
    lower: np.ndarray,
    is_open: np.ndarray,
) -> np.ndarray:
    return np.flatnonzero(
        is_open[owners] & (edge_upper >= lower[owners]) & (edge_lower < edge_upper)
    )
