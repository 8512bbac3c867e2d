"""A quality-diversity archive (MAP-Elites): plans worth varying although they are not the best.

A plan on its way to a distant goal earns less than doing nothing, and so may one that reaches the
goal clumsily. So for each reading of each of some descriptors, the archive keeps the plan
that earned most and the plan that got there first.
"""

import numpy as np

from ippc_ospi.kernels import kernel
from ippc_ospi.policies.trajectories import Trajectories
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.analysis.goals import LONG_CONJUNCTION
from ippc_ospi.simulator.analysis.relevance import relevant_rows
from ippc_ospi.simulator.compiler.program import Program

RICHEST, FIRST = 0, 1
_BINS = 64
_MAX_DESCRIPTORS = 160
_MAX_BYTES = 2**29  # if every cell held a plan of its own


class Archive:
    """A cell is one descriptor and one bin of its readings."""

    def __init__(self, simulator: Simulator) -> None:
        plan_bytes = 4 * simulator.problem.horizon * simulator.coding.score_count
        most = min(_MAX_DESCRIPTORS, _MAX_BYTES // (2 * _BINS * plan_bytes))
        model, graph = simulator.ground, simulator.ground.graph
        rows = relevant_rows(model, "state")
        margins = _margins(simulator)[: max(most - len(rows), most // 4)]
        self._rows = rows[: most - len(margins)]
        self._margins = Program(graph, simulator.dtype, (), margins, simulator.coding.batch_row)
        self.has_margins = bool(margins)
        self._origin = simulator.initial_state[self._rows].astype(float)
        is_discrete = simulator.problem.states.value_counts[self._rows] > 0
        self._is_outcome = np.concatenate([[True], is_discrete, np.zeros(len(margins), bool)])
        shape = (2, len(self._is_outcome), _BINS)
        self._reach = np.full(shape[1], 1e-9)  # the bins span plus and minus this
        self._merits, self._arrivals = np.full(shape, -np.inf), np.zeros(shape, np.int64)
        self._plans, self._visits = np.empty(shape, object), np.zeros(shape[1:])

    def add(self, plans: list[np.ndarray], played: Trajectories, totals: np.ndarray) -> None:
        winners = np.full(self._merits.shape, -1)
        _file(
            self._readings(played), played.steps_to_go, totals, self._reach,
            self._merits, self._arrivals, self._visits, winners,
        )  # fmt: skip
        kept = np.empty(len(totals), object)
        for column in np.unique(winners[winners >= 0]):
            kept[column] = plans[column].copy()
        self._plans[winners >= 0] = kept[winners[winners >= 0]]

    def draw(self, kind: int, count: int, rng: np.random.Generator) -> list[tuple[np.ndarray, int]]:
        """Plans from seldom-visited cells, each with the step at which it entered its cell."""
        weights = np.isfinite(self._merits[kind]) / np.sqrt(self._visits + 1)
        if kind == RICHEST and weights[self._is_outcome].any():
            # The reward and the discrete fluents get as many draws as all other descriptors.
            weights[self._is_outcome] *= 1 + weights.sum() / weights[self._is_outcome].sum()
        if not weights.any():
            return []
        cells = rng.choice(weights.size, count, p=weights.ravel() / weights.sum())
        return [(self._plans[kind].flat[cell], self._arrivals[kind].flat[cell]) for cell in cells]

    def _readings(self, played: Trajectories) -> np.ndarray:
        """(steps, descriptors, batch): the reward, the state's change so far, the margins."""
        readings = np.empty((len(played.rewards), len(self._reach), played.rewards.shape[1]))
        readings[:, 0], split = played.rewards, 1 + len(self._rows)
        readings[:, 1:split] = played.states[1:, self._rows] - self._origin
        for step, actions in enumerate(played.actions if self.has_margins else ()):
            margins = self._margins(played.states[step], actions)[1]
            readings[step, split:] = np.copysign(np.sqrt(np.abs(margins)), margins)  # finer near 0
        return readings


def _margins(simulator: Simulator) -> list[int]:
    """How far a step is from tipping each outermost comparison in the reward or the termination,
    and how many parts of each long conjunction there do not hold."""
    g, dynamics = simulator.ground.graph, simulator.ground.dynamics
    assert dynamics is not None
    reached, margins = {dynamics.reward, dynamics.termination}, []
    for node in reversed(g.cone(reached)):
        if node in reached and g[node].operation in ("lt", "le"):
            margins.append(g.apply("sub", *g[node].operands))
        elif node in reached:
            if g[node].operation == "and" and len(g[node].operands) >= LONG_CONJUNCTION:
                margins.append(g.add(*map(g.not_, g[node].operands)))
            reached.update(g[node].operands)
    return margins


@kernel()
def _file(
    readings: np.ndarray, steps_to_go: np.ndarray, totals: np.ndarray, reach: np.ndarray,
    merits: np.ndarray, arrivals: np.ndarray, visits: np.ndarray, winners: np.ndarray,
) -> None:  # fmt: skip
    """Update the cells, and note in `winners` the column that has taken each."""
    for row in range(len(reach)):
        last = np.full(len(totals), -1)
        for step in range(len(readings)):
            for column, reading in enumerate(readings[step, row]):
                if not (steps_to_go[step, column] and abs(reading) < 1e30):
                    continue
                while abs(reading) >= reach[row]:  # the bins double in width, and start anew
                    reach[row] *= 2
                    merits[:, row], visits[row], winners[:, row] = -np.inf, 0, -1
                    last[:] = -1
                cell = min(int((reading / reach[row] + 1) * (_BINS / 2)), _BINS - 1)
                if cell != last[column]:
                    last[column] = cell
                    visits[row, cell] += 1
                    for kind, merit in ((RICHEST, totals[column]), (FIRST, -float(step))):
                        if merit > merits[kind, row, cell]:
                            merits[kind, row, cell], arrivals[kind, row, cell] = merit, step
                            winners[kind, row, cell] = column
