"""A finite MDP as sparse matrices, and backward induction on it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ippc_ospi.deadline import Deadline
from ippc_ospi.kernels import kernel


@dataclass(frozen=True)
class Table:
    """A pair is a state with one of its legal actions. A state with none is a dead end."""

    states: np.ndarray  # (fluents, states) the first is the initial one
    horizons: np.ndarray  # (states,) the most steps to go for which all that follows is listed
    actions: np.ndarray  # (fluents, actions)
    starts: np.ndarray  # (states + 1,) where each state's pairs begin
    pair_actions: np.ndarray  # (pairs,)
    rewards: np.ndarray  # (pairs,)
    usage: np.ndarray  # (budgets, pairs)
    # Their product is (pairs, states). What a row of it lacks of 1 ends the round.
    stages: list[sparse.csr_array]
    can_end: bool = False
    tail_error: float = 0.0  # how much the cut tails of its draws may change a round's value

    @classmethod
    def side_by_side(cls, tables: Sequence["Table"]) -> "Table":
        """One table with the states of all. Fluents that one of them lacks are 0."""
        if len(tables) == 1:
            return tables[0]
        first_pairs = np.cumsum([0, *(len(table.rewards) for table in tables)])
        first_actions = np.cumsum([0, *(table.actions.shape[1] for table in tables)])
        longest = max(len(table.stages) for table in tables)
        chains = [
            table.stages + [sparse.eye_array(len(table.horizons))] * (longest - len(table.stages))
            for table in tables
        ]
        starts = [table.starts[1:] + first_pairs[i] for i, table in enumerate(tables)]
        pair_actions = [table.pair_actions + first_actions[i] for i, table in enumerate(tables)]
        return cls(
            states=_padded([table.states for table in tables]),
            horizons=np.concatenate([table.horizons for table in tables]),
            actions=_padded([table.actions for table in tables]),
            starts=np.concatenate([[0], *starts]),
            pair_actions=np.concatenate(pair_actions),
            rewards=np.concatenate([table.rewards for table in tables]),
            usage=np.hstack([table.usage for table in tables]),
            stages=[sparse.block_diag(stage, format="csr") for stage in zip(*chains, strict=True)],
            can_end=any(table.can_end for table in tables),
            tail_error=sum(table.tail_error for table in tables),
        )

    @cached_property
    def pair_states(self) -> np.ndarray:
        return np.arange(len(self.horizons)).repeat(np.diff(self.starts))

    @property
    def dead_ends(self) -> np.ndarray:
        """(states,) flags."""
        return (np.diff(self.starts) == 0) & (self.horizons > 0)

    def survival(self, steps: int) -> np.ndarray:
        """(steps + 1, states) the highest chance of any policy that a round outlasts 0, 1, ...
        steps."""
        chances = np.ones((steps + 1, len(self.horizons)))
        for step in range(steps):
            chances[step + 1] = maxima(self.starts, self.expected(chances[step]))[0]
        return chances

    def expected(self, values: np.ndarray) -> np.ndarray:
        """(pairs,) the mean of the next state's value."""
        for stage in reversed(self.stages):
            values = stage @ values
        return values

    def arrivals(self, visits: np.ndarray) -> np.ndarray:
        """(states,) where so many visits to each pair lead."""
        for stage in self._transposed:
            visits = stage @ visits
        return visits

    def backward_induction(
        self, discount: float, prices: np.ndarray, deadline: Deadline, dead_end: float = 0.0
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For 1, 2, ... steps to go: the pairs' values before that step's prices are paid, the
        states' values, and their best pairs. `prices` is (steps, budgets) in the same order.
        `dead_end` is the value of one."""
        values, dead_ends = np.zeros(len(self.horizons)), np.flatnonzero(self.dead_ends)
        for price in prices:
            deadline.enforce()
            action_values = self.rewards + discount * self.expected(values)
            net = action_values - price @ self.usage if price.any() else action_values
            values, best = maxima(self.starts, net)
            values[dead_ends] = dead_end
            yield action_values, values, best

    @cached_property
    def _transposed(self) -> list[sparse.csc_array]:
        return [stage.T for stage in self.stages]


@kernel()
def maxima(starts: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The highest of each run of values, and its position; 0 and -1 for an empty run.

    The first wins a tie, also against the rounding of a later one.
    """
    highest, best = np.zeros(len(starts) - 1), np.full(len(starts) - 1, -1)
    for run in range(len(best)):
        for i in range(starts[run], starts[run + 1]):
            rounding = 1e-13 * min(abs(highest[run]), 1e300)  # finite, beside a dead end
            if best[run] < 0 or values[i] > highest[run] + rounding:
                highest[run], best[run] = values[i], i
    return highest, best


def _padded(batches: Sequence[np.ndarray]) -> np.ndarray:
    rows = max(map(len, batches))
    return np.hstack([np.pad(batch, ((0, rows - len(batch)), (0, 0))) for batch in batches])
