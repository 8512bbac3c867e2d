"""The one native loop that runs every ground program.

A register holds one value for each of `LANES` states, so the cost of decoding an instruction
is shared and each inner loop becomes vector code. Booleans, enums and counts live in byte
registers; everything else is float64, in which integers are exact up to 2^53.

An instruction is (opcode, target, a, b, c, d). A target is never one of its own operands.
"""

import math
from enum import IntEnum, auto

import numpy as np
from numba import njit

from ippc_ospi.kernels import kernel
from ippc_ospi.simulator import noise

LANES = 256
_FEW_LANES = 16  # a batch that fits in so many does not pay for the rest
Row = np.uint32
Size = np.uint64


class Opcode(IntEnum):
    """The kernel's instructions."""

    # Rows a of the inputs to a register, and a register a to the target row of the outputs.
    BYTE_STATE = 0
    BYTE_ACTION = auto()
    REAL_STATE = auto()
    REAL_ACTION = auto()
    BYTE_STORE = auto()
    REAL_STORE = auto()
    # Byte results.
    BYTE_FILL = auto()  # the number a
    AND = auto()  # of four registers; one may be repeated
    OR = auto()
    BYTE_ADD = auto()  # of four registers
    AND_NOT = auto()
    WITHIN = auto()  # a, less the number b, is at most the number c, modulo 256
    BYTE_EQ = auto()
    BYTE_LT = auto()
    BYTE_LE = auto()
    BYTE_SELECT = auto()
    TO_BYTE = auto()
    EQ = auto()
    LT = auto()
    LE = auto()
    BERNOULLI = auto()  # d is the draw's identity, here and below
    BERNOULLI_EITHER = auto()  # the chance is constant b + 1 where a is true, else constant b
    # Real results.
    FILL = auto()  # constant a
    TO_REAL = auto()
    EITHER = auto()  # constant b + 1 where a is true, else constant b
    TABLE = auto()  # constant b + a
    WIDE_TABLE = auto()  # the same where a is real, and at most the number c
    SELECT = auto()
    ADD = auto()
    SUB = auto()
    MUL = auto()
    DIV = auto()
    MIN = auto()
    MAX = auto()
    ABS = auto()
    SQRT = auto()
    SGN = auto()
    ROUND = auto()
    FLOOR = auto()
    CEIL = auto()
    UNIFORM = auto()
    # Real results from library calls, one lane at a time.
    EXP = auto()
    LN = auto()
    COS = auto()
    SIN = auto()
    TAN = auto()
    ACOS = auto()
    ASIN = auto()
    ATAN = auto()
    COSH = auto()
    SINH = auto()
    TANH = auto()
    LNGAMMA = auto()
    POW = auto()
    MOD = auto()
    FLOORDIV = auto()
    GAMMA = auto()
    POISSON = auto()
    BINOMIAL = auto()


