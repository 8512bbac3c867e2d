"""A perceptron whose first layer is a linear spline in each input (Gorishniy et al. 2022).

Kinks at a stock of 0, and inputs whose scale changes as the policy improves, then cost no hidden
units. Changing one input changes the first layer by one row of a table, so an argmax can update it
in place. The first layer's last channel goes straight to the output, as an additive model.

Decisions rest on the slopes of the values, so the activation is one with a curved part (hardswish):
the slopes of a rectified network are step functions.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from ippc_ospi.kernels import kernel
from ippc_ospi.policies.values.layers import SECOND_WIDTH, WIDTH, dot, replace_part, second_layer
from ippc_ospi.simulator.compiler.kernel import aligned_zeros

_BEYOND = 6  # lengths of an outer segment


class Knots(NamedTuple):
    """The knots of all inputs in one array, and where each input's begin."""

    starts: np.ndarray  # (inputs + 1,) where each input's begin
    places: np.ndarray  # ascending for each input; beyond them, a spline goes on straight


class Tables(NamedTuple):
    """The weights as the kernels read them."""

    knots: Knots
    first: np.ndarray  # (knots, WIDTH) each input's part of the first layer there
    second: np.ndarray  # (WIDTH, SECOND_WIDTH)
    second_bias: np.ndarray
    last: np.ndarray  # (outputs, SECOND_WIDTH + 1) with the additive channel's weight
    last_bias: np.ndarray

    def fits(self, inputs: int, outputs: int) -> bool:
        """The kernels check no index, so a file's tables must be checked."""
        starts, count = self.knots.starts, len(self.knots.places)
        has_knots = len(starts) == inputs + 1 and (starts[0], starts[-1]) == (0, count)
        shapes = (count, WIDTH), (WIDTH, SECOND_WIDTH), (SECOND_WIDTH,), (outputs, SECOND_WIDTH + 1)
        has_shapes = [array.shape for array in self[1:]] == [*shapes, (outputs,)]
        return has_knots and has_shapes and bool((np.diff(starts) >= 2).all())


class SplineNetwork(nn.Module):
    """It is trained on a ramp for each segment, so that what is learned at one knot carries on."""

    def __init__(self, knots: Knots, outputs: int) -> None:
        super().__init__()
        self.knots, counts = knots, np.diff(knots.starts) - 1
        self.first = nn.Linear(int(counts.sum()), WIDTH)
        self.second = nn.Linear(WIDTH, SECOND_WIDTH)
        self.last = nn.Linear(SECOND_WIDTH + 1, outputs)
        with torch.no_grad():  # every spline begins as a straight line
            slopes = torch.randn(WIDTH, len(counts)) * 2 / len(counts) ** 0.5 / torch.tensor(counts)
            self.first.weight.copy_(slopes.repeat_interleave(torch.tensor(counts), dim=1))
            self.first.bias.uniform_(-0.5, 0.5)
            self.first.weight[-1], self.last.weight[:], self.last.bias[:] = 0, 0, 0
            self.last.weight[:, -1] = 1

    def forward(self, ramps: torch.Tensor) -> torch.Tensor:
        hidden = self.first(ramps)
        second = functional.hardswish(self.second(functional.hardswish(hidden)))
        return self.last(torch.cat([second, hidden[:, -1:]], dim=1))

    def ramps(self, inputs: np.ndarray) -> torch.Tensor:
        """From (batch, inputs), what `forward` takes."""
        return torch.from_numpy(_ramps(self.knots, np.ascontiguousarray(inputs)))

    def tables(self) -> Tables:
        weight, bias, second, *others = (own.detach().numpy().copy() for own in self.parameters())
        first = _at_places(self.knots, self.knots, np.ascontiguousarray(weight.T))
        first[: self.knots.starts[1]] += bias
        return Tables(self.knots, _aligned(first), _aligned(second.T), *others)

    @classmethod
    @torch.no_grad()
    def of(cls, tables: Tables) -> "SplineNetwork":
        """The inverse of `tables`."""
        network = cls(tables.knots, len(tables.last_bias))
        network.first.bias.zero_()
        network._set_splines(tables.knots, tables.first)
        _, _, *others = network.parameters()
        for own, array in zip(others, (tables.second.T, *tables[3:]), strict=True):
            own.copy_(torch.tensor(array))
        return network

    @torch.no_grad()
    def move_knots(self, knots: Knots) -> None:
        """To as many others, where the function keeps its values."""
        weight = np.ascontiguousarray(self.first.weight.numpy().T)
        self._set_splines(knots, _at_places(self.knots, knots, weight))

    def _set_splines(self, knots: Knots, at_knots: np.ndarray) -> None:
        values, starts = torch.tensor(at_knots), knots.starts
        is_segment = torch.ones(len(values) - 1, dtype=torch.bool)
        is_segment[starts[1:-1] - 1] = False
        self.first.weight.copy_(values.diff(dim=0)[is_segment].T)
        self.first.bias.add_((values[starts[:-1]] + values[starts[1:] - 1]).sum(dim=0) / 2)
        self.knots = knots


