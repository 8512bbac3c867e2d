"""Actions near the best one, which show the values what it has to be told apart from."""

from typing import NamedTuple

import numpy as np

from ippc_ospi.kernels import kernel
from ippc_ospi.policies.values.argmax import Effort
from ippc_ospi.policies.values.greedy import Choice, GreedyPolicy
from ippc_ospi.simulator.actions.projection import Shape, region_of, repair, settle

# Most departures change one fluent. These begin from the other local optimum, or change many.
_OTHER_SHARE = 0.3
_SCALED_SHARE, _SCALING = 0.6, 0.35  # of those do more or less of everything, log-normally
_BROAD_SHARE = 0.3  # of those change each fluent that is not at its default
_TRIES = 4  # to find one that differs


class Exploration(NamedTuple):
    """How often, and how far, one round of a pair leaves the policy."""

    parting: float  # the chance in a step that twins who still differ begin again from one state
    straying: float  # the chance that this is the state of the one who had departed
    randomness: float  # the share of departures that are drawn from all actions
    spread: float  # of the others, in typical changes


def departures(
    policy: GreedyPolicy, choice: Choice, states: np.ndarray, exploration: Exploration,
    rng: np.random.Generator,
) -> np.ndarray:  # fmt: skip
    """(states, variables) for those states of the `choice`."""
    objective = policy.decisions.objective
    terms = objective.shape, objective.defaults, objective.is_enum, policy.effort
    return _departures(*terms, choice, states, exploration, int(rng.integers(2**32)))


@kernel()
def _departures(
    shape: Shape, defaults: np.ndarray, is_enum: np.ndarray, effort: Effort, choice: Choice,
    states: np.ndarray, exploration: Exploration, seed: int,
) -> np.ndarray:  # fmt: skip
    np.random.seed(seed)  # Numba's own generator
    size, slacks = len(defaults), np.empty(len(shape.is_equality))
    points = np.empty((len(states), size))
    for place, state in enumerate(states):
        region, best, point = region_of(choice.regions, state), choice.best[state], points[place]
        for _ in range(_TRIES):
            kind, kept, differs = np.random.random(), np.random.randint(size), False
            is_random, is_other = kind < exploration.randomness, kind > 1 - _OTHER_SHARE
            is_broad = np.random.random() < _BROAD_SHARE
            is_scaled = is_other and np.random.random() < _SCALED_SHARE
            factor = np.exp(_SCALING * np.random.normal()) if is_scaled else 1.0
            keeps_best = not is_other or (is_scaled and (best != defaults).any())
            start = best if keeps_best else choice.other[state]
            for i in range(size):
                scaled = defaults[i] + factor * (start[i] - defaults[i])
                point[i] = start[i] if is_enum[i] else scaled
                low = min(max(region.lower[i], defaults[i] - effort.reaches[i]), point[i])
                high = max(min(region.upper[i], defaults[i] + effort.reaches[i]), point[i])
                is_changed = is_broad and point[i] != defaults[i] if is_other else i == kept
                if is_random or (is_changed and is_enum[i]):
                    point[i] = low + (high - low + shape.is_whole[i]) * np.random.random()
                    point[i] = np.floor(point[i]) if shape.is_whole[i] else point[i]
                elif is_changed:
                    change = exploration.spread * effort.steps[i] * np.random.exponential()
                    change = np.ceil(change) if shape.is_whole[i] else change
                    falls = point[i] >= high or (point[i] > low and np.random.random() < 0.5)
                    point[i] = min(max(point[i] + (-change if falls else change), low), high)
            repair(shape, region, point, slacks, kept)
            settle(shape, region, point)
            for i in range(size):
                differs |= point[i] != best[i]
            if differs:
                break
    return points
