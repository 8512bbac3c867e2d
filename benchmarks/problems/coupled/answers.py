"""The optima of five of these cases, by dynamic programming that uses none of our code.

python benchmarks/problems/coupled/answers.py
"""

import functools
import itertools
import math

import numpy as np
from scipy.ndimage import maximum_filter
from scipy.stats import binom, norm, poisson


def fare_classes() -> float:
    """The best price is a kind's mean, plus the worth of the unit that it would take."""
    shares, means = np.array([[0.35, 0.25, 0.2, 0.13, 0.07], [10, 18, 30, 45, 80]])
    values = np.zeros(26)
    for _ in range(150):
        values[1:] += np.exp(-1 - np.diff(values)[:, None] / means) @ (shares * means)
    return values[-1]


def shared_crew() -> float:
    """The machines are alike, so a state is their sorted wears, and the worst are renewed."""

    @functools.cache
    def successors(wears: tuple[int, ...]) -> list[tuple[float, tuple[int, ...]]]:
        counts = np.bincount(wears, minlength=5)
        chances = [binom.pmf(range(count + 1), count, 0.15) for count in counts[:4]]
        found = []
        for moved in itertools.product(*(range(count + 1) for count in counts[:4])):
            after = counts - (*moved, 0) + (0, *moved)
            chance = math.prod(own[number] for own, number in zip(chances, moved, strict=True))
            found.append((chance, tuple(np.repeat(range(5), after).tolist())))
        return found

    states = list(itertools.combinations_with_replacement(range(5), 12))
    values = dict.fromkeys(states, 0.0)
    for _ in range(50):
        after = {
            own: sum(chance * values[state] for chance, state in successors(own))
            - sum(0.5 * wear**2 + 12 * (wear == 4) for wear in own)
            for own in states
        }
        values = {
            own: max(after[(0,) * n + own[: 12 - n]] - 30 * (n > 0) - 5 * n for n in range(6))
            for own in states
        }
    return values[states[0]]


def ramping(step: float = 0.5) -> float:
    """On a grid of both outputs and the calm."""
    coal, gas, calm = np.arange(0, 60.1, step), np.arange(0, 40.1, step), np.arange(-24, 24.1, step)
    moves = norm.pdf(calm, 0.8 * calm[:, None], 3)
    moves /= moves.sum(axis=1, keepdims=True)
    coal, gas = coal[:, None, None], gas[:, None]
    window, values = (round(4 / step) + 1, round(12 / step) + 1, 1), 0 * (coal + gas + calm)
    for hour in reversed(range(48)):
        short = 50 + 22 * math.sin(0.2618 * hour) + calm - coal - gas
        rewards = -2 * coal - 6 * gas - np.maximum(30 * short, -4 * short)
        values = maximum_filter((rewards + values) @ moves.T, window, mode="nearest")
    return values[round(45 / step), round(5 / step), len(calm) // 2]


def _expected(values: np.ndarray, moves: list[np.ndarray]) -> np.ndarray:
    """Each axis moves on its own, by a (from, to) matrix."""
    for own in moves:
        values = np.tensordot(values, own, (0, 1))
    return values


def tanker_route() -> float:
    places, uses = np.array([[0, 0], [2, 1], [6, 0], [7, 4], [1, 6]]), (2.5, 1, 2, 0.7, 1.5)
    roads, fuel = np.abs(places[:, None] - places).sum(axis=2), np.arange(14)
    moves = [poisson.pmf(fuel[:, None] - fuel, use) for use in uses]
    for own in moves:
        own[:, 0] += 1 - own.sum(axis=1)
    lost = sum(np.ix_(*(use - fuel + own @ fuel for use, own in zip(uses, moves, strict=True))))
    values = np.zeros((5, *lost.shape))
    for _ in range(40):
        filled = [(_expected(values[f], moves) - 5 * lost).take([13], f) for f in range(5)]
        options = ([own - road for own, road in zip(filled, row, strict=True)] for row in roads)
        values = np.array([functools.reduce(np.maximum, own) for own in options])
    return values[0, 8, 8, 8, 8, 8]


def ride_matching() -> float:
    """The best matching is found one pair of zones at a time."""
    worths, queue = np.array([[20, 12, 6], [3, 9, 5], [1, 4, 7]]), np.arange(8)
    moves = []
    for stays, rate in zip([0.6] * 3 + [0.9] * 3, (0.8, 1.6, 0.7, 0.6, 0.9, 1.2), strict=True):
        own = binom.pmf(queue, queue[:, None], stays) @ poisson.pmf(queue - queue[:, None], rate)
        own[:, -1] += 1 - own.sum(axis=1)
        moves.append(own)
    values = np.zeros([8] * 6)
    for _ in range(40):
        values = _expected(values, moves)
        for rider, driver in np.ndindex(3, 3):
            view = np.moveaxis(values, (rider, 3 + driver), (0, 1))
            for count in queue[1:]:
                matched = view[count - 1, :-1] + worths[rider, driver]
                view[count, 1:] = np.maximum(view[count, 1:], matched)
    return values.flat[0]


if __name__ == "__main__":
    for answer in (fare_classes, shared_crew, ramping, tanker_route, ride_matching):
        print(f"{answer.__name__},{answer():.6g}")
