"""Run a trained perceptron in native code.

Search calls a network thousands of times a second. Here a block of columns is encoded and passes
through all the layers while it is in the cache, which takes less than half of Torch's time.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from torch import nn

from ippc_ospi.kernels import kernel
from ippc_ospi.policies.networks.features import Sources, encode

_COLUMNS = 64  # in a block
TILE = 4  # output rows summed at a time
_VECTOR = 64 if binding.get_host_cpu_features().get("avx512f") else 16  # what the registers hold


class NativePerceptron:
    """A copy of a network's weights that is evaluated without Torch."""

    def __init__(self, perceptron: nn.Module) -> None:
        """Copies each layer's weight (outputs, inputs) and bias. All but the last are rectified."""
        arrays = [parameter.detach().numpy() for parameter in perceptron.parameters()]
        layers = list(zip(arrays[0::2], arrays[1::2], strict=True))
        self._outputs = len(layers[-1][1])
        shapes = [[size + -size % TILE for size in weight.shape] for weight, _ in layers]
        weights = [np.zeros(shape, np.float32) for shape in shapes]
        biases = [np.zeros(rows, np.float32) for rows, _ in shapes]
        for padded_weight, padded_bias, (weight, bias) in zip(weights, biases, layers, strict=True):
            padded_weight[: len(bias), : weight.shape[1]], padded_bias[: len(bias)] = weight, bias
        self._shapes, self._biases = np.array(shapes), np.concatenate(biases)
        self._weights = np.concatenate([weight.ravel() for weight in weights])

    def __call__(self, sources: Sources) -> np.ndarray:
        outputs = np.empty((self._outputs, sources.states.shape[1]), np.float32)
        _forward(self._weights, self._biases, self._shapes, sources, outputs)
        return outputs


@kernel()
def _forward(
    weights: np.ndarray,
    biases: np.ndarray,
    shapes: np.ndarray,
    sources: Sources,
    outputs: np.ndarray,
) -> None:
    x, y = _buffers(shapes)
    for start in range(0, outputs.shape[1], _COLUMNS):
        used = min(_COLUMNS, outputs.shape[1] - start)
        inputs = shapes[0, 1] * _COLUMNS
        for i in range(0 if used < _COLUMNS else inputs - TILE * _COLUMNS, inputs):
            x[i] = 0  # the padding
        encode(sources, start, used, x.reshape(-1, _COLUMNS)[: shapes[0, 1]])
        _layers(weights, biases, shapes, x, y)
        result = y if len(shapes) % 2 else x
        for row in range(len(outputs)):
            source, target = result[row * _COLUMNS :], outputs[row, start:]
            for i in range(used):
                target[i] = source[i]


@kernel()
def forward_blocks(
    weights: np.ndarray,  # (blocks, all layers' weights)
    biases: np.ndarray,
    shapes: np.ndarray,
    inputs: np.ndarray,  # (inputs, batch)
    reads: np.ndarray,  # (blocks, inputs of each)
    centres: np.ndarray,  # (inputs, 1)
    spreads: np.ndarray,
    clip: np.float32,
    scales: np.ndarray,  # (blocks, outputs, 1)
    outputs: np.ndarray,  # (blocks, outputs, batch)
) -> None:
    x, y = _buffers(shapes)
    x[:] = 0
    for block in range(len(reads)):
        for start in range(0, inputs.shape[1], _COLUMNS):
            used = min(_COLUMNS, inputs.shape[1] - start)
            for row, read in enumerate(reads[block]):
                source, target = inputs[read, start:], x[row * _COLUMNS :]
                centre, scale = centres[read, 0], np.float32(1) / spreads[read, 0]
                for i in range(used):
                    standard = (source[i] - centre) * scale
                    standard = standard if standard > -clip else -clip  # NaN too
                    target[i] = standard if standard < clip else clip
            _layers(weights[block], biases[block], shapes, x, y)
            result = y if len(shapes) % 2 else x
            for row, scale in enumerate(scales[block, :, 0]):
                source, target = result[row * _COLUMNS :], outputs[block, row, start:]
                for i in range(used):
                    target[i] = scale * source[i]


@kernel()
def _buffers(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two, each with room for any layer, that begin on a cache line."""
    size = 0
    for layer in range(len(shapes)):
        size = max(size, max(shapes[layer, 0], shapes[layer, 1]) * _COLUMNS)
    memory = np.empty(2 * size + 16, np.float32)
    aligned = memory[(64 - np.int64(memory.ctypes.data) % 64) // 4 :]
    return aligned[:size], aligned[size : 2 * size]


@kernel(_nrt=False)
def _layers(
    weight: np.ndarray, bias: np.ndarray, shapes: np.ndarray, x: np.ndarray, y: np.ndarray
) -> None:
    """From `x` to `y` and back again, layer by layer."""
    for layer in range(len(shapes)):
        rows, width = shapes[layer, 0], shapes[layer, 1]
        dense(weight, bias, rows, width, x, y, layer < len(shapes) - 1)
        x, y, weight, bias = y, x, weight[rows * width :], bias[rows:]


@kernel(_nrt=False)
def dense(
    weight: np.ndarray,
    bias: np.ndarray,
    rows: int,
    width: int,
    x: np.ndarray,
    y: np.ndarray,
    rectify: bool,
) -> None:
    floor = np.float32(0 if rectify else -np.inf)
    for column in range(0, _COLUMNS, _VECTOR):
        for row in range(0, rows, TILE):
            inputs, outputs = x[column:], y[row * _COLUMNS + column :]
            # Numba supplies the first argument.
            _tile(weight[row * width :], bias[row:], width, inputs, outputs, floor)  # type: ignore


@intrinsic
def _tile(context: Any, weight: Any, bias: Any, width: Any, x: Any, y: Any, floor: Any) -> Any:
    """y = max(weight @ x + bias, floor) for `TILE` rows and `_VECTOR` columns, in registers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector, index = ir.VectorType(ir.FloatType(), _VECTOR), ir.IntType(64)
        weight, bias, x, y = (
            context.make_array(signature.args[i])(context, builder, arguments[i]).data
            for i in (0, 1, 3, 4)
        )
        width, floor = arguments[2], arguments[5]

        def splat(number: Any) -> Any:
            first = builder.insert_element(vector(ir.Undefined), number, index(0))
            return builder.shuffle_vector(
                first, first, ir.VectorType(ir.IntType(32), _VECTOR)(None)
            )

        def row_of(array: Any, row: Any) -> Any:
            address = builder.gep(array, [builder.mul(row, index(_COLUMNS))])
            return builder.bitcast(address, vector.as_pointer())

        rows = [index(row) for row in range(TILE)]
        sums = [
            cgutils.alloca_once_value(builder, splat(builder.load(builder.gep(bias, [r]))))
            for r in rows
        ]
        with cgutils.for_range(builder, width) as loop:
            inputs = builder.load(row_of(x, loop.index), align=4)
            for row, total in zip(rows, sums, strict=True):
                position = builder.add(builder.mul(row, width), loop.index)
                factor = splat(builder.load(builder.gep(weight, [position])))
                product = builder.fmul(factor, inputs, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
        for row, total in zip(rows, map(builder.load, sums), strict=True):
            is_low = builder.fcmp_ordered("<", total, splat(floor))
            builder.store(builder.select(is_low, splat(floor), total), row_of(y, row), align=4)

    return types.void(weight, bias, types.int64, x, y, types.float32), generate
