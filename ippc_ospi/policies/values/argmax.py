"""The action with the highest known reward plus post-decision value, by local search.

One fluent at a time is searched along its line in the polytope. Where a sum is at its limit, a
share of it moves from one fluent to another. The search starts from the default action and again
from a guess, because behind a shared fee no single change pays.
"""

import math
from typing import NamedTuple

import numpy as np

from ippc_ospi.kernels import kernel
from ippc_ospi.policies.values.layers import WIDTH, replace_part, second_layer
from ippc_ospi.policies.values.splines import Tables, output, segment
from ippc_ospi.simulator.actions.projection import (
    Regions,
    Shape,
    interval,
    region_of,
    repair,
    settle,
    shift,
)
from ippc_ospi.simulator.compiler.incremental import Code, update

_SCALES = (0.7, 1.3, 1.7)
_MOST_TRIALS = 48  # along one line
_REAL_PARTNERS = 8  # to which one real offers its share of a sum in one pass
_LEAST_GAIN = 1e-5  # in the values' unit; less is the rounding of the updated first layer


class Objective(NamedTuple):
    """The code's outputs are the network's inputs but the time, the known reward, and legality."""

    code: Code
    shape: Shape
    first_inputs: np.ndarray  # (variables + 1,) where each one's part of `inputs` begins
    inputs: np.ndarray  # those that each variable affects
    defaults: np.ndarray  # (variables,)
    is_enum: np.ndarray

    @property
    def cost(self) -> float:
        """Roughly the seconds for one state, from the trials along each variable's line."""
        trials, lines = np.where(self.shape.is_whole, 8, 40), np.diff(self.code.starts)[:-1]
        sums = np.bincount(self.shape.variables, minlength=len(trials))
        return 1e-6 * float(trials @ (0.25 + 0.004 * lines + 0.2 * sums))


class Effort(NamedTuple):
    """How far and how finely the local search looks along each fluent."""

    steps: np.ndarray  # (variables,) the first along each one's line
    reaches: np.ndarray  # how far from its default the values can be trusted
    precision: float  # the last step of a real, as a share of the first
    passes: int
    period: int  # in one state of so many, the search starts from the default as well as the guess


class _Point(NamedTuple):
    """An action in one state, and everything that follows from it."""

    slots: np.ndarray  # beginning with the action
    slacks: np.ndarray
    seen: np.ndarray  # (inputs,) those that the first layer is for
    parts: np.ndarray  # (inputs, WIDTH) of the first layer
    first: np.ndarray
    hidden: np.ndarray
    region: Regions
    unit: float  # of the network's output


