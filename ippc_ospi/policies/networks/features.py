"""What a network sees: the state or the belief, forecasts of it a few steps ahead, and the time.

A forecast hands the network the domain's rules ready-made, which it would otherwise spend
most of its training on.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ippc_ospi.kernels import kernel
from ippc_ospi.policies.networks.helpful_atoms import HelpfulAtoms
from ippc_ospi.policies.networks.trends import Trend, choose_trends, trend_nodes
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.compiler.program import Program

TIME_FEATURES = 4  # they come last, and the first is the share of the round still to go
_LOGARITHM = -2  # in place of a value to test for
_SKEWED = 1.0
_CLIP = 8.0
_MAX_FORECAST_FEATURES = 256
_MIN_FORECAST_NEWS = 0.03  # a forecast that changes a feature less often than this is left out
_TREND_SCALING = -1, 0, 2  # as in a recipe
_NO_FORECASTS = np.empty((0, 0), np.uint8)


class Sources(NamedTuple):
    """All that `encode` needs."""

    states: np.ndarray  # (state rows, batch)
    forecasts: np.ndarray  # (forecast features, batch)
    steps_to_go: np.ndarray  # (batch,)
    recipe: np.ndarray  # (state features, 4) the row, the value tested for, the centre, the scale
    times: np.ndarray  # (time features, horizon + 1)


@dataclass(frozen=True)
class Features:
    """The first five have one entry a feature. They are stored with a policy."""

    leads: np.ndarray  # how many steps ahead; 0 is the state itself
    rows: np.ndarray  # of what is visible: the state, or the summary of a belief
    values: np.ndarray  # the enum value that the row is tested for; -1 for itself, -2 for its log
    centres: np.ndarray
    spreads: np.ndarray
    trends: np.ndarray = field(default_factory=lambda: _table(()))  # (further features, 5)
    # Still further ones: places among the `HelpfulAtoms`.
    helpful: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))


def _table(trends: Sequence[Trend]) -> np.ndarray:
    return np.array(trends, np.int64).reshape(-1, len(Trend._fields))


def time_features(horizon: int) -> np.ndarray:
    """(time features, horizon + 1) by the steps to go."""
    t = np.arange(horizon + 1)
    return np.array([t / horizon, t == 1, np.exp(-t / 3), np.exp(-t / 10)], np.float32)


def choose_features(simulator: Simulator, states: np.ndarray, forecasts: int) -> Features:
    """Standardised features that tell states like these apart."""
    layout, first, wanted = simulator.visible, simulator.hidden_rows, simulator.informative_rows
    counts, is_chance = (
        layout.value_counts,
        layout.per_row([f.kind == "chance" for f in layout.fluents]),
    )
    pairs = [(row, v) for row in wanted for v in (range(counts[row]) if counts[row] > 2 else [-1])]
    rows, values = np.array(pairs, np.int64).reshape(-1, 2).T

    def raw(batch: np.ndarray) -> np.ndarray:
        return np.where(values[:, None] < 0, batch[rows], batch[rows] == values[:, None])

    levels, kept = [raw(states[first:])], [np.ones(len(rows), bool)]
    for nodes in simulator.forecasts(forecasts):
        level = raw(Program(simulator.ground.graph, simulator.dtype, nodes)(states)[0])
        known = (levels[0].round(), *levels[1:], 0, 1)  # a chance counts as the likelier value
        is_news = [(level != earlier).mean(axis=1) > _MIN_FORECAST_NEWS for earlier in known]
        levels.append(level)
        kept.append(np.all(is_news, axis=0))
    leads, chosen = (index[: len(rows) + _MAX_FORECAST_FEATURES] for index in np.nonzero(kept))
    samples = np.array(levels)[leads, chosen].astype(np.float64)
    spreads = samples.std(axis=1)
    if first:  # a belief's moments have long tails
        quartiles = np.diff(np.quantile(samples, (0.25, 0.75), axis=1), axis=0)[0]
        spreads = np.where(
            (counts + is_chance)[rows[chosen]],
            spreads,
            np.fmax(np.fmin(quartiles / 2, spreads), spreads / 4),
        )
    spreads = np.where((counts + is_chance)[rows[chosen]], 2 * np.maximum(spreads, 0.25), spreads)
    spreads[~(spreads > 1e-9)] = 1
    trends = _table(choose_trends(simulator, states) if forecasts else ())
    return Features(leads, rows[chosen], values[chosen], samples.mean(axis=1), spreads, trends)


def with_helpful_atoms(simulator: Simulator, features: Features, states: np.ndarray) -> Features:
    """Those that are helpful in any of these states."""
    return replace(features, helpful=np.flatnonzero(HelpfulAtoms(simulator)(states).any(axis=1)))


def with_logarithms(simulator: Simulator, features: Features, states: np.ndarray) -> Features:
    """For the numbers that are positive and skewed in these states, as what grows by random factors
    is. On that scale, what is learned where they are large carries over to where they are small."""
    values, centres, spreads = (
        features.values.copy(),
        features.centres.copy(),
        features.spreads.copy(),
    )
    for place in np.flatnonzero(simulator.visible.value_counts[features.rows] == 0):
        samples = states[simulator.hidden_rows + features.rows[place]]
        if 0 < samples.min() < 0.5 * samples.max() < math.inf:
            logarithms = np.log(samples)
            if _skewness(samples) > max(_SKEWED, 2 * abs(_skewness(logarithms))):
                values[place] = _LOGARITHM
                centres[place], spreads[place] = logarithms.mean(), logarithms.std()
    return replace(features, values=values, centres=centres, spreads=spreads)


def _skewness(samples: np.ndarray) -> float:
    return float((((samples - samples.mean()) / samples.std()) ** 3).mean())


class Encoder:
    """Computes the chosen features of a batch of states."""

    def __init__(self, simulator: Simulator, features: Features) -> None:
        trends = [Trend(*numbers) for numbers in features.trends.tolist()]
        flags = len(trends) + len(features.helpful)
        self.features, self.size = features, len(features.rows) + flags + TIME_FEATURES
        self._helpful = HelpfulAtoms(simulator) if len(features.helpful) else None
        self.cost = self._helpful.cost if self._helpful else 0.0
        present = int((features.leads == 0).sum())  # these come first
        ahead = simulator.forecasts(int(features.leads.max(initial=0)))
        wanted = zip(features.leads[present:], features.rows[present:], strict=True)
        nodes = [ahead[lead - 1][row] for lead, row in wanted] + trend_nodes(simulator, trends)
        self._forecast = Program(simulator.ground.graph, simulator.dtype, nodes) if nodes else None
        counts = simulator.visible.value_counts
        self._state_size, self._numbers = len(counts), np.flatnonzero(counts[features.rows] == 0)
        self.horizon = simulator.problem.horizon
        # The forecasts come out in the order of their features.
        rows = np.append(
            simulator.hidden_rows + features.rows[:present],
            np.arange(len(nodes) + len(features.helpful)),
        )
        scaling = np.column_stack([features.values, features.centres, 1 / features.spreads])
        scaling = np.vstack([scaling, np.tile(_TREND_SCALING, (flags, 1))])
        self._recipe = np.column_stack([rows, scaling]), time_features(self.horizon)

    def sources(self, states: np.ndarray, steps_to_go: np.ndarray) -> Sources:
        states = np.ascontiguousarray(states)
        forecasts = self._forecast(states)[0] if self._forecast else _NO_FORECASTS
        if self._helpful:
            helpful = self._helpful(states)[self.features.helpful]
            forecasts = np.vstack([forecasts.reshape(len(forecasts), states.shape[1]), helpful])
        return Sources(
            states, forecasts, np.ascontiguousarray(steps_to_go, np.int64), *self._recipe
        )

    def __call__(self, states: np.ndarray, steps_to_go: np.ndarray) -> np.ndarray:
        """(features, batch) float32."""
        result = np.empty((self.size, len(steps_to_go)), np.float32)
        encode(self.sources(states, steps_to_go), 0, len(steps_to_go), result)
        return result

    def state_gradients(self, encoded: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """From gradients by the features `encoded` to gradients by the rows of their states."""
        chosen, features = self._numbers, self.features
        result = np.zeros((self._state_size, gradients.shape[1]))
        is_free = np.abs(encoded[chosen]) < _CLIP
        spreads, centres = features.spreads[chosen, None], features.centres[chosen, None]
        by_number, logs = gradients[chosen] / spreads, features.values[chosen] == _LOGARITHM
        by_number[logs] /= np.exp(centres[logs] + spreads[logs] * encoded[chosen[logs]])
        result[features.rows[chosen]] = is_free * by_number
        return result


@kernel(_nrt=False)
def encode(sources: Sources, start: int, count: int, result: np.ndarray) -> None:
    """The features of `count` columns from `start` on."""
    states, forecasts, steps_to_go, recipe, times = sources
    present, horizon = len(recipe) - len(forecasts), times.shape[1] - 1
    _standardise(states, start, count, recipe[:present], result)
    _standardise(forecasts, start, count, recipe[present:], result[present:])
    for row in range(TIME_FEATURES):
        for i in range(count):
            result[len(recipe) + row, i] = times[row, min(steps_to_go[start + i], horizon)]


@kernel(_nrt=False)
def _standardise(
    batch: np.ndarray, start: int, count: int, recipe: np.ndarray, result: np.ndarray
) -> None:
    for feature in range(len(recipe)):
        source, target = batch[int(recipe[feature, 0])][start:], result[feature]
        value, centre, scale = recipe[feature, 1], recipe[feature, 2], recipe[feature, 3]
        if value == _LOGARITHM:
            for i in range(count):
                logarithm = math.log(source[i]) if source[i] > 0 else -math.inf
                target[i] = min(max((logarithm - centre) * scale, -_CLIP), _CLIP)
        elif value < 0 and batch.itemsize > 1:
            for i in range(count):
                standard = np.float32((source[i] - centre) * scale)
                standard = standard if standard > -_CLIP else np.float32(-_CLIP)  # NaN too
                target[i] = standard if standard < _CLIP else np.float32(_CLIP)
        else:
            true = batch.dtype.type(1 if value < 0 else value)
            no, yes = np.float32(-centre * scale), np.float32((1 - centre) * scale)
            for i in range(count):
                target[i] = yes if source[i] == true else no
