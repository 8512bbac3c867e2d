"""Meet comparisons of numbers: a random search on one action, to shrink their margins."""

import numpy as np

from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.analysis.certainty import certainty_equivalent
from ippc_ospi.simulator.batches import columns
from ippc_ospi.simulator.compiled import CompiledSimulator
from ippc_ospi.simulator.compiler.graph import ACTION
from ippc_ospi.simulator.goals.additive_heuristic import AdditiveHeuristic
from ippc_ospi.simulator.goals.causal_graph import CausalGraph

_GENERATIONS, _CANDIDATES, _SHRINKING = 7, 24, 0.55
_CENTRING = 0.1  # the weight of the tightest margin, which draws the state to the middle


class Steering:
    """Adjusts an action so that its successor comes nearer to meeting some comparisons."""

    def __init__(self, simulator: Simulator, goals: AdditiveHeuristic) -> None:
        self._goals, self._space, coding = goals, simulator.useful_actions, simulator.coding
        self.idle_scores = self._space.scores_of(simulator.initial_state, coding.noop())
        self._levers = _levers(simulator, goals)
        self.is_possible, self.cost = len(self._levers) > 0, 0.0
        if self.is_possible:
            self._model = CompiledSimulator(certainty_equivalent(simulator.ground))
            self.cost = 2 * _GENERATIONS * _CANDIDATES * simulator.step_cost
            shape = _GENERATIONS, len(self._levers), 1, _CANDIDATES
            self._pattern = np.random.default_rng(0).standard_normal(shape)
            self._pattern *= _SHRINKING ** np.arange(_GENERATIONS)[:, None, None, None]
            self._pattern[..., 0] = 0  # the best so far

    def __call__(self, states: np.ndarray, scores: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The scores, changed where `wanted`, (comparisons, batch), names any. The margins after a
        further idle step count too, so that a force is not applied for too long."""
        if not len(chosen := np.flatnonzero(wanted.any(axis=0))):
            return scores
        each, levers = chosen.repeat(_CANDIDATES), self._levers
        starts, trials, wanted = columns(states, each), scores[:, each], wanted[:, each]
        best, coding = scores[levers][:, chosen, None], self._space.coding
        limits = np.append(np.ones(len(coding.atoms)), coding.score_limits).astype(float)
        limits = limits[levers, None, None]
        idle = self.idle_scores.repeat(len(each), axis=1)
        for pattern in self._pattern:
            candidates = (best + pattern).clip(-limits, limits)
            trials[levers] = candidates.reshape(len(levers), -1)
            after = self.successors(starts, trials)
            misses = self._misses(after, wanted) + self._misses(
                self.successors(after, idle), wanted
            )
            winners = misses.reshape(1, -1, _CANDIDATES).argmin(axis=2, keepdims=True)
            best = np.take_along_axis(candidates, winners, axis=2)
        scores = scores.copy()
        scores[np.ix_(levers, chosen)] = best[..., 0]
        return scores

    def successors(self, states: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """With each draw at a typical value. A state with no legal action stays as it is."""
        moves, result = self._space.propose(states, scores, 1), states.copy()
        keys = np.zeros(len(moves.owners), np.uint32)
        step = self._model.step(columns(states, moves.owners), moves.actions, keys)
        result[:, moves.owners] = step.states
        return result

    def _misses(self, states: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        margins = np.where(wanted, self._goals.margins(states), -np.inf)
        return np.asarray(margins.clip(min=0).sum(axis=0) + _CENTRING * margins.max(axis=0))


def _levers(simulator: Simulator, goals: AdditiveHeuristic) -> np.ndarray:
    """The scores that act on what the comparisons read, directly or through other numbers."""
    ground, coding, layout = simulator.ground, simulator.coding, simulator.problem.states
    assert ground.dynamics
    causes, g = CausalGraph(ground), ground.graph
    is_number = layout.per_row([fluent.kind != "bool" for fluent in layout.fluents])
    rows = causes.rows_read(goals.margin_nodes)
    rows += causes.closure(rows, is_number)
    nodes = [g[node] for node in g.cone([ground.dynamics.successor[row] for row in rows], ACTION)]
    acting = [node.value for node in nodes if node.operation == "action"]
    return np.flatnonzero(np.isin(coding.layout_rows[coding.score_rows], acting))
