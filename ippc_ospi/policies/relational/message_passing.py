"""One layer of a graph network in native code, forwards and backwards.

A node's next values are the rectified total of its own part, the sum of its messages, and their
maximum. Each type of edge has two gates, which multiply a message channel by channel on its way to
the sum and to the maximum. So the time is linear in the edges, whatever the number of types.

Arrays are flat. A node has `2 * WIDTH` numbers in `parts`: its own part, and then its message.
"""

from typing import NamedTuple

import numpy as np

from ippc_ospi.kernels import kernel
from ippc_ospi.policies.networks.native import TILE, dense
from ippc_ospi.policies.relational.simd import WIDTH, if_greater, load, splat, store

CLIP = 4.0

_ROW = 2 * WIDTH  # as in `dense`


class Slots(NamedTuple):
    """Which feature goes where in the (nodes, inputs) matrix, and how it is standardised."""

    places: np.ndarray
    rows: np.ndarray
    centres: np.ndarray
    scales: np.ndarray


class Links(NamedTuple):
    """Edges in the order of their receivers."""

    starts: np.ndarray  # (receivers + 1,)
    senders: np.ndarray
    types: np.ndarray
    rows: np.ndarray  # of the feature that, with the weight, multiplies the message
    weights: np.ndarray
    shares: np.ndarray  # of the message, in the sum


@kernel(_nrt=False)
def _clipped(value: np.float32) -> np.float32:
    raised = value if value > -CLIP else np.float32(-CLIP)  # NaN too
    return raised if raised < CLIP else np.float32(CLIP)


@kernel(_nrt=False)
def _place(slots: Slots, features: np.ndarray, inputs: np.ndarray) -> None:
    for slot in range(len(slots.places)):
        standard = (features[slots.rows[slot]] - slots.centres[slot]) * slots.scales[slot]
        inputs[slots.places[slot]] = _clipped(standard)


@kernel(_nrt=False)
def _receive(
    links: Links, features: np.ndarray, gates: np.ndarray, parts: np.ndarray, own: np.ndarray,
    stride: int, result: np.ndarray, peaks: np.ndarray,
) -> None:  # fmt: skip
    """For one state. `own` has a row of `stride` numbers for each receiver."""
    zero = splat(0)
    for receiver in range(len(links.starts) - 1):
        total, peak = load(own, receiver * stride), zero
        for edge in range(links.starts[receiver], links.starts[receiver + 1]):
            amount = features[links.rows[edge]] * links.weights[edge]
            if amount != 0:
                gate, start = links.types[edge] * _ROW, links.senders[edge] * _ROW + WIDTH
                message = splat(_clipped(amount)) * load(parts, start)
                total = total + splat(links.shares[edge]) * message * load(gates, gate)
                rival = message * load(gates, gate + WIDTH)
                peak = if_greater(rival, peak, rival, peak)
        total = total + peak
        store(result, receiver * WIDTH, if_greater(total, zero, total, zero))
        store(peaks, receiver * WIDTH, peak)


@kernel(_nrt=False)
def place_all(slots: Slots, features: np.ndarray, inputs: np.ndarray) -> None:
    for state in range(len(features)):
        _place(slots, features[state], inputs[state])


@kernel(_nrt=False)
def receive_all(
    links: Links, features: np.ndarray, gates: np.ndarray, parts: np.ndarray, own: np.ndarray,
    stride: int, result: np.ndarray, peaks: np.ndarray,
) -> None:  # fmt: skip
    """Each array but `gates` has a row for each state, and `own` may have one for all."""
    for state in range(len(features)):
        first = own[state % len(own)]
        _receive(
            links, features[state], gates, parts[state], first, stride, result[state], peaks[state]
        )


@kernel(_nrt=False)
def send_back(
    links: Links, features: np.ndarray, gates: np.ndarray, parts: np.ndarray, peaks: np.ndarray,
    by_total: np.ndarray, by_gates: np.ndarray, by_parts: np.ndarray,
) -> None:  # fmt: skip
    """Add to the gradients by the gates and the messages, from those by the receivers' totals."""
    for state in range(len(features)):
        _send_back(
            links, features[state], gates, parts[state], peaks[state], by_total[state], by_gates,
            by_parts[state],
        )  # fmt: skip