@kernel(error_model="numpy")
def argmax(
    objective: Objective, tables: Tables, effort: Effort, regions: Regions, contexts: np.ndarray,
    times: np.ndarray, units: np.ndarray, guesses: np.ndarray, amounts: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """(2, states, variables) the local optimum from each start, and (2, states) their worth.

    Every array has the state first. `amounts` are each variable's likeliest value apart from its
    default. A state with no steps to go is passed over.
    """
    count, size, code = len(times), len(objective.defaults), objective.code
    actions, worths = np.zeros((2, count, size)), np.full((2, count), -np.inf)
    inputs = len(code.outputs) - 1
    slots = np.zeros(size + contexts.shape[1] + len(code.lines))
    slacks, seen = np.empty(len(objective.shape.is_equality)), np.zeros(inputs)
    parts, first = np.zeros((inputs, WIDTH), np.float32), np.zeros(WIDTH, np.float32)
    hidden, saved = np.zeros(WIDTH, np.float32), np.zeros(size)
    for state in range(count):
        region = region_of(regions, state)
        point = _Point(slots, slacks, seen, parts, first, hidden, region, units[state])
        for i in range(contexts.shape[1]):
            slots[size + i] = contexts[state, i]
        for start in range(min(size, 2) if times[state] > 0 else 0):
            is_thorough = size == 1 or state % effort.period == 0
            is_new = start == 0 or not is_thorough
            for i in range(size):
                slots[i] = guesses[state, i] if start else objective.defaults[i]
                is_new |= slots[i] != actions[0, state, i] and slots[i] != objective.defaults[i]
            if is_new and repair(objective.shape, point.region, slots[:size], slacks, -1):
                _begin(objective, tables, point, times[state])
                worth = _worth(objective, tables, point)
                if start:
                    worth = _scale(objective, tables, effort, point, worth, saved)
                if start or is_thorough:
                    worth = _improve(objective, tables, effort, point, worth, amounts[state])
                worths[start, state] = worth
                settle(objective.shape, point.region, slots)
            for i in range(size):
                actions[start, state, i] = slots[i]
    return actions, worths


@kernel(error_model="numpy", _nrt=False)
def _improve(
    objective: Objective, tables: Tables, effort: Effort, point: _Point, worth: float,
    amounts: np.ndarray,
) -> float:  # fmt: skip
    size, unchanged = len(objective.defaults), 0  # lines in a row
    for number in range(effort.passes):
        for i in range(size):
            if unchanged < size:
                hint = amounts[i] if number == 0 else math.nan
                earlier = worth
                worth = _line(objective, tables, effort, point, worth, i, i, 0.0, hint)
                unchanged = 1 if worth > earlier else unchanged + 1
        earlier, worth = worth, _exchange(objective, tables, effort, point, worth, number)
        if worth > earlier:
            unchanged = 0
        elif unchanged >= size:
            break
    return worth


@kernel(error_model="numpy", _nrt=False)
def _scale(
    objective: Objective, tables: Tables, effort: Effort, point: _Point, worth: float,
    guess: np.ndarray,
) -> float:  # fmt: skip
    """Try more and less of everything. Amounts that share a fee often pay only together."""
    shape, best, time = objective.shape, 1.0, point.seen[-1]
    for i in range(len(guess)):
        guess[i] = point.slots[i] - objective.defaults[i]
    for trial in range(len(_SCALES) + 1):
        factor = _SCALES[trial] if trial < len(_SCALES) else best
        for i in range(len(guess)):
            change = min(max(factor * guess[i], -effort.reaches[i]), effort.reaches[i])
            point.slots[i] = objective.defaults[i] + (guess[i] if objective.is_enum[i] else change)
        found = -math.inf
        if repair(shape, point.region, point.slots[: len(guess)], point.slacks, -1):
            _begin(objective, tables, point, time)
            found = _worth(objective, tables, point)
        if found > worth:
            worth, best = found, factor
    return found


@kernel(error_model="numpy", _nrt=False)
def _exchange(
    objective: Objective, tables: Tables, effort: Effort, point: _Point, worth: float, turn: int
) -> float:
    """In each sum, j gives up some of its share to an i that has no room without that."""
    shape, (lower, upper, limits, weights), x = objective.shape, point.region, point.slots
    for row in range(len(limits)):
        start, size = shape.starts[row], shape.starts[row + 1] - shape.starts[row]
        for giver in range(start, start + size):
            j, load = shape.variables[giver], weights[giver]
            partners = size - 1 if shape.is_whole[j] else min(size - 1, _REAL_PARTNERS)
            for place in range(turn * partners, (turn + 1) * partners):
                if not load or x[j] == (lower[j] if load > 0 else upper[j]):
                    break
                taker = start + (giver - start + 1 + place % (size - 1)) % size
                i, need = shape.variables[taker], abs(weights[taker])
                need *= 1 - 1e-9 if shape.is_whole[i] else effort.precision * effort.steps[i]
                if need and point.slacks[row] < need and shape.is_whole[i] >= shape.is_whole[j]:
                    ratio = -weights[taker] / load
                    ratio = math.copysign(1, ratio) if shape.is_whole[j] else ratio
                    side = math.copysign(math.inf, weights[taker])
                    worth = _line(objective, tables, effort, point, worth, i, j, ratio, side)
    return worth


@kernel(error_model="numpy", _nrt=False)
def _line(
    objective: Objective, tables: Tables, effort: Effort, point: _Point, worth: float, i: int,
    j: int, ratio: float, hint: float,
) -> float:  # fmt: skip
    """Pattern search on variable i, with j changing by `ratio` times as much. It first tries the
    default, where a fee may vanish, and a `hint`. An infinite hint is the only side to search."""
    shape, x, own, other = objective.shape, point.slots, point.slots[i], point.slots[j]
    low, high = interval(shape, point.region, x, point.slacks, i, j, ratio)
    default, is_whole = objective.defaults[i] - own, shape.is_whole[i]
    low = 0.0 if hint == math.inf else max(low, min(default - effort.reaches[i], 0.0))
    high = 0.0 if hint == -math.inf else min(high, max(default + effort.reaches[i], 0.0))
    if not high > low:
        return worth
    step = 1.0 if is_whole else min(effort.steps[i], (high - low) / 2)
    finest, probes = 1.0 if is_whole else effort.precision * step, 0 if ratio else 2
    step = step if math.isfinite(hint) else finest  # it is likely to be at its best already
    probes = int(high - low) + 1 if objective.is_enum[i] else probes
    best, tried, worse, side, failures, grows = 0.0, 0.0, math.nan, 1.0, 0, True
    for trial in range(probes + (0 if objective.is_enum[i] else _MOST_TRIALS)):
        if trial < probes:
            change = low + trial if objective.is_enum[i] else (default, hint - own)[trial]
        else:
            change = best + side * step
        change = min(max(change, low), high) if change == change else best
        found = -math.inf
        if change != best and change != worse and (change != 0 or best == 0):
            _move(objective, tables, point, i, own + change)
            if ratio:
                _move(objective, tables, point, j, other + ratio * change)
            found, tried = _worth(objective, tables, point), change
        if found > worth + _LEAST_GAIN * point.unit:
            worth, worse, best, failures = found, best, change, 0
            step *= 2 if grows and trial >= probes else 1
        elif trial < probes:
            worse = change if change != best else worse
        elif failures == 0:
            side, failures = -side, 1
        elif step / 2 < finest:
            break
        else:
            step, failures, grows = step / 2, 0, False
    if tried != best:
        _move(objective, tables, point, i, own + best)
        if ratio:
            _move(objective, tables, point, j, other + ratio * best)
    return worth


@kernel(error_model="numpy", _nrt=False)
def _begin(objective: Objective, tables: Tables, point: _Point, time: float) -> None:
    update(objective.code, point.slots, len(objective.defaults))
    for unit in range(WIDTH):
        point.first[unit] = 0
    for index in range(len(point.seen)):
        for unit in range(WIDTH):
            point.parts[index, unit] = 0
        is_time = index == len(point.seen) - 1
        _see(tables, point, index, time if is_time else point.slots[objective.code.outputs[index]])


@kernel(error_model="numpy", _nrt=False, forceinline=True)
def _move(objective: Objective, tables: Tables, point: _Point, i: int, value: float) -> None:
    shift(objective.shape, point.region, point.slots, point.slacks, i, value)
    update(objective.code, point.slots, i)
    for place in range(objective.first_inputs[i], objective.first_inputs[i + 1]):
        index = objective.inputs[place]
        x = point.slots[objective.code.outputs[index]]
        if x != point.seen[index]:
            _see(tables, point, index, x)


@kernel(_nrt=False, forceinline=True)
def _see(tables: Tables, point: _Point, index: int, x: float) -> None:
    left, share = segment(tables.knots, index, x)
    point.seen[index] = x
    replace_part(tables.first, left, share, point.parts, index, point.first)  # type: ignore


@kernel(_nrt=False, forceinline=True)
def _worth(objective: Objective, tables: Tables, point: _Point) -> float:
    outputs = objective.code.outputs
    reward, is_legal = point.slots[outputs[-2]], point.slots[outputs[-1]]
    if not (is_legal and abs(reward) < math.inf):
        return -math.inf
    second_layer(point.first, tables.second, tables.second_bias, point.hidden)  # type: ignore
    return reward + point.unit * output(tables, point.first, point.hidden, 0)
