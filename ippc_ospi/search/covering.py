"""Proposals that reach every legal value of each action fluent, whatever the policy prefers.

Each changes one fluent of the policy's action. The fluents take turns, and the values of each
bisect its range. The sequence is fixed for a state, so a larger budget only adds to it.
"""

import math

import numpy as np

from ippc_ospi.deadline import Deadline
from ippc_ospi.policies import Policy
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.actions.ranges import Ranges
from ippc_ospi.simulator.batches import hashes

_SAMPLES_A_SQUARE = 200  # n proposals take a budget of n² times so many samples
_USUAL_STEPS = 8  # of a sample
_UNBOUNDED_SCALE = 10  # half of the values of a fluent that lacks a bound are so near its default


class CoveringProposals:
    """Further root actions, each one fluent away from the policy's."""

    def __init__(self, simulator: Simulator, policy: Policy) -> None:
        self._simulator, self._policy, coding = simulator, policy, simulator.coding
        self._ranges = Ranges(simulator.ground, coding.layout_rows.tolist())
        kinds = [coding.layout.fluent_at(row).kind for row in coding.layout_rows]
        self._is_real = (np.array(kinds) == "real")[:, None]

    def __call__(
        self, state: np.ndarray, steps_to_go: int, deadline: Deadline, samples: int | None
    ) -> np.ndarray:
        budget = samples or deadline.seconds_left / (_USUAL_STEPS * self._simulator.step_cost)
        count = int(math.sqrt(max(budget, 0) / _SAMPLES_A_SQUARE))
        own = self._policy.propose(state[:, :1], np.array([steps_to_go]), 1).actions
        return self.around(state[:, :1], own, count) if count else own

    def around(self, state: np.ndarray, own: np.ndarray, count: int) -> np.ndarray:
        """(action rows, up to `count`) the legal ones among the first changes of `own`."""
        simulator, size = self._simulator, len(own)
        values = self._values(state, 2 + 2 * math.ceil(count / size))
        first = int(hashes(state)[0]) % size  # so that a small budget favours no fluent
        changes = dict.fromkeys(
            (row, value)
            for level in values.T
            for row in np.roll(np.arange(size), first).tolist()
            if math.isfinite(value := float(level[row])) and value != own[row, 0]
        )
        rows, wanted = np.array([*changes][:count]).reshape(-1, 2).T
        states, places = state.repeat(len(rows), axis=1), (rows.astype(int), np.arange(len(rows)))
        actions, alone = own.repeat(len(rows), axis=1), simulator.coding.noop(len(rows))
        actions[places] = alone[places] = wanted
        # A fluent that clashes with the others takes their place.
        actions = np.where(simulator.violations(states, actions) == 0, actions, alone)
        return actions[:, simulator.violations(states, actions) == 0]

    @np.errstate(invalid="ignore")
    def _values(self, state: np.ndarray, levels: int) -> np.ndarray:
        """(action rows, levels)"""
        (lower, upper), shares = self._ranges(state), _bisections(levels)
        rest = self._simulator.coding.defaults[:, None].clip(lower, upper)
        offsets = _UNBOUNDED_SCALE * np.tan(np.pi * (shares - 0.5))
        unbounded = rest + np.where(shares % 1, offsets, np.copysign(np.inf, offsets))
        values = np.where(np.isfinite(upper - lower), lower + shares * (upper - lower), unbounded)
        return np.where(self._is_real, values, np.rint(values)).clip(lower, upper)


def _bisections(count: int) -> np.ndarray:
    """0, 1, and then van der Corput's sequence: 1/2, 1/4, 3/4, 1/8..."""
    digits = [f"{number:b}" for number in range(1, count - 1)]
    return np.array([0, 1, *(int(own[::-1], 2) / 2 ** len(own) for own in digits)])
