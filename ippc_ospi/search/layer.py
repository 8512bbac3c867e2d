"""One depth of a search DAG, held as arrays, and the loops over it in native code."""

from typing import NamedTuple, TypeVar

import numpy as np

from ippc_ospi.choice.batched import Choices
from ippc_ospi.kernels import kernel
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


Bounds = tuple[np.ndarray, np.ndarray]  # lower and upper, each (nodes,)
Arrays = TypeVar("Arrays", Nodes, Edges)

_NO_IDENTITIES, _NO_REALS = np.empty(0, np.uint64), np.empty(0)
_NO_EDGES = Edges(
    np.empty(0, np.int64), np.empty((1, 0)), np.empty((1, 0), np.int64), _NO_REALS, _NO_REALS
)


class Layer:
    """The nodes of one depth, their actions and samples, and the bounds of each."""

    def __init__(self, merges: bool) -> None:
        self.merges = merges  # never the roots: callers find them by position
        self.nodes: Nodes
        self.edges, self.is_empty = _NO_EDGES, True

    @property
    def bounds(self) -> Bounds:
        return self.nodes.lower, self.nodes.upper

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
        actions, drawing = np.ascontiguousarray(choices.actions), (depth, width, common_noise)
        fields = _samples(self.nodes, owners, actions, choices.histories, tree_keys, drawing)
        return Samples(*fields)

    def states_of(self, nodes: np.ndarray) -> np.ndarray:
        """`nodes` must be distinct and ascending."""
        states = self.nodes.states
        return states if len(nodes) == states.shape[1] else columns(states, nodes)

    def back_up(self, below: "Layer", discount: float) -> None:
        """The Bellman backup of both bounds."""
        if len(self.edges.owners):
            _back_up(self.edges, self.bounds, below.bounds, discount)

    def open_nodes(self, above: "Layer", edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Flags for the nodes below `edges` whose bounds differ; and which of those are new."""
        return _open_nodes(above.edges.children, edges, self.bounds, self.nodes.expanded)

    def open_edges(self, is_open: np.ndarray) -> np.ndarray:
        """The actions of open nodes that could still be the best, and whose value is not known."""
        return _open_edges(self.edges, self.nodes.lower, is_open)


def _joined(old: Arrays, new: Arrays) -> Arrays:
    return type(old)(*(np.concatenate(pair, axis=-1) for pair in zip(old, new, strict=True)))


@kernel()
def _merge(
    known: np.ndarray, states: np.ndarray, places: Places, bounds: np.ndarray, merges: bool
) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """Each column's number, and the fields of the new `Nodes`; Numba is slow to return a record."""
    trees, histories, steps_to_go, terminal = places
    salts = np.empty(len(trees), np.uint64)
    for i in range(len(salts)):
        salts[i] = trees[i] << 36 ^ histories[i] << 1 ^ terminal[i]
    identities = salted_hashes(states, salts)
    if merges:
        numbers, new = distinct(known, identities)
    else:
        numbers = new = np.arange(len(trees))
    left = steps_to_go[new] * ~terminal[new]
    entries = np.minimum(left, bounds.shape[1] - 1)
    if len(new) < len(numbers):
        states = columns(states, new)
    values = bounds[0][entries], bounds[1][entries], np.zeros(len(new), np.bool_)
    return numbers, (states, trees[new], histories[new], left, identities[new], *values)


@kernel()
def _samples(
    nodes: Nodes,
    owners: np.ndarray,
    actions: np.ndarray,
    histories: np.ndarray,
    tree_keys: np.ndarray,
    drawing: tuple[int, int, bool],
) -> tuple[np.ndarray, ...]:
    """The fields of `Samples`."""
    (depth, width, common_noise), keys = drawing, tree_keys[nodes.trees[owners]]
    if not common_noise:
        salts = salted_hashes(actions, nodes.identities[owners])
        keys ^= (salts >> np.uint64(32)).astype(np.uint32)
    keys = noise.derive(keys, depth << 16, width)
    if len(keys) > len(owners):
        picks = np.arange(len(keys)) % len(owners)
        owners, actions, histories = owners[picks], columns(actions, picks), histories[picks]
    states, steps_to_go = columns(nodes.states, owners), nodes.steps_to_go[owners] - 1
    return states, actions, keys, nodes.trees[owners], histories, steps_to_go


@kernel()
def _back_up(edges: Edges, bounds: Bounds, bounds_below: Bounds, discount: float) -> None:
    owners, rewards, children, edge_lower, edge_upper = edges
    (lower, upper), (lower_below, upper_below) = bounds, bounds_below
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


@kernel()
def _open_nodes(
    children: np.ndarray, edges: np.ndarray, bounds: Bounds, expanded: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    (lower, upper), is_open = bounds, np.zeros(len(expanded), np.bool_)
    for samples in children:
        for edge in edges:
            is_open[samples[edge]] = lower[samples[edge]] < upper[samples[edge]]
    return is_open, np.flatnonzero(is_open & ~expanded)


@kernel()
def _open_edges(edges: Edges, lower: np.ndarray, is_open: np.ndarray) -> np.ndarray:
    owners, _, _, low, high = edges
    return np.flatnonzero(is_open[owners] & (high >= lower[owners]) & (low < high))
