"""One depth of a search DAG, held as arrays, and the loops over it in native code."""

from typing import NamedTuple, TypeVar

import numpy as np
from numba import njit

from ippc_ospi.choice.batched import Choices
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


class Places(NamedTuple):
    """Where some states stand in their trees. Each array is (states,)."""

    trees: np.ndarray
    histories: np.ndarray
    steps_to_go: np.ndarray
    terminal: np.ndarray


class Samples(NamedTuple):
    """Steps to take, and where their successors will stand."""

    states: np.ndarray  # (state rows, samples)
    actions: np.ndarray  # (action rows, samples)
    keys: np.ndarray  # (samples,) as are the rest
    trees: np.ndarray
    histories: np.ndarray
    steps_to_go: np.ndarray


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

    def add_nodes(self, states: np.ndarray, places: Places, bounds: np.ndarray) -> np.ndarray:
        """The node of each column, merged with an equal one if there is one.

        `bounds` is (2, n): the lower and upper bound of a new node, by steps to go up to n - 1.
        """
        known = _NO_IDENTITIES if self.is_empty else self.nodes.identities
        numbers, new = _merge(known, np.ascontiguousarray(states), places, bounds, self.merges)
        self.nodes = Nodes(*new) if self.is_empty else _joined(self.nodes, Nodes(*new))
        self.is_empty = False
        return numbers

    def add_edges(self, owners: np.ndarray, rewards: np.ndarray, children: np.ndarray) -> None:
        added = Edges(owners, rewards, children, np.empty(len(owners)), np.empty(len(owners)))
        self.edges = _joined(self.edges, added) if len(self.edges.owners) else added

    def samples(
        self,
        owners: np.ndarray,
        choices: Choices,
        tree_keys: np.ndarray,
        depth: int,
        width: int,
        common_noise: bool,
    ) -> Samples:
        """`width` columns for each of the choices, whose nodes are `owners`."""
        nodes, actions = self.nodes, np.ascontiguousarray(choices.actions)
        keys = tree_keys[nodes.trees[owners]]
        if not common_noise:
            keys ^= (salted_hashes(actions, nodes.identities[owners]) >> 32).astype(np.uint32)
        keys = noise.derive(keys, depth << 16, width)
        return Samples(*_repeated(nodes, owners, actions, choices.histories, keys))

    def states_of(self, nodes: np.ndarray) -> np.ndarray:
        """`nodes` must be distinct and ascending."""
        states = self.nodes.states
        return states if len(nodes) == states.shape[1] else columns(states, nodes)

    def back_up(self, below: "Layer", discount: float) -> None:
        """The Bellman backup of both bounds."""
        if len(self.edges.owners):
            _back_up(self.edges, self.nodes, below.nodes, discount)

    def open_nodes(self, above: "Layer", edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Flags for the nodes below `edges` whose bounds differ; and which of those are new."""
        return _open_nodes(above.edges.children, edges, self.nodes)

    def open_edges(self, is_open: np.ndarray) -> np.ndarray:
        """The actions of open nodes that could still be the best, and whose value is not known."""
        return _open_edges(self.edges, self.nodes.lower, is_open)


def _joined(old: Arrays, new: Arrays) -> Arrays:
    return type(old)(*(np.concatenate(pair, axis=-1) for pair in zip(old, new, strict=True)))


@njit(cache=True, nogil=True)
def _merge(
    known: np.ndarray, states: np.ndarray, places: Places, bounds: np.ndarray, merges: bool
) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """Each column's number, and the fields of the new `Nodes`; Numba is slow to return a record."""
    trees, histories, steps_to_go, terminal = places
    identities = salted_hashes(states, (trees << 36 ^ histories << 1 ^ terminal).astype(np.uint64))
    every = np.arange(len(trees))
    numbers, new = distinct(known, identities) if merges else (every, every)
    left = steps_to_go[new] * ~terminal[new]
    entries = np.minimum(left, bounds.shape[1] - 1)
    if len(new) < len(numbers):
        states = columns(states, new)
    values = bounds[0][entries], bounds[1][entries], np.zeros(len(new), np.bool_)
    return numbers, (states, trees[new], histories[new], left, identities[new], *values)


@njit(cache=True, nogil=True)
def _repeated(
    nodes: Nodes, owners: np.ndarray, actions: np.ndarray, histories: np.ndarray, keys: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The fields of `Samples`, with the choices repeated until each key has one."""
    if len(keys) > len(owners):
        picks = np.arange(len(keys)) % len(owners)
        owners, actions, histories = owners[picks], columns(actions, picks), histories[picks]
    states, steps_to_go = columns(nodes.states, owners), nodes.steps_to_go[owners] - 1
    return states, actions, keys, nodes.trees[owners], histories, steps_to_go


@njit(cache=True, nogil=True)
def _back_up(edges: Edges, nodes: Nodes, below: Nodes, discount: float) -> None:
    width = len(edges.children)
    for owner in edges.owners:
        nodes.lower[owner] = nodes.upper[owner] = -np.inf
    for edge, owner in enumerate(edges.owners):
        low = high = 0.0
        for sample in range(width):
            reward, child = edges.rewards[sample, edge], edges.children[sample, edge]
            low += reward + discount * below.lower[child]
            high += reward + discount * below.upper[child]
        edges.lower[edge], edges.upper[edge] = low / width, high / width
        nodes.lower[owner] = max(nodes.lower[owner], edges.lower[edge])
        nodes.upper[owner] = max(nodes.upper[owner], edges.upper[edge])


@njit(cache=True, nogil=True)
def _open_nodes(
    children: np.ndarray, edges: np.ndarray, nodes: Nodes
) -> tuple[np.ndarray, np.ndarray]:
    is_open = np.zeros(len(nodes.lower), np.bool_)
    for samples in children:
        for edge in edges:
            is_open[samples[edge]] = nodes.lower[samples[edge]] < nodes.upper[samples[edge]]
    return is_open, np.flatnonzero(is_open & ~nodes.expanded)


@njit(cache=True, nogil=True)
def _open_edges(edges: Edges, lower: np.ndarray, is_open: np.ndarray) -> np.ndarray:
    may_win = edges.upper >= lower[edges.owners]
    return np.flatnonzero(is_open[edges.owners] & may_win & (edges.lower < edges.upper))
