"""The reference values of these problems, worked out without the planner."""

import re
from pathlib import Path

import numpy as np
from scipy import optimize, stats


def _facts(case: str, name: str) -> np.ndarray:
    text = (Path(__file__).parent / case / "instance.rddl").read_text()
    return np.array(re.findall(rf"\b{name}\(\w+\) = ([\d.]+)", text), float)


def trading() -> float:
    """The Riccati recursion, on the positions and the forecasts. The limits on trades are left
    out, since the optimal ones are far smaller."""
    one, zero = np.eye(4), np.zeros((4, 4))
    held = np.hstack([one, zero, one])  # from the state and the trades
    forecasts, trades = np.hstack([zero, one, zero]), np.hstack([zero, zero, one])
    gain = held.T @ forecasts
    reward = (gain + gain.T) / 2 - held.T @ (0.1 * one + 0.2) @ held - 0.5 * trades.T @ trades
    step = np.vstack([held, _facts("trading", "MEMORY")[:, None] * forecasts])
    total, value = 0.0, np.zeros((8, 8))
    for _ in range(40):
        total += 0.25 * np.trace(value[4:, 4:])
        q = reward + step.T @ value @ step
        value = q[:8, :8] - q[:8, 8:] @ np.linalg.solve(q[8:, 8:], q[8:, :8])
    return total


def horse_race() -> float:
    """Kelly's stakes for each tip. The first tip is a half."""

    def growth(tip: float) -> float:
        chances, odds = np.array([0.7 * tip, 0.7 - 0.7 * tip, 0.2, 0.1]), np.array([3, 3, 4, 8])
        return -optimize.minimize(
            lambda stakes: -chances @ np.log(np.fmax(1 - stakes.sum() + odds * stakes, 1e-9)),
            np.full(4, 0.1),
            bounds=[(0, 0.9)] * 4,
            constraints=optimize.LinearConstraint(np.ones(4), ub=0.9),
            tol=1e-12,
        ).fun

    return growth(0.5) + 19 * float(np.mean([growth(tip) for tip in np.arange(0.5, 1000) / 1000]))


def change_point() -> float:
    """Shiryaev's rule, by backward induction on the chance that the process has shifted."""
    chances, readings = np.linspace(0, 1, 4001), np.linspace(-7, 8, 1501)[:, None]
    prior = chances + 0.05 * (1 - chances)
    shifted = prior * stats.norm.pdf(readings - 1) * 0.01
    evidence = shifted + (1 - prior) * stats.norm.pdf(readings) * 0.01
    value = np.zeros_like(chances)
    for _ in range(60):
        later = (evidence * np.interp(shifted / evidence, chances, value)).sum(axis=0)
        value = np.maximum(-30 * (1 - chances), later - chances)
    return value[0]


def assignment() -> float:
    """The thresholds of Derman, Lieberman and Ross (1972). The first job is worth a half."""
    worths = np.empty(0)  # that each worker can expect, from the least skilled on
    for _ in range(11):
        low, high = np.append(0, worths), np.append(worths, 1)
        worths = low * low + (high**2 - low**2) / 2 + high * (1 - high)
    return np.sort(np.append(worths, 0.5)) @ np.sort(_facts("assignment", "SKILL"))


def pandora() -> float:
    """Weitzman's rule earns the mean of the best prize, with each capped at its box's index."""
    most, fees = _facts("pandora", "MOST"), _facts("pandora", "FEE")
    indices, levels = most - np.sqrt(2 * most * fees), np.arange(0.5, 120_000)[:, None] / 1000
    return (1 - np.where(levels < indices, levels / most, 1).prod(axis=1)).sum() / 1000


def checkouts() -> float:
    """Joining the shortest queue, in 400,000 rounds."""
    rng, queues, total = np.random.default_rng(0), np.zeros((400_000, 8), np.int16), 0.0
    for _ in range(80):
        total -= queues.sum() / len(queues)
        queues[np.arange(len(queues)), queues.argmin(axis=1)] += 1
        queues = np.maximum(queues - (rng.random(queues.shape, np.float32) < 0.14), 0)
    return total


def serial_chain() -> float:
    """Echelon base stocks (Clark and Scarf 1960), by local search and then on fresh rounds. Nothing
    is moved once it could no longer reach the shop in time."""

    def earned(levels: np.ndarray, demands: np.ndarray) -> float:
        (plant, depot, shop), total = np.array([[10], [10], [15]]), 0.0
        for left, demand in zip(range(49, -1, -1), demands, strict=True):
            total -= np.mean(0.5 * plant + depot + 2 * shop.clip(0) + 19 * (-shop).clip(0))
            make = np.clip(levels[0] - plant - depot - shop, 0, 60) * (left > 2)
            haul = np.clip(levels[1] - depot - shop, 0, plant) * (left > 1)
            deliver = np.clip(levels[2] - shop, 0, depot)
            plant, depot = plant + make - haul, depot + haul - deliver
            shop = shop + deliver - demand
        return total

    rng, best = np.random.default_rng(0), np.array([38, 27, 15])
    demands, changes = rng.poisson(10, (50, 10_000)), np.vstack([np.eye(3), -np.eye(3)])
    while True:
        found = max([best, *(best + changes)], key=lambda levels: earned(levels, demands))
        if found is best:
            return earned(best, rng.poisson(10, (50, 200_000)))
        best = found


def tour() -> float:
    """The algorithm of Held and Karp, for a path from the first town."""
    places = np.column_stack([_facts("tour", "X"), _facts("tour", "Y")])
    distances = np.abs(places[:, None] - places).sum(axis=2)
    sets, lengths = np.arange(2**17), np.full((2**17, 17), np.inf)
    lengths[2 ** np.arange(17), np.arange(17)] = distances[0, 1:]
    for size in range(2, 18):
        for last in range(17):
            own = sets[(np.bitwise_count(sets) == size) & (sets >> last & 1 > 0)]
            lengths[own, last] = (lengths[own - 2**last] + distances[1:, last + 1]).min(axis=1)
    return -lengths[-1].min()


if __name__ == "__main__":
    for answer in (
        trading, horse_race, change_point, assignment, pandora, checkouts, serial_chain, tour
    ):  # fmt: skip
        print(answer.__name__, answer())
