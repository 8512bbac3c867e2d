"""The layers of a spline network for one input at a time, as vector instructions.

Left to itself, the compiler sums each unit apart, which takes over twice as long.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

WIDTH, SECOND_WIDTH = 64, 32
_FLOAT, _INDEX, _FUSED = ir.FloatType(), ir.IntType(64), ["contract"]


class _Vectors:
    """An intrinsic's arguments, of which each array is read as rows of float32."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self._builder = builder
        self.arguments = [
            context.make_array(kind)(context, builder, own).data
            if isinstance(kind, types.Array)
            else own
            for kind, own in zip(signature.args, arguments, strict=True)
        ]

    def load(self, array: Any, size: int, row: Any = None) -> Any:
        return self._builder.load(self._address(array, size, row), align=4)

    def store(self, vector: Any, array: Any, row: Any = None) -> None:
        self._builder.store(vector, self._address(array, vector.type.count, row), align=4)

    def splat(self, number: Any, size: int) -> Any:
        first = self._builder.insert_element(
            ir.VectorType(_FLOAT, size)(ir.Undefined), number, _INDEX(0)
        )
        return self._builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), size)(None))

    def multiply_add(self, a: Any, b: Any, c: Any) -> Any:
        return self._builder.fadd(self._builder.fmul(a, b, flags=_FUSED), c, flags=_FUSED)

    def hardswish(self, x: Any) -> Any:
        builder = self._builder
        sixth, half, zero, one = (x.type([c] * x.type.count) for c in (1 / 6, 0.5, 0.0, 1.0))
        gate = self.multiply_add(x, sixth, half)
        gate = builder.select(builder.fcmp_ordered(">", gate, zero), gate, zero)
        return builder.fmul(x, builder.select(builder.fcmp_ordered("<", gate, one), gate, one))

    def _address(self, array: Any, size: int, row: Any) -> Any:
        rows = self._builder.bitcast(array, ir.VectorType(_FLOAT, size).as_pointer())
        return rows if row is None else self._builder.gep(rows, [row])


@intrinsic
def replace_part(
    _: Any, table: Any, left: Any, share: Any, parts: Any, index: Any, first: Any
) -> Any:
    """parts[index] becomes the table between rows `left` and `left + 1`. `first` sums them."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        v = _Vectors(context, builder, signature, arguments)
        table, left, share, parts, index, first = v.arguments
        low, high = v.load(table, WIDTH, left), v.load(table, WIDTH, builder.add(left, _INDEX(1)))
        new = v.multiply_add(v.splat(share, WIDTH), builder.fsub(high, low), low)
        change = builder.fsub(new, v.load(parts, WIDTH, index))
        v.store(builder.fadd(v.load(first, WIDTH), change), first)
        v.store(new, parts, index)

    return types.void(table, types.int64, types.float32, parts, types.int64, first), generate


@intrinsic
def second_layer(_: Any, first: Any, weight: Any, bias: Any, hidden: Any) -> Any:
    """Into the start of `hidden`, which is WIDTH long. `weight` is (WIDTH, SECOND_WIDTH)."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        v = _Vectors(context, builder, signature, arguments)
        first, weight, bias, hidden = v.arguments
        v.store(v.hardswish(v.load(first, WIDTH)), hidden)
        own = v.load(bias, SECOND_WIDTH)
        sums = [cgutils.alloca_once_value(builder, start) for start in (own, own.type(None))]
        with cgutils.for_range(builder, _INDEX(WIDTH // 2)) as loop:
            for half, total in enumerate(sums):  # two sums keep the multipliers busy
                row = builder.add(loop.index, _INDEX(half * WIDTH // 2))
                factor = v.splat(builder.load(builder.gep(hidden, [row])), SECOND_WIDTH)
                weights = v.load(weight, SECOND_WIDTH, row)
                builder.store(v.multiply_add(factor, weights, builder.load(total)), total)
        v.store(v.hardswish(builder.fadd(*map(builder.load, sums))), hidden)

    return types.void(first, weight, bias, hidden), generate


@intrinsic
def dot(_: Any, one: Any, other: Any) -> Any:
    """Of the first `SECOND_WIDTH` numbers of each."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        v = _Vectors(context, builder, signature, arguments)
        terms = builder.fmul(*(v.load(array, SECOND_WIDTH) for array in v.arguments))
        while (half := terms.type.count // 2) >= 1:
            masks = (
                ir.VectorType(ir.IntType(32), half)([*range(at, at + half)]) for at in (0, half)
            )
            terms = builder.fadd(*(builder.shuffle_vector(terms, terms, mask) for mask in masks))
        return builder.extract_element(terms, _INDEX(0))

    return types.float32(one, other), generate