def new_registers(byte_count: int, real_count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Byte registers, real registers, and a register for the lanes' keys."""
    return (
        aligned_zeros((byte_count, LANES), np.uint8),
        aligned_zeros((real_count, LANES), np.float64),
        aligned_zeros((LANES,), np.uint32),
    )


def aligned_zeros(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """Vector loads that straddle a cache line take twice as long."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)


# Without `_nrt=False`, counting references to the arrays costs five times what an instruction does.
@kernel(error_model="numpy", _nrt=False)
def run(
    code: np.ndarray,  # (instructions, 6) uint32
    constants: np.ndarray,
    registers: tuple[np.ndarray, np.ndarray, np.ndarray],  # from `new_registers`
    inputs: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],  # in the order of the opcodes
    keys: np.ndarray,  # (batch,) uint32
    byte_outputs: np.ndarray,  # (rows, batch)
    real_outputs: np.ndarray,  # (rows, batch)
) -> None:
    byte_states, byte_actions, real_states, real_actions = inputs
    B, R, key = registers
    for first in range(0, len(keys), LANES):
        start, used = np.uint64(first), np.uint64(min(LANES, len(keys) - first))
        for i in range(used):
            key[i] = keys[start + i]
        for line in range(len(code)):
            op, t, a = code[line, 0], code[line, 1], code[line, 2]
            b, c, d = code[line, 3], code[line, 4], code[line, 5]
            if op == Opcode.BYTE_STATE:
                _copy(B, t, np.uint64(0), byte_states, a, start, used)
            elif op == Opcode.BYTE_ACTION:
                _copy(B, t, np.uint64(0), byte_actions, a, start, used)
            elif op == Opcode.REAL_STATE:
                _copy(R, t, np.uint64(0), real_states, a, start, used)
            elif op == Opcode.REAL_ACTION:
                _copy(R, t, np.uint64(0), real_actions, a, start, used)
            elif op == Opcode.BYTE_STORE:
                _copy(byte_outputs, t, start, B, a, np.uint64(0), used)
            elif op == Opcode.REAL_STORE:
                _copy(real_outputs, t, start, R, a, np.uint64(0), used)
            elif op < Opcode.FILL:
                _byte_result(op, t, a, b, c, d, B, R, constants, key)
            elif op < Opcode.EXP and used <= _FEW_LANES:
                _real_result(op, t, a, b, c, d, B, R, constants, key, _FEW_LANES)
            elif op < Opcode.EXP:
                _real_result(op, t, a, b, c, d, B, R, constants, key, LANES)
            else:
                for i in range(used):
                    R[t, i] = library_call(op, R[a, i], R[b, i], np.uint32(key[i] ^ d))


@njit(inline="always")
def _copy(
    to: np.ndarray, to_row: Row, at: Size, src: np.ndarray, row: Row, start: Size, used: Size
) -> None:
    if used == LANES:  # a fixed length compiles to straight vector moves
        for i in range(np.uint64(LANES)):
            to[to_row, at + i] = src[row, start + i]
    else:
        for i in range(used):
            to[to_row, at + i] = src[row, start + i]


@njit(inline="always")
def _byte_result(
    op: np.uint32, t: np.uint32, a: np.uint32, b: np.uint32, c: np.uint32, d: np.uint32,
    B: np.ndarray, R: np.ndarray, constants: np.ndarray, key: np.ndarray,
) -> None:  # fmt: skip
    if op == Opcode.AND:
        for i in range(LANES):
            B[t, i] = B[a, i] & B[b, i] & B[c, i] & B[d, i]
    elif op == Opcode.OR:
        for i in range(LANES):
            B[t, i] = B[a, i] | B[b, i] | B[c, i] | B[d, i]
    elif op == Opcode.BYTE_ADD:
        for i in range(LANES):
            B[t, i] = B[a, i] + B[b, i] + B[c, i] + B[d, i]
    elif op == Opcode.AND_NOT:
        for i in range(LANES):
            B[t, i] = B[a, i] & ~B[b, i]
    elif op == Opcode.WITHIN:
        low, span = np.uint8(b), np.uint8(c)
        for i in range(LANES):
            B[t, i] = np.uint8(B[a, i] - low) <= span
    elif op == Opcode.BYTE_SELECT:
        for i in range(LANES):
            then, otherwise = B[b, i], B[c, i]
            B[t, i] = then if B[a, i] else otherwise
    elif op == Opcode.BYTE_FILL:
        for i in range(LANES):
            B[t, i] = a
    elif op == Opcode.BYTE_EQ:
        for i in range(LANES):
            B[t, i] = B[a, i] == B[b, i]
    elif op == Opcode.BYTE_LT:
        for i in range(LANES):
            B[t, i] = B[a, i] < B[b, i]
    elif op == Opcode.BYTE_LE:
        for i in range(LANES):
            B[t, i] = B[a, i] <= B[b, i]
    elif op == Opcode.TO_BYTE:
        for i in range(LANES):
            B[t, i] = np.int32(R[a, i])
    elif op == Opcode.EQ:
        for i in range(LANES):
            B[t, i] = R[a, i] == R[b, i]
    elif op == Opcode.LT:
        for i in range(LANES):
            B[t, i] = R[a, i] < R[b, i]
    elif op == Opcode.LE:
        for i in range(LANES):
            B[t, i] = R[a, i] <= R[b, i]
    elif op == Opcode.BERNOULLI:
        for i in range(LANES):
            B[t, i] = _unit(key[i], d) < R[a, i]
    elif op == Opcode.BERNOULLI_EITHER:
        no, yes = np.uint32(constants[b] * 2.0**31), np.uint32(constants[b + 1] * 2.0**31)
        for i in range(LANES):
            B[t, i] = _bits(key[i], d) < (yes if B[a, i] else no)


@njit(inline="always")
def _real_result(
    op: np.uint32, t: np.uint32, a: np.uint32, b: np.uint32, c: np.uint32, d: np.uint32,
    B: np.ndarray, R: np.ndarray, constants: np.ndarray, key: np.ndarray, lanes: int,
) -> None:  # fmt: skip
    if op == Opcode.FILL:
        number = constants[a]
        for i in range(lanes):
            R[t, i] = number
    elif op == Opcode.TO_REAL:
        for i in range(lanes):
            R[t, i] = B[a, i]
    elif op == Opcode.EITHER:
        no, yes = constants[b], constants[b + 1]
        for i in range(lanes):
            R[t, i] = yes if B[a, i] else no
    elif op == Opcode.TABLE:
        for i in range(lanes):
            R[t, i] = constants[b + B[a, i]]
    elif op == Opcode.WIDE_TABLE:
        for i in range(lanes):
            R[t, i] = constants[b + np.uint32(min(R[a, i], c) if R[a, i] > 0 else 0)]
    elif op == Opcode.SELECT:
        for i in range(lanes):
            then, otherwise = R[b, i], R[c, i]
            R[t, i] = then if B[a, i] else otherwise
    elif op == Opcode.ADD:
        for i in range(lanes):
            R[t, i] = R[a, i] + R[b, i]
    elif op == Opcode.SUB:
        for i in range(lanes):
            R[t, i] = R[a, i] - R[b, i]
    elif op == Opcode.MUL:
        for i in range(lanes):
            R[t, i] = R[a, i] * R[b, i]
    elif op == Opcode.DIV:
        for i in range(lanes):
            R[t, i] = R[a, i] / R[b, i]
    elif op == Opcode.MIN:
        for i in range(lanes):
            R[t, i] = np.minimum(R[a, i], R[b, i])  # a NaN wins, as for both referees
    elif op == Opcode.MAX:
        for i in range(lanes):
            R[t, i] = np.maximum(R[a, i], R[b, i])
    elif op == Opcode.ABS:
        for i in range(lanes):
            R[t, i] = abs(R[a, i])
    elif op == Opcode.SQRT:
        for i in range(lanes):
            R[t, i] = np.sqrt(R[a, i])
    elif op == Opcode.SGN:
        for i in range(lanes):
            R[t, i] = np.sign(R[a, i])
    elif op == Opcode.ROUND:
        for i in range(lanes):
            R[t, i] = np.rint(R[a, i])
    elif op == Opcode.FLOOR:
        for i in range(lanes):
            R[t, i] = np.floor(R[a, i])
    elif op == Opcode.CEIL:
        for i in range(lanes):
            R[t, i] = np.ceil(R[a, i])
    elif op == Opcode.UNIFORM:
        for i in range(lanes):
            R[t, i] = _unit(key[i], d)


@kernel()
def _bits(key: np.uint32, identity: np.uint32) -> np.uint32:
    """31 random bits, so that a chance of 1 still has a threshold."""
    return np.uint32(noise.mix(np.uint32(key ^ identity)) >> np.uint32(1))


@kernel()
def _unit(key: np.uint32, identity: np.uint32) -> float:
    return (float(np.int32(_bits(key, identity))) + 0.5) * 2.0**-31


@kernel(error_model="numpy")
def library_call(op: np.uint32, x: float, y: float, key: np.uint32) -> float:
    # fmt: off
    if op == Opcode.EXP: return np.exp(x)
    if op == Opcode.LN: return np.log(x)
    if op == Opcode.COS: return np.cos(x)
    if op == Opcode.SIN: return np.sin(x)
    if op == Opcode.TAN: return np.tan(x)
    if op == Opcode.ACOS: return np.arccos(x)
    if op == Opcode.ASIN: return np.arcsin(x)
    if op == Opcode.ATAN: return np.arctan(x)
    if op == Opcode.COSH: return np.cosh(x)
    if op == Opcode.SINH: return np.sinh(x)
    if op == Opcode.TANH: return np.tanh(x)
    if op == Opcode.LNGAMMA: return math.lgamma(x)
    if op == Opcode.POW: return np.power(x, y)
    if op == Opcode.MOD: return np.mod(x, y)
    if op == Opcode.FLOORDIV: return np.floor_divide(x, y)
    if op == Opcode.GAMMA: return noise.gamma(noise.mix(key), x)
    if op == Opcode.POISSON: return noise.poisson(noise.mix(key), x)
    # fmt: on
    return noise.binomial(noise.mix(key), x, y)
