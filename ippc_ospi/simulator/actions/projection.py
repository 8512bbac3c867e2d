"""Native routines on a polytope: bound propagation, Hildreth's projection, and repair."""

import math
from typing import NamedTuple

import numpy as np

from ippc_ospi.kernels import kernel

TOLERANCE = 1e-11  # of a sum, for each unit of its size
_WHOLE = 1e-9  # a bound so near a whole number is taken for it
_PROJECTION_SWEEPS, _REPAIR_SWEEPS = 200, 4
_GRID = 2.0**-30  # multiples of this add up exactly, in any order


class Shape(NamedTuple):
    """Which variables are in which sums. An entry is one variable in one sum."""

    starts: np.ndarray  # (sums + 1,) where each one's entries begin
    variables: np.ndarray  # (entries,)
    sums: np.ndarray  # (entries,)
    first_uses: np.ndarray  # (variables + 1,) where each one's part of `uses` begins
    uses: np.ndarray  # the entries, by variable
    is_whole: np.ndarray  # (variables,)
    is_equality: np.ndarray  # (sums,)


class Regions(NamedTuple):
    """The numbers of a batch of states' polytopes, with the state first; or of one state's."""

    lower: np.ndarray  # (variables,)
    upper: np.ndarray
    limits: np.ndarray  # (sums,)
    weights: np.ndarray  # (entries,)


@kernel()
def region_of(regions: Regions, state: int) -> Regions:
    lower, upper, limits, weights = regions
    return Regions(lower[state], upper[state], limits[state], weights[state])


@kernel()
def tidied(shape: Shape, regions: Regions, margins: np.ndarray) -> Regions:
    """In place: whole variables get whole bounds, and each limit its margin unless that is 0."""
    for state in range(len(regions.lower)):
        lower, upper, limits, _ = region_of(regions, state)
        for variable in range(len(lower)):
            if shape.is_whole[variable]:
                lower[variable] = np.ceil(lower[variable] - _WHOLE)
                upper[variable] = np.floor(upper[variable] + _WHOLE)
        for row in range(len(limits)):
            if math.isfinite(limits[row]):
                limits[row] -= margins[row] * abs(limits[row])
    return regions


@kernel(error_model="numpy")
def propagate_all(shape: Shape, regions: Regions) -> None:
    """In place: a variable can use only what the others must leave of a sum's limit."""
    for state in range(len(regions.lower)):
        lower, upper, limits, weights = region_of(regions, state)
        for row in range(len(limits)):
            room, entries = limits[row], range(shape.starts[row], shape.starts[row + 1])
            for entry in entries:
                least = (lower if weights[entry] > 0 else upper)[shape.variables[entry]]
                room -= weights[entry] * least if weights[entry] else 0.0
            for entry in entries if math.isfinite(room) and room >= 0 else range(0):
                i, reach = shape.variables[entry], room / abs(weights[entry])
                reach = np.floor(reach + _WHOLE) if shape.is_whole[i] else reach
                if weights[entry] > 0:
                    upper[i] = min(upper[i], lower[i] + reach)
                elif weights[entry] < 0:
                    lower[i] = max(lower[i], upper[i] - reach)


@kernel()
def project_all(shape: Shape, regions: Regions, points: np.ndarray, movable: np.ndarray) -> None:
    """In place. The variables that are not `movable` change only in the repair."""
    slacks, free = np.empty(len(shape.is_equality)), np.empty(points.shape[1])
    for state, point in enumerate(points):
        region = region_of(regions, state)
        _project(shape, region, point, movable, free, slacks)
        repair(shape, region, point, slacks, -1)
        settle(shape, region, point)


@kernel(error_model="numpy", _nrt=False)
def _project(
    shape: Shape, region: Regions, point: np.ndarray, movable: np.ndarray, free: np.ndarray,
    prices: np.ndarray,
) -> None:  # fmt: skip
    """Coordinate ascent on the sums' multipliers. `free` is the point before it is clipped."""
    lower, upper, limits, weights = region
    for i in range(len(point)):
        free[i], point[i] = point[i], min(max(point[i], lower[i]), upper[i])
    for row in range(len(prices)):
        prices[row] = 0
    for _ in range(_PROJECTION_SWEEPS):
        has_moved = False
        for row in range(len(prices)):
            norm, entries = 0.0, range(shape.starts[row], shape.starts[row + 1])
            for entry in entries:
                norm += weights[entry] ** 2 * movable[shape.variables[entry]]
            change = max(-_slack(shape, region, point, row) / norm, -prices[row]) if norm else 0.0
            if abs(change) * norm > 1e3 * TOLERANCE * (1 + abs(limits[row])):
                prices[row], has_moved = prices[row] + change, True
                for entry in entries:
                    i = shape.variables[entry]
                    if movable[i]:
                        free[i] -= change * weights[entry]
                        point[i] = min(max(free[i], lower[i]), upper[i])
        if not has_moved:
            break


