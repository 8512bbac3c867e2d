"""The optima of five of these cases, by dynamic programming or algebra that uses none of our code.

python benchmarks/problems/textbook/answers.py
"""

import functools
import itertools
import math

import numpy as np
from scipy.stats import binom, poisson


def capped_sum(first: np.ndarray, rate: float, cap: int) -> np.ndarray:
    """The distribution of min(cap, X + Poisson), from that of X."""
    below = np.convolve(first, poisson.pmf(np.arange(cap), rate))[:cap]
    return np.append(below, 1 - below.sum())


def fishery() -> float:
    stock = np.arange(121)
    growth = [capped_sum(binom.pmf(stock, n, 0.85), 0.7 * n * (1 - n / 120), 120) for n in stock]
    catch = stock[:, None] - stock  # by the stock, and by what is left
    profit = np.where(catch > 0, catch * (2 - 20 / (10 + stock[:, None])) - 12, 0)
    values = np.zeros(121)
    for _ in range(40):
        values = np.where(catch >= 0, profit + 0.97 * (growth @ values), -np.inf).max(axis=1)
    return values[30]


def house_sale() -> float:
    value = 0.0  # of a week whose offer has not been seen yet
    for _ in range(29):
        waiting = value - 1.5
        value = waiting + 20 * math.exp((100 - waiting) / 20) if waiting > 100 else 120
    return value - 1.5  # the first offer is 0


def savings() -> float:
    """The value is a multiple of the root of the wealth."""
    growth, multiple = 0.95 * math.exp(0.03 / 2 + 0.01 / 8), 0.0
    for _ in range(30):
        multiple = math.hypot(1, growth * multiple)
    return multiple * math.sqrt(5000)


def inspection() -> float:
    """A belief is the wear that was last known, and the steps since."""
    wearing = 0.75 * np.eye(5) + 0.25 * np.eye(5, k=1)
    wearing[4, 4] = 1

    @functools.cache
    def value(known: int, age: int, left: int) -> float:
        if not left:
            return 0.0
        belief = np.linalg.matrix_power(wearing, age)[known]
        told = sum(p * value(wear, 0, left - 1) for wear, p in enumerate(belief @ wearing))
        future = max(value(known, age + 1, left - 1), told - 1, value(0, 0, left - 1) - 18)
        return belief @ (10 - 0.6 * np.arange(5) ** 2) + future

    return value(0, 0, 40)


def wards() -> float:
    beds = np.arange(13)

    def moves(arrivals: float, success: float, staff: int) -> np.ndarray:
        staying = [binom.pmf(n - beds, min(staff, n), success) for n in beds]
        return np.array([capped_sum(own, arrivals, 12) for own in staying])

    chains = [[moves(*w, s) for s in range(7)] for w in ((1, 0.6), (1.4, 0.8), (0.7, 0.4))]
    costs = beds[:, None, None] ** 2 + 0.5 * beds[:, None] ** 2 + 2 * beds**2
    rosters = [staff for staff in itertools.product(range(7), repeat=3) if sum(staff) <= 6]
    values = np.zeros(costs.shape)
    for _ in range(30):
        futures = [
            np.einsum(
                "ai,bj,ck,ijk->abc", chains[0][a], chains[1][b], chains[2][c], values, optimize=True
            )
            - 0.5 * (a + b + c)
            for a, b, c in rosters
        ]
        values = np.max(futures, axis=0) - costs
    return values[4, 4, 4]


if __name__ == "__main__":
    for answer in (fishery, house_sale, savings, inspection, wards):
        print(f"{answer.__name__},{answer():.7g}")
