"""Fit a spline network to data whose range moves as the policy improves."""

import copy
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from ippc_ospi.policies.values.splines import Knots, SplineNetwork, Tables
from ippc_ospi.simulator.analysis.post_decision import FEW_VALUES
from ippc_ospi.simulator.compiler.operations import Range

_TIME_KNOTS = 25  # evenly spaced, where the problem changes with time
_TAIL = 0.005  # of the data lie beyond each outer knot
_MOST_OUTSIDE = 0.1
_QUANTILE_SAMPLE = 4096


def time_knots(horizon: int, is_stationary: bool) -> np.ndarray:
    """In steps to go, and closer together near the end of a round."""
    near = np.geomspace(1, horizon + 1, math.ceil(1.5 * math.log2(horizon + 1)) + 1)
    even = np.linspace(1, horizon + 1, 2 if is_stationary else _TIME_KNOTS)
    return np.unique(np.rint(np.append(near, even)))


class SplineFitting:
    """Trains a spline network by Adam, and keeps a running average of its weights."""

    def __init__(
        self, ranges: Sequence[Range], times: np.ndarray, outputs: int, segments: int,
        rng: np.random.Generator,
    ) -> None:  # fmt: skip
        """The inputs have those `ranges`, and the time follows them. One with few values has a
        knot at each, which is as good as a one-hot code."""
        is_few = [own.integral and own.high - own.low < FEW_VALUES for own in ranges]
        places = [
            np.arange(own.low, max(own.high, own.low + 1) + 1) if few else np.arange(segments + 1.0)
            for own, few in zip(ranges, is_few, strict=True)
        ]
        knots = Knots(
            np.cumsum([0, *map(len, places), len(times)]), np.concatenate([*places, times])
        )
        self._rng, self.loss = rng, math.nan
        self._begin(SplineNetwork(knots, outputs))
        self._moving, self._segments = np.flatnonzero(np.logical_not(is_few)), segments
        self._is_whole = np.array([own.integral for own in ranges], np.bool_)[self._moving]
        self._next_move = 0

    def _begin(self, network: SplineNetwork) -> None:
        self._network, self._average = network, copy.deepcopy(network)
        self._optimiser = torch.optim.Adam(network.parameters(), betas=(0.9, 0.99), fused=True)

    def fits(self, tables: Tables) -> bool:
        return np.array_equal(tables.knots.starts, self._network.knots.starts)

    def resume(self, tables: Tables) -> None:
        """From tables that it `fits`."""
        self._begin(SplineNetwork.of(tables))
        self._next_move = 1

    def export(self) -> list[np.ndarray]:
        vectors = (parameters_to_vector(own.parameters()) for own in (self._network, self._average))
        return [self._network.knots.places, *(vector.detach().numpy() for vector in vectors)]

    @torch.no_grad()
    def load(self, places: np.ndarray, *vectors: np.ndarray) -> None:
        for network, vector in zip((self._network, self._average), vectors, strict=True):
            network.knots = network.knots._replace(places=places)
            vector_to_parameters(torch.tensor(vector, dtype=torch.float32), network.parameters())

    def move_knots(self, knots: Knots) -> None:
        for network in (self._network, self._average):
            network.move_knots(knots)

    def __call__(self, inputs: np.ndarray) -> torch.Tensor:
        return self._network(self._network.ramps(inputs))

    def tables(self) -> Tables:
        """Of a running average of the weights, without the jitter of single steps."""
        return self._average.tables()

    def run(
        self, rows: np.ndarray, batch: int, loss: Callable[[np.ndarray], torch.Tensor], rate: float,
        averaging: float,
    ) -> None:  # fmt: skip
        """One pass over the `rows` of some data, in random order."""
        self._optimiser.param_groups[0]["lr"] = rate
        averages = list[torch.Tensor](self._average.parameters())
        weights = list[torch.Tensor](self._network.parameters())
        for own in np.array_split(self._rng.permutation(rows), max(len(rows) // batch, 1)):
            self._optimiser.zero_grad()
            if (found := loss(own)).isfinite():
                found.backward()
                self._optimiser.step()
                with torch.no_grad():
                    torch._foreach_lerp_(averages, weights, averaging)
        self.loss = found.item()

    @torch.no_grad()
    def set_outputs(self, outputs: np.ndarray) -> None:
        """Of a blank network."""
        for network in (self._network, self._average):
            network.last.bias.copy_(torch.from_numpy(outputs))

    @torch.no_grad()
    def scale_outputs(self, factors: np.ndarray) -> None:
        """For a change of their units."""
        own = torch.from_numpy(factors).float()
        for network in (self._network, self._average):
            network.last.weight.mul_(own[:, None])
            network.last.bias.mul_(own)

    def follow(self, inputs: np.ndarray, update: int) -> None:
        """Move the knots to the quantiles of these inputs, ever more seldom unless they stray."""
        old = self._network.knots
        ends = old.places[old.starts[self._moving]], old.places[old.starts[self._moving + 1] - 1]
        own = inputs[:: max(len(inputs) // 256, 1), self._moving]
        outside = ((own < ends[0]) | (own > ends[1])).mean(axis=0)
        if not len(self._moving) or (update < self._next_move and outside.max() < _MOST_OUTSIDE):
            return
        sample = inputs[self._rng.integers(len(inputs), size=_QUANTILE_SAMPLE)][:, self._moving]
        ranks = np.arange(self._segments + 1)
        levels = np.linspace(_TAIL, 1 - _TAIL, len(ranks))
        quantiles = np.quantile(np.nan_to_num(sample), levels, axis=0).T
        # Equal quantiles are pushed apart, by a share of an even spacing.
        spans = quantiles[:, -1] - quantiles[:, 0]
        gaps = np.where(
            spans > 0, 0.25 * spans / self._segments, 1e-3 + np.abs(quantiles[:, 0]) / 10
        )
        gaps = np.where(self._is_whole, np.fmax(np.floor(gaps), 1), gaps)[:, None] * ranks
        quantiles = np.where(self._is_whole[:, None], np.rint(quantiles), quantiles)
        knots = Knots(old.starts, old.places.copy())
        wanted = np.maximum.accumulate(quantiles - gaps, axis=1) + gaps
        knots.places[old.starts[self._moving, None] + ranks] = wanted
        if self._next_move:
            self.move_knots(knots)
        else:  # it is blank, so it may as well be stretched
            self._network.knots = self._average.knots = knots
        self._next_move = max(update + 1, int(1.3 * update))
