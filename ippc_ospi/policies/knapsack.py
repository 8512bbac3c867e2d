"""Share budgets out among components: a greedy rule for the multiple-choice knapsack problem."""

import numpy as np

from ippc_ospi.kernels import kernel

_TOLERANCE = 1e-9


@kernel()
def best_within_budgets(
    states: np.ndarray,  # (components, batch)
    steps: np.ndarray,  # (components, batch) rows of `values`
    starts: np.ndarray,  # (states + 1,) where each state's pairs begin
    values: np.ndarray,  # (steps, pairs)
    usage: np.ndarray,  # (budgets, pairs)
    limits: np.ndarray,  # (budgets,)
) -> np.ndarray:
    """(components, batch) a pair for each, or -1. A hard case may be left over its budgets.

    Every component takes its best action. While a budget is exceeded, the change is made that loses
    least for the excess that it removes. Then whatever gains most and still fits is put back.
    """
    chosen, room = np.full(states.shape, -1), np.empty(len(limits))
    for column in range(states.shape[1]):
        for budget, limit in enumerate(limits):
            room[budget] = limit + _TOLERANCE
        for component in range(len(states)):
            state, own, best = states[component, column], values[steps[component, column]], -1
            for pair in range(starts[state], starts[state + 1]):
                best = pair if best < 0 or own[pair] > own[best] else best
            chosen[component, column] = best
            for budget in range(len(room) * (best >= 0)):
                room[budget] -= usage[budget, best]
        while True:
            excess = _excess(room, usage, 0, 0)
            winner, replacement, best_merit = -1, -1, -np.inf
            for component in range(len(states)):
                state, own = states[component, column], values[steps[component, column]]
                held = chosen[component, column]
                for pair in range(starts[state], starts[state + 1]):
                    gain, left = own[pair] - own[held], _excess(room, usage, held, pair)
                    if left < excess - _TOLERANCE or (left == 0 and (gain > 0 or excess > 0)):
                        merit = gain / (excess - left) if excess > 0 else gain
                        if merit > best_merit:
                            winner, replacement, best_merit = component, pair, merit
            if winner < 0:
                break
            for budget in range(len(room)):
                room[budget] += usage[budget, chosen[winner, column]] - usage[budget, replacement]
            chosen[winner, column] = replacement
    return chosen


@kernel(_nrt=False, forceinline=True)
def _excess(room: np.ndarray, usage: np.ndarray, held: int, instead: int) -> float:
    total = 0.0
    for budget in range(len(room)):
        total += max(usage[budget, instead] - usage[budget, held] - room[budget], 0.0)
    return total
