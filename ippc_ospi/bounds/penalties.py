"""A gradient penalty for foresight (Brown and Smith 2014), from any values at all.

Each step's luck is its reward plus the value of its successor, less their mean on fresh draws. The
penalty is that luck as a linear function of the post-decision state, fitted near one policy's path.
The fit's weights are known before the draw, so its mean is 0 for any policy that cannot see ahead.
"""

from typing import NamedTuple

import numpy as np

from ippc_ospi.policies.innovations import Values, innovations
from ippc_ospi.programmes.unrolling import Visit, reward_draws
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.analysis.components import Control
from ippc_ospi.simulator.analysis.post_decision import post_decision_state
from ippc_ospi.simulator.compiler.program import Program
from ippc_ospi.simulator.noise import random_keys

_STEP = 0.15  # of a real's spread
_RIDGE = 1e-6  # less is rounding


class Penalty(NamedTuple):
    """Of one step: `luck`, plus `slopes` times the nodes less their `origins`.

    The last axis is the path.
    """

    luck: np.ndarray  # on the policy's path
    slopes: np.ndarray  # (nodes, paths)
    origins: np.ndarray  # (nodes, paths) on the policy's path


class GradientPenalty:
    """Charges for foresight, linearly in the decisions and with mean zero."""

    def __init__(self, simulator: Simulator, values: Values, sample: list[Visit]) -> None:
        """The `sample` only sets the size of the changes, and must play no part in the bound."""
        model, is_controlled = simulator.ground, Control(simulator.ground)
        assert model.dynamics
        self._simulator, self._values = simulator, values
        self.nodes = [*filter(is_controlled, post_decision_state(model).nodes)]
        self._reward_draws = reward_draws(simulator)
        batch_row = simulator.coding.batch_row
        self._program = Program(model.graph, simulator.dtype, (), self.nodes, batch_row)
        points = np.hstack([np.vstack([visit.states, visit.actions]) for visit in sample])
        self._size = len(sample[0].states)
        layouts = simulator.problem.states, simulator.problem.actions
        rows = list(range(self._size)), simulator.coding.layout_rows.tolist()
        fluents = [own.fluent_at(row) for own, n in zip(layouts, rows, strict=True) for row in n]
        self._counts = np.array([[fluent.value_count or np.inf] for fluent in fluents])
        spreads = _STEP * np.nan_to_num(points.astype(float).std(axis=1))
        is_real = np.array([fluent.kind == "real" for fluent in fluents])
        self._changes = self._distinct(points, np.where(is_real, spreads + 1e-6, 1))

    def __call__(
        self, visit: Visit, steps_to_go: int, draws: int, rng: np.random.Generator
    ) -> Penalty:
        simulator, paths, count = self._simulator, len(visit.keys), 1 + self._changes.shape[1]
        origin = np.vstack([visit.states, visit.actions])
        points = np.hstack([origin, *(self._moved(origin, own) for own in self._changes.T)])
        states, actions = np.split(points, [self._size])
        nodes = np.nan_to_num(self._program(states, actions)[1]).reshape(-1, count, paths)
        keys = np.vstack([visit.keys, random_keys(rng, draws * paths).reshape(draws, paths)])
        left = np.full(count * paths, steps_to_go)
        luck = innovations(simulator, self._values, states, actions, left, np.tile(keys, count))
        luck = luck.reshape(count, paths) * (1 + 1 / draws)  # the mean had included the first
        if self._reward_draws:  # the programme has its mean over other draws
            keys = np.tile(np.vstack([visit.keys, visit.reward_keys(self._reward_draws)]), count)
            step = simulator.step(
                np.tile(states, len(keys)), np.tile(actions, len(keys)), keys.ravel()
            )
            rewards = np.nan_to_num(step.rewards, posinf=0, neginf=0).reshape(-1, count, paths)
            luck += rewards[1:].mean(axis=0) - rewards[0]
        is_legal = simulator.violations(states, actions).reshape(count, paths) == 0
        moves = ((nodes[:, 1:] - nodes[:, :1]) * is_legal[1:]).T  # (paths, changes, nodes)
        units = np.abs(moves).max(axis=1, keepdims=True, initial=0)
        units[units < _RIDGE] = np.inf
        fitting = np.linalg.pinv(moves / units, _RIDGE) / units.swapaxes(1, 2)
        slopes = np.einsum("pnc,cp->np", fitting, luck[1:] - luck[0])
        return Penalty(luck[0], slopes, nodes[:, 0])

    def _moved(self, points: np.ndarray, change: np.ndarray) -> np.ndarray:
        """A boolean or an enum wraps around."""
        moved = points + change[:, None]
        return np.where(self._counts < np.inf, moved % self._counts, moved).astype(points.dtype)

    @np.errstate(invalid="ignore")
    def _distinct(self, points: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """(rows, changes) of one fluent each, of which no two move the nodes in the same way."""
        before, found = self._program(*np.split(points, [self._size]))[1], dict[bytes, np.ndarray]()
        for change in np.vstack([np.diag(steps), -np.diag(steps)]):
            moves = self._program(*np.split(self._moved(points, change), [self._size]))[1] - before
            if size := np.abs(moves := np.nan_to_num(moves)).max(initial=0):
                found.setdefault((np.round(moves / size, 4) + 0.0).tobytes(), change)
        return np.reshape([*found.values()], (len(found), len(steps))).T
