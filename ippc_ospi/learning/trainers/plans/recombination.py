"""Gene-pool recombination, where the reward is a sum over parts that no action has in common.

Each part is then a problem of its own, and a plan can take each from whichever plan did best there.
"""

from collections import Counter

import numpy as np

from ippc_ospi.policies.trajectories import Trajectories
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.analysis.relevance import influences
from ippc_ospi.simulator.analysis.support import connected
from ippc_ospi.simulator.analysis.terms import signed_terms, total
from ippc_ospi.simulator.compiler.program import Program

_MOST_TERMS = 512


class Recombination:
    """Assembles a plan from those that do best on each part of the reward."""

    def __init__(self, simulator: Simulator) -> None:
        model, g, coding = simulator.ground, simulator.ground.graph, simulator.coding
        assert model.dynamics
        signs = signed_terms(g, (model.dynamics.reward, 1))
        rows = coding.layout_rows[coding.score_rows]
        terms = list(signs) if len(signs) <= _MOST_TERMS else []
        actions = [
            {g[node].value for node in influences(model, [term]) if g[node].operation == "action"}
            for term in terms
        ]
        self.parts, rewards = [], []  # the scores of each part, and its reward
        for members in connected([sum(1 << row for row in own) for own in actions]):
            if own := [row for member in members for row in actions[member]]:
                self.parts.append(np.flatnonzero(np.isin(rows, own)))
                rewards.append(total(g, Counter({terms[i]: signs[terms[i]] for i in members})))
        self._rewards = Program(g, simulator.dtype, (), rewards, coding.batch_row)
        self._discount, self._best = simulator.problem.discount, np.full(len(rewards), -np.inf)

    def totals(self, played: Trajectories) -> np.ndarray:
        """(parts, batch)"""
        totals = np.zeros((len(self.parts), played.rewards.shape[1]))
        for t, (states, actions) in enumerate(zip(played.states, played.actions, strict=False)):
            rewards = self._rewards(states, actions)[1]
            totals += self._discount**t * np.where(played.has_acted[t], rewards, 0)
        return np.where(np.isfinite(totals), totals, -np.inf)

    def improved(self, best: np.ndarray, plans: list[np.ndarray], totals: np.ndarray) -> np.ndarray:
        """A copy of `best` with every part in which one of `plans` has set a new record."""
        best = best.copy()
        for part in np.flatnonzero(totals.max(axis=1) > self._best):
            scores, self._best[part] = self.parts[part], totals[part].max()
            best[:, scores] = plans[totals[part].argmax()][:, scores]
        return best