@kernel(error_model="numpy", _nrt=False)
def repair(shape: Shape, region: Regions, point: np.ndarray, slacks: np.ndarray, kept: int) -> bool:
    """Round and clip the point, and then ease each broken sum by one variable at a time, without
    breaking another. Returns whether all hold, and leaves what is unused of each in `slacks`."""
    lower, upper, limits, weights = region
    for i in range(len(point)):
        point[i] = min(
            max(np.rint(point[i]) if shape.is_whole[i] else point[i], lower[i]), upper[i]
        )
    for row in range(len(slacks)):
        slacks[row] = _slack(shape, region, point, row)
    for sweep in range(_REPAIR_SWEEPS + 1):
        is_legal = True
        for row in range(len(slacks)):
            least = -TOLERANCE * (1 + abs(limits[row]))
            is_legal &= slacks[row] >= least
            for entry in range(shape.starts[row], shape.starts[row + 1]):
                if slacks[row] >= least or sweep == _REPAIR_SWEEPS:
                    break
                i = shape.variables[entry]
                if weights[entry] != 0 and (i != kept or sweep > 0):
                    wanted = slacks[row] / weights[entry]
                    if shape.is_whole[i]:
                        wanted = math.copysign(np.ceil(abs(wanted) - _WHOLE), wanted)
                    low, high = interval(shape, region, point, slacks, i, i, 0.0)
                    shift(shape, region, point, slacks, i, point[i] + min(max(wanted, low), high))
        if is_legal:
            return True
    return False


@kernel(error_model="numpy", _nrt=False)
def settle(shape: Shape, region: Regions, point: np.ndarray) -> None:
    """Make equalities of reals hold to the last bit: their variables go on a grid, and the one
    with most room takes the rest."""
    lower, upper, limits, weights = region
    for row in range(len(limits)):
        if not (shape.is_equality[row] and math.isfinite(limits[row])):
            continue
        roomiest, most = -1, -math.inf
        for entry in range(shape.starts[row], shape.starts[row + 1]):
            i = shape.variables[entry]
            if weights[entry] != 0 and not shape.is_whole[i]:
                point[i] = min(max(np.rint(point[i] / _GRID) * _GRID, lower[i]), upper[i])
                room = min(point[i] - lower[i], upper[i] - point[i])
                if room > most:
                    roomiest, most = entry, room
        if roomiest >= 0:
            i, rest = shape.variables[roomiest], _slack(shape, region, point, row)
            point[i] = min(max(point[i] + rest / weights[roomiest], lower[i]), upper[i])


@kernel(error_model="numpy", _nrt=False)
def interval(
    shape: Shape, region: Regions, point: np.ndarray, slacks: np.ndarray, i: int, j: int,
    ratio: float,
) -> tuple[float, float]:  # fmt: skip
    """How far variable i can fall and rise while j changes by `ratio` times as much, without
    breaking a sum or making a broken one worse. Both ends are whole if i is."""
    lower, upper, _, weights = region
    low, high = lower[i] - point[i], upper[i] - point[i]
    if ratio:
        one, other = (lower[j] - point[j]) / ratio, (upper[j] - point[j]) / ratio
        low, high = max(low, min(one, other)), min(high, max(one, other))
    # Both variables' sums come in order, so they can be merged.
    a, a_end = shape.first_uses[i], shape.first_uses[i + 1]
    b, b_end = shape.first_uses[j], shape.first_uses[j + 1 if ratio else j]
    while a < a_end or b < b_end:
        row_a = shape.sums[shape.uses[a]] if a < a_end else len(slacks)
        row_b = shape.sums[shape.uses[b]] if b < b_end else len(slacks)
        row, load = min(row_a, row_b), 0.0
        if row_a == row:
            load, a = weights[shape.uses[a]], a + 1
        if row_b == row:
            load, b = load + ratio * weights[shape.uses[b]], b + 1
        if load > TOLERANCE:
            high = min(high, max(slacks[row], 0.0) / load)
        elif load < -TOLERANCE:
            low = max(low, max(slacks[row], 0.0) / load)
    if shape.is_whole[i]:
        return np.ceil(low - _WHOLE), np.floor(high + _WHOLE)
    return low, high


@kernel(_nrt=False, forceinline=True)
def shift(
    shape: Shape, region: Regions, point: np.ndarray, slacks: np.ndarray, i: int, value: float
) -> None:
    value = min(max(value, region.lower[i]), region.upper[i])  # against rounding
    for use in range(shape.first_uses[i], shape.first_uses[i + 1]):
        entry = shape.uses[use]
        slacks[shape.sums[entry]] -= region.weights[entry] * (value - point[i])
    point[i] = value


@kernel(_nrt=False, forceinline=True)
def _slack(shape: Shape, region: Regions, point: np.ndarray, row: int) -> float:
    total = 0.0
    for entry in range(shape.starts[row], shape.starts[row + 1]):
        total += region.weights[entry] * point[shape.variables[entry]]
    return region.limits[row] - total
