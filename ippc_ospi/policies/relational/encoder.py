"""An instance's graph in the terms of a vocabulary: the arrays that a network runs on."""

import numpy as np

from ippc_ospi.policies.networks.features import TIME_FEATURES, time_features
from ippc_ospi.policies.relational.edges import Edges
from ippc_ospi.policies.relational.graph import InstanceGraph
from ippc_ospi.policies.relational.message_passing import CLIP, Links, Slots
from ippc_ospi.policies.relational.vocabulary import Vocabulary

_FULL_DEGREE = 8  # a sum over more edges of one type is scaled down to so many
_SUM_SHARE = 0.5


class RelationalEncoder:
    """Its features are what the graph computes, the share of the vocabulary's horizon
    that is left (at most 1), and the usual time features."""

    def __init__(self, graph: InstanceGraph, vocabulary: Vocabulary) -> None:
        self.graph, self.vocabulary, self.horizon = graph, vocabulary, vocabulary.horizon
        self.size, self.inputs = (
            graph.rows + 1 + TIME_FEATURES,
            TIME_FEATURES + len(vocabulary.inputs),
        )
        self.constants, self.slots = self._constants(), self._slots()
        self.links = self._links(graph.edges, graph.nodes.count)
        self.readout = self._links(graph.readout, len(graph.kinds))
        places = {kind: place for place, kind in enumerate(vocabulary.kinds)}
        self.kinds = np.array([places.get(kind, -1) for kind in graph.kinds], np.int64)
        self._times = time_features(self.horizon)

    def __call__(self, states: np.ndarray, steps_to_go: np.ndarray) -> np.ndarray:
        """(features, batch) float32, stored state by state."""
        result, first = np.empty((len(steps_to_go), self.size), np.float32).T, self.graph.rows
        with np.errstate(over="ignore"):
            result[:first] = self.graph.computed(states)
        result[first + 1 :] = self._times.take(steps_to_go, axis=1, mode="clip")
        result[first], result[first + 1] = result[first + 1], steps_to_go / self.horizon
        return result

    def _constants(self) -> np.ndarray:
        """(nodes, the vocabulary's constants)"""
        table = np.zeros((self.graph.nodes.count, len(self.vocabulary.constants)), np.float32)
        for column, (name, scale) in enumerate(self.vocabulary.constants.items()):
            if feature := self.graph.constants.get(name):
                centre, spread, least, most = scale
                standard = (feature.values.clip(least, most) - centre) / spread
                table[feature.nodes, column] = standard.clip(-CLIP, CLIP)
        return np.nan_to_num(table)

    def _slots(self) -> Slots:
        graph, every = self.graph, np.arange(self.graph.nodes.count)
        times = graph.rows + np.array([0, *range(2, TIME_FEATURES + 1)])
        columns = [(every * self.inputs + c, row, 0.0, 1.0) for c, row in enumerate(times)]
        for column, (name, scale) in enumerate(self.vocabulary.inputs.items(), TIME_FEATURES):
            if feature := graph.inputs.get(name):
                places = feature.nodes * self.inputs + column
                centre, spread = (feature.units * number for number in scale[:2])
                columns.append((places, graph.rows_of(feature.values), centre, spread))
        places, rows, centres, spreads = np.hstack([np.broadcast_arrays(*c) for c in columns])
        return Slots(
            places.astype(np.uint32), rows.astype(np.uint32), centres.astype(np.float32),
            (1 / spreads).astype(np.float32),
        )  # fmt: skip

    def _links(self, types: list[Edges], receivers: int) -> Links:
        typical = self.vocabulary.edges
        places, tables = {name: place for place, name in enumerate(typical)}, [np.zeros((6, 0))]
        for edges in types:
            if edges.name in typical:
                degrees = np.bincount(edges.receivers)[edges.receivers]
                shares = edges.is_summed * _SUM_SHARE * np.minimum(_FULL_DEGREE / degrees, 1)
                is_effect = np.ndim(edges.amounts) > 0  # few of those are at work in any one state
                columns = (
                    edges.receivers, edges.senders, places[edges.name],
                    self.graph.rows_of(edges.amounts), edges.weights / typical[edges.name],
                    1.0 if is_effect else shares,
                )  # fmt: skip
                tables.append(np.array(np.broadcast_arrays(*columns), float))
        table = np.hstack(tables)
        table = table[:, np.argsort(table[0], kind="stable")]
        starts = np.searchsorted(table[0], np.arange(receivers + 1))
        indices = [np.ascontiguousarray(row, np.uint32) for row in (starts, *table[1:4])]
        weights, shares = np.ascontiguousarray(table[4:], np.float32)
        return Links(indices[0], indices[1], indices[2], indices[3], weights, shares)
