"""What cutting the tails of a table's draws may have cost.

A tail's mass is tiny, but its rewards may be huge. So steps are played with every draw spread
evenly to far beyond the cut, and the largest reward that they meet is charged to that mass.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ippc_ospi.exact.draws import TAIL
from ippc_ospi.exact.enumeration import Stage
from ippc_ospi.exact.table import Table
from ippc_ospi.simulator.analysis.components import Component

_PROBES = 4096
_STEPS = 12  # in which a draw may reach the reward
_REACH = 3  # times the highest value that was kept


class Draw(NamedTuple):
    """A stage's draw, and where its tail was cut."""

    stage: Stage
    highest: float  # of the outcomes in the table
    is_cut: bool


def tail_error(table: Table, draws: Sequence[Draw], component: Component, horizon: int) -> float:
    """An estimate that errs high, of the change in the value of a round."""
    rng, largest = np.random.default_rng(0), 0.0
    pairs = rng.integers(len(table.rewards), size=_PROBES)
    states = table.states[:, table.pair_states[pairs]]
    actions = table.actions[:, table.pair_actions[pairs]]
    for _ in range(min(horizon, _STEPS)):
        values, total = np.vstack([states[: len(component.state_rows)], actions]), np.zeros(_PROBES)
        for stage, highest, is_cut in draws:
            most = int(_REACH * (highest + 3) if is_cut else highest)
            values, rewards, _ = stage(np.vstack([values, rng.integers(most + 1, size=_PROBES)]))
            total += np.abs(rewards)
        # A NaN comes of an action that is not legal in so odd a state.
        states, largest = values, max(largest, float(np.nan_to_num(total).max()))
    return 2 * TAIL * sum(draw.is_cut for draw in draws) * horizon * largest
