"""What each fluent of a departure gains, on the reward terms that it can reach."""

import dataclasses

import numpy as np

from ippc_ospi.deadline import NEVER
from ippc_ospi.estimates import Estimate
from ippc_ospi.search import Search, Wrapper
from ippc_ospi.search.decision import Decision
from ippc_ospi.search.plans.rollouts import PlanRollouts
from ippc_ospi.simulator.noise import random_keys

_MOST_FLUENTS = 64


class Attributed(Wrapper):
    """A fluent's gain is what the round would lose if that one alone were left to the policy."""

    def __init__(
        self, inner: Search, roll_out: PlanRollouts, pairs: int, rng: np.random.Generator
    ) -> None:
        super().__init__(inner)
        self._roll_out, self._pairs, self._rng = roll_out, pairs, rng

    def explain(self, state: np.ndarray, steps_to_go: int) -> Decision | None:
        if not (decision := self.inner.explain(state, steps_to_go)) or not decision.chosen:
            return decision
        rows = np.flatnonzero(decision.action != decision.actions[:, 0])[:_MOST_FLUENTS]
        plans = decision.plan[:, :, None].astype(float).repeat(1 + len(rows), axis=2)
        places = np.arange(1, 1 + len(rows))
        plans[:, rows, places] = np.nan
        keys = random_keys(self._rng, self._pairs)
        totals = self._roll_out(state, steps_to_go, plans, keys, steps_to_go, NEVER)
        components = self._roll_out.credit.owners[rows]
        gains = map(Estimate.of, totals[components, 0] - totals[components, places])
        return dataclasses.replace(decision, gains=dict(zip(rows.tolist(), gains, strict=True)))

    def decide_all(self, states: np.ndarray, steps_to_go: int) -> list[np.ndarray | None]:
        return self.inner.decide_all(states, steps_to_go)