def _aligned(array: np.ndarray) -> np.ndarray:
    result = aligned_zeros(array.shape, np.float32)
    result[:] = array
    return result


@kernel(_nrt=False, forceinline=True, error_model="numpy")
def segment(knots: Knots, index: int, x: float) -> tuple[int, np.float32]:
    """The knot on its left, and how far it is towards the next."""
    left, last = knots.starts[index], knots.starts[index + 1] - 2
    for knot in range(left + 1, last + 1):
        left += knots.places[knot] <= x
    share = (x - knots.places[left]) / (knots.places[left + 1] - knots.places[left])
    return left, np.float32(min(max(share, -_BEYOND), 1 + _BEYOND) if share == share else 0.0)


@kernel(_nrt=False, forceinline=True)
def output(tables: Tables, first: np.ndarray, second: np.ndarray, index: int) -> np.float32:
    total = tables.last_bias[index] + tables.last[index, SECOND_WIDTH] * first[WIDTH - 1]
    return total + dot(tables.last[index], second)  # type: ignore[call-arg]


@kernel()
def evaluated(tables: Tables, inputs: np.ndarray) -> np.ndarray:
    """(batch, outputs) from (batch, inputs)."""
    result = np.empty((len(inputs), len(tables.last_bias)), np.float32)
    first, hidden = np.empty(WIDTH, np.float32), np.empty(WIDTH, np.float32)
    for row in range(len(inputs)):
        first[:] = 0
        for index in range(inputs.shape[1]):
            left, share = segment(tables.knots, index, inputs[row, index])
            hidden[:] = 0
            replace_part(tables.first, left, share, hidden, 0, first)  # type: ignore[call-arg]
        second_layer(first, tables.second, tables.second_bias, hidden)  # type: ignore[call-arg]
        for index in range(result.shape[1]):
            result[row, index] = output(tables, first, hidden, index)
    return result


@kernel()
def _ramps(knots: Knots, inputs: np.ndarray) -> np.ndarray:
    """Each rises from -1/2 to 1/2 over its segment."""
    result = np.empty((len(inputs), len(knots.places) - inputs.shape[1]), np.float32)
    for row in range(len(inputs)):
        for index in range(inputs.shape[1]):
            left, share = segment(knots, index, inputs[row, index])
            for knot in range(knots.starts[index], knots.starts[index + 1] - 1):
                result[row, knot - index] = 0.5 if knot < left else -0.5
            result[row, left - index] += share
    return result


@kernel()
def _at_places(knots: Knots, wanted: Knots, weight: np.ndarray) -> np.ndarray:
    """(wanted knots, WIDTH) the splines whose ramps have that (ramps, WIDTH) weight."""
    result = np.zeros((len(wanted.places), WIDTH), np.float32)
    for index in range(len(knots.starts) - 1):
        for place in range(wanted.starts[index], wanted.starts[index + 1]):
            left, share = segment(knots, index, wanted.places[place])
            for knot in range(knots.starts[index], knots.starts[index + 1] - 1):
                ramp = 0.5 if knot < left else share - 0.5 if knot == left else -0.5
                for i in range(WIDTH):
                    result[place, i] += ramp * weight[knot - index, i]
    return result
