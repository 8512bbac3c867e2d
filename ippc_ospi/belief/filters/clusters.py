"""Which fluents a factored filter keeps a joint distribution for."""

import itertools
from collections import defaultdict

from ippc_ospi.belief.network import TwoSliceNetwork
from ippc_ospi.simulator.analysis.support import connected

_MOST_IN_ALL = 256  # joint values, summed over the components that are kept whole
_MOST_IN_A_COMPONENT, _MOST_OF_AN_OBJECT = 16, 8


def choose_clusters(network: TwoSliceNetwork) -> list[list[int]]:
    """A small independent component is kept whole, which makes the filter exact for it. In a large
    one, fluents of the same objects stay together if they are closely coupled."""
    layout = network.ground.problem.states

    def size(rows: list[int]) -> float:
        return float(layout.value_counts[rows].astype(float).prod())

    components, by_objects, clusters = defaultdict(list), defaultdict(list), []
    for row, component in zip(network.uncertain, network.components[0].tolist(), strict=True):
        components[component].append(row)
    small = [rows for rows in components.values() if size(rows) <= _MOST_IN_A_COMPONENT]
    if sum(map(size, small)) <= _MOST_IN_ALL:
        clusters += small
    for row in sorted(set(network.uncertain).difference(*clusters)):
        by_objects[layout.groundings[row][1]].append(row)
    for rows in by_objects.values():
        links = [1 << row for row in rows]
        for (i, a), (_, b) in itertools.combinations(enumerate(rows), 2):
            links[i] |= _are_coupled(network, a, b) << b
        for group in ([rows[i] for i in sorted(members)] for members in connected(links)):
            clusters += [group] if size(group) <= _MOST_OF_AN_OBJECT else [[row] for row in group]
    return clusters


def _are_coupled(network: TwoSliceNetwork, a: int, b: int) -> bool:
    """Whether each affects the other, or one observation reads both."""

    def affects(cause: int, effect: int) -> bool:
        return bool(network.supports[network.inputs[cause]] & network.causes(effect))

    is_mutual = affects(a, b) and affects(b, a)
    return is_mutual or not set(network.readers[a]).isdisjoint(network.readers[b])
