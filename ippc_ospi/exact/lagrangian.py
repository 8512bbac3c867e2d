"""The Lagrangian relaxation of a weakly coupled MDP (Hawkins 2003; Adelman and Mersereau 2008).

Each budget has a price in each step, and the components are solved apart at those prices. Their
values, plus what the budgets are worth, bound the optimum from above for any prices at all.

The dual that finds the lowest bound is a linear programme with a variable for each state and step.
Smoothing it with soft maxima leaves only the prices, for L-BFGS, and can be stopped at any time.
"""

import contextlib
import math

import numpy as np
from scipy.optimize import minimize

from ippc_ospi.deadline import Deadline, OutOfTime
from ippc_ospi.exact.table import Table
from ippc_ospi.kernels import kernel

_TEMPERATURES = (
    1e-1,
    1e-2,
    1e-3,
    1e-4,
)  # in typical rewards
_HIGHEST = 1e6  # in typical rewards a typical use; the dual has no minimum if a budget cannot hold
_MOST_EVALUATIONS = 200  # at each temperature
_SECONDS_A_STEP, _SECONDS_AN_ENTRY, _SECONDS_A_PAIR = 4e-5, 2e-9, 2e-8


def lowest_prices(
    table: Table, initial: np.ndarray, limits: np.ndarray, horizon: int, discount: float,
    seconds: float, deadline: Deadline,
) -> np.ndarray:  # fmt: skip
    """(steps, budgets) for 1, 2, ... steps to go, as `limits` is. `initial` has each component's
    first state."""
    entries, pairs = sum(stage.nnz for stage in table.stages), len(table.rewards)
    each = horizon * (_SECONDS_A_STEP + _SECONDS_AN_ENTRY * entries + _SECONDS_A_PAIR * pairs)
    evaluations = int(min(seconds / each / len(_TEMPERATURES), _MOST_EVALUATIONS))
    reward = float(table.rewards.std()) or 1.0
    weights = discount ** np.arange(horizon)[::-1, None]  # of each step, seen from the first
    # In these units the dual is about as steep in every direction.
    units = reward / np.fmax(table.usage.std(axis=1), 1e-9) / np.sqrt(weights.clip(min=1e-6))
    latest = np.zeros(units.size)

    def dual(scaled: np.ndarray, temperature: float) -> tuple[float, np.ndarray]:
        deadline.enforce()
        prices = units * scaled.reshape(units.shape)
        values, used = _soft_plan(table, initial, prices, discount, temperature)
        bound = values[initial].sum() + (weights * prices * limits).sum()
        return bound / reward, (units * weights * (limits - used)).ravel() / reward

    def keep(scaled: np.ndarray) -> None:
        latest[:] = scaled

    options = {"maxfun": evaluations, "maxcor": 30, "ftol": 1e-10}
    with contextlib.suppress(OutOfTime):
        for temperature in _TEMPERATURES if evaluations else ():
            minimize(
                dual, latest.copy(), args=(temperature * reward,), jac=True, method="L-BFGS-B",
                bounds=[(0, _HIGHEST)] * len(latest), callback=keep, options=options,
            )  # fmt: skip
    return units * latest.reshape(units.shape)


def _soft_plan(
    table: Table, initial: np.ndarray, prices: np.ndarray, discount: float, temperature: float
) -> tuple[np.ndarray, np.ndarray]:
    """The softmax policy's values for a whole round, and (steps, budgets) what it uses."""
    values, policies = np.zeros(len(table.horizons)), []
    for price in prices:
        net = table.rewards + discount * table.expected(values) - price @ table.usage
        values, shares = soft_maxima(table.starts, net, temperature)
        policies.append(shares)
    used, presence = np.empty_like(prices), np.bincount(initial, minlength=len(values))
    for step in reversed(range(len(prices))):
        visits = presence[table.pair_states] * policies[step]
        used[step], presence = table.usage @ visits, table.arrivals(visits)
    return values, used


@kernel(error_model="numpy")
def soft_maxima(
    starts: np.ndarray, values: np.ndarray, temperature: float
) -> tuple[np.ndarray, np.ndarray]:
    """The log-sum-exp of each run of values, and each value's share of the softmax."""
    highest, shares = np.zeros(len(starts) - 1), np.zeros(len(values))
    for run in range(len(highest)):
        top, total = -np.inf, 0.0
        for i in range(starts[run], starts[run + 1]):
            top = max(top, values[i])
        for i in range(starts[run], starts[run + 1]):
            if values[i] >= top - 30 * temperature:
                shares[i] = math.exp((values[i] - top) / temperature)
                total += shares[i]
        for i in range(starts[run], starts[run + 1]):
            shares[i] /= total
        highest[run] = top + temperature * math.log(total) if total else 0.0
    return highest, shares