@kernel(_nrt=False)
def _send_back(
    links: Links, features: np.ndarray, gates: np.ndarray, parts: np.ndarray, peaks: np.ndarray,
    by_total: np.ndarray, by_gates: np.ndarray, by_parts: np.ndarray,
) -> None:  # fmt: skip
    zero = splat(0)
    for receiver in range(len(links.starts) - 1):
        seed, peak = load(by_total, receiver * WIDTH), load(peaks, receiver * WIDTH)
        unclaimed = if_greater(peak, zero, seed, zero)  # of equal messages, the first is the peak
        for edge in range(links.starts[receiver], links.starts[receiver + 1]):
            amount = features[links.rows[edge]] * links.weights[edge]
            if amount != 0:
                gate, start = links.types[edge] * _ROW, links.senders[edge] * _ROW + WIDTH
                factor, to_peak = splat(_clipped(amount)), load(gates, gate + WIDTH)
                message, summed = factor * load(parts, start), splat(links.shares[edge]) * seed
                claimed = if_greater(peak, message * to_peak, zero, unclaimed)
                unclaimed = unclaimed - claimed
                by_message = factor * (summed * load(gates, gate) + claimed * to_peak)
                store(by_parts, start, load(by_parts, start) + by_message)
                store(by_gates, gate, load(by_gates, gate) + message * summed)
                store(by_gates, gate + WIDTH, load(by_gates, gate + WIDTH) + message * claimed)


class Weights(NamedTuple):
    """A network on one instance."""

    first: np.ndarray  # (inputs * 2 WIDTH,)
    later: np.ndarray  # (layers - 1, WIDTH * 2 WIDTH)
    offsets: np.ndarray  # (layers, nodes * 2 WIDTH) what the constants add
    gates: np.ndarray  # (layers, types * 2 WIDTH)
    own: np.ndarray  # (outputs * WIDTH,) of the readout's receivers, if it has one
    heads: np.ndarray  # (outputs, WIDTH) or, with no readout, (outputs, 2 WIDTH)


@kernel()
def infer(
    weights: Weights, slots: Slots, links: Links, readout: Links, features: np.ndarray,
    result: np.ndarray,
) -> None:  # fmt: skip
    """The whole network, a state at a time so that it stays in the cache."""
    nodes, has_readout = len(links.starts) - 1, len(weights.own) > 0
    rows = max(nodes, len(weights.heads)) + TILE
    inputs = np.zeros(rows * (len(weights.first) // _ROW), np.float32)
    parts, zeros = np.zeros(rows * _ROW, np.float32), np.zeros(rows, np.float32)
    hidden, peaks = np.zeros(rows * WIDTH, np.float32), np.zeros(rows * WIDTH, np.float32)
    for state in range(len(features)):
        _place(slots, features[state], inputs)
        _layers(weights, links, readout, features[state], inputs, parts, zeros, hidden, peaks)
        if has_readout:
            _score(weights.heads, hidden, result[state])
        else:
            _pool(weights.heads, hidden, nodes, result[state])


@kernel(_nrt=False)
def _layers(
    weights: Weights, links: Links, readout: Links, features: np.ndarray, inputs: np.ndarray,
    parts: np.ndarray, zeros: np.ndarray, hidden: np.ndarray, peaks: np.ndarray,
) -> None:  # fmt: skip
    nodes, layers = len(links.starts) - 1, len(weights.gates)
    for layer in range(layers):
        x, matrix = (hidden, weights.later[layer - 1]) if layer else (inputs, weights.first)
        dense(x, zeros, nodes, len(matrix) // _ROW, matrix, parts, False)
        offsets, gates = weights.offsets[layer], weights.gates[layer]
        for start in range(0, len(offsets), WIDTH):
            store(parts, start, load(parts, start) + load(offsets, start))
        if len(weights.own) and layer == layers - 1:
            _receive(readout, features, gates, parts, weights.own, WIDTH, hidden, peaks)
        else:
            _receive(links, features, gates, parts, parts, _ROW, hidden, peaks)


@kernel(_nrt=False, fastmath={"reassoc"})
def _score(heads: np.ndarray, hidden: np.ndarray, result: np.ndarray) -> None:
    for output in range(len(heads)):
        total, own = np.float32(0), hidden[output * WIDTH :]
        for c in range(WIDTH):
            total += heads[output, c] * own[c]
        result[output] = total


@kernel(_nrt=False)
def _pool(heads: np.ndarray, hidden: np.ndarray, nodes: int, result: np.ndarray) -> None:
    """From node 0, and the sum of all. That sum is left in the spare row after the last node."""
    totals = hidden[nodes * WIDTH :]
    total = splat(0)
    for node in range(nodes):
        total = total + load(hidden, node * WIDTH)
    store(totals, 0, total)
    for output in range(len(heads)):
        result[output] = 0
        for c in range(WIDTH):
            result[output] += heads[output, c] * hidden[c] + heads[output, WIDTH + c] * totals[c]
