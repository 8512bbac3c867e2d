"""The lifted names that a relational network has weights for, and the scale of what they name."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ippc_ospi.policies.relational.edges import Edges
from ippc_ospi.policies.relational.graph import Feature, InstanceGraph

_TINY = 1e-9
_MARGIN = 0.2  # of the range that was seen, to either side


class Scale(NamedTuple):
    """How one input is standardised, and the range that it had in training."""

    centre: float
    spread: float
    # A non-fluent beyond these is taken for the nearer one: a network extrapolates wildly.
    least: float
    most: float


Scales = dict[str, Scale]


@dataclass(frozen=True)
class Vocabulary:
    """A name's place is its row in the weights. An instance's other names are ignored."""

    horizon: int  # more steps to go than this all look alike
    nodes: float  # in a typical instance
    inputs: Scales = field(default_factory=dict)
    constants: Scales = field(default_factory=dict)
    edges: dict[str, float] = field(default_factory=dict)  # the typical factor of a message
    kinds: list[str] = field(default_factory=list)  # of outputs

    @classmethod
    def of(cls, graphs: Sequence[InstanceGraph], states: Sequence[np.ndarray]) -> "Vocabulary":
        """For these instances, each with a batch of its usual states."""
        horizon = max(graph.simulator.problem.horizon for graph in graphs)
        empty = cls(horizon, float(np.mean([graph.nodes.count for graph in graphs])))
        return empty.extended(graphs, states)

    def extended(
        self, graphs: Sequence[InstanceGraph], states: Sequence[np.ndarray]
    ) -> "Vocabulary":
        """The names that it has keep their places and their scales."""
        inputs, constants, factors = defaultdict(list), defaultdict(list), defaultdict(list)
        for graph, batch in zip(graphs, states, strict=True):
            rows = graph.computed(batch)
            for name, own in graph.inputs.items():
                values = rows[graph.rows_of(own.values)] / np.reshape(own.units, (-1, 1))
                inputs[name].append(Feature(own.nodes, values, own.is_essential))
            for name, own in graph.constants.items():
                constants[name].append(own)
            for edges in graph.edges + graph.readout:
                if len(edges.senders):
                    amounts = rows[graph.rows_of(edges.amounts)].reshape(-1, batch.shape[1])
                    factors[edges.name].append(np.reshape(edges.weights, (-1, 1)) * amounts)
        repeats = _repeated(graphs)
        typical = {name: _size(_joined(own)) or 1.0 for name, own in factors.items()}
        kinds = sorted({kind for graph in graphs for kind in graph.kinds} - set(self.kinds))
        return Vocabulary(
            self.horizon,
            self.nodes,
            self.inputs | _scales(inputs) | self.inputs,
            self.constants | _scales(constants) | self.constants,
            self.edges | {n: own for n, own in typical.items() if n not in repeats} | self.edges,
            self.kinds + kinds,
        )


def _scales(samples: dict[str, list[Feature]]) -> Scales:
    """What never varies is left out, as nothing could be learned about it."""
    scales = {}
    for name, features in sorted(samples.items()):
        if len(values := _joined([feature.values for feature in features])):
            centre = float(np.median(values))
            margin = _MARGIN * np.ptp(values)
            limits = float(values.min() - margin), float(values.max() + margin)
            if spread := _size(values - centre):
                scales[name] = Scale(centre, spread, *limits)
            elif features[0].is_essential:
                scales[name] = Scale(0.0, max(abs(centre), 1.0), *limits)
    return scales


def _joined(arrays: list[np.ndarray]) -> np.ndarray:
    values = np.concatenate([array.ravel() for array in arrays])
    return values[np.abs(values) < 1e30]


def _size(values: np.ndarray) -> float:
    """The root mean square of those that are not 0, so that a rare flag keeps its size."""
    values = values[np.abs(values) > _TINY]
    return float(np.sqrt(np.mean(values**2))) if len(values) else 0.0


def _repeated(graphs: Sequence[InstanceGraph]) -> set[str]:
    """The types of edge that equal an earlier one in every instance, as north reversed is south."""

    def content(edges: Edges) -> bytes:
        table = np.array(np.broadcast_arrays(edges.senders, edges.receivers, edges.weights), float)
        return table[:, np.lexsort(table)].tobytes()

    contents: dict[str, list[bytes]] = defaultdict(lambda: [b""] * len(graphs))
    for place, graph in enumerate(graphs):
        for edges in graph.edges:
            contents[edges.name][place] = content(edges)
    firsts = {tuple(contents[name]): name for name in sorted(contents, reverse=True)}
    return contents.keys() - set(firsts.values())
