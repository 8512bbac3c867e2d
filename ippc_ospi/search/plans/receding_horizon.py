"""A search with a receding horizon: improve a plan, play its first step, and keep the rest.

A plan of n steps is a path with up to n discrepancies, so K = n and D = n - 1. What is left of it
is among the next step's paths, which is what monotonicity asks.
"""

import contextlib
import dataclasses
import math
import time

import numpy as np

from ippc_ospi.deadline import NEVER, Deadline, OutOfTime
from ippc_ospi.policies import Policy
from ippc_ospi.search import Search
from ippc_ospi.search.decision import WAVE_SECONDS, Decision
from ippc_ospi.search.plans.local_search import FEWEST_ROLLOUTS, LocalSearch
from ippc_ospi.search.settings import DEFAULT_SAMPLES
from ippc_ospi.simulator import Simulator

_GENERATIONS = 4  # in a decision, until they have grown to the usual size
_USUAL_ROLLOUTS = 1500  # in a generation; beyond that, more time adds to their size and number


class PlanSearch(Search):
    """Decides by the first step of the best plan that local search finds."""

    def __init__(
        self, simulator: Simulator, policy: Policy, local: LocalSearch, steps: int,
        samples: int | None,
    ) -> None:  # fmt: skip
        self._local, self._steps, self._samples = local, steps, samples
        self._simulator, self._policy = simulator, policy
        self._step_seconds = local.roll_out.simulator.step_cost  # until it is measured
        self._quickest_step = math.inf  # a short plan at the end of a round says too little
        self._rest: np.ndarray | None = None  # of the last plan
        self._steps_to_go = 0  # at that plan's first step

    def begin_round(self, seconds_a_step: float | None = None) -> None:
        self._rest = None

    def least_seconds(self, steps_to_go: int) -> float:
        a_step = max(WAVE_SECONDS, FEWEST_ROLLOUTS * min(self._step_seconds, self._quickest_step))
        return min(self._steps, steps_to_go) * a_step

    def decide(
        self, state: np.ndarray, steps_to_go: int, deadline: Deadline = NEVER
    ) -> Decision | None:
        own = self._policy.propose(state[:, :1], np.array([steps_to_go]), 1).actions
        if deadline.has_passed() or not own.shape[1]:
            return None
        plan, rollouts = self._improved(self._start(own, steps_to_go), state, steps_to_go, deadline)
        self._rest, self._steps_to_go = plan[1:], steps_to_go
        first = plan[0].astype(own.dtype)
        decision = Decision.unsearched(own, "the best plan begins with the policy's action")
        if (first == own[:, 0]).all() or self._simulator.violations(state[:, :1], first[:, None]):
            return decision
        decision = decision.choosing(first, f"it begins the best plan of {len(plan)} step(s)")
        transitions = round(rollouts * len(plan))
        return dataclasses.replace(decision, later=plan[1:], transitions=transitions)

    def _start(self, own: np.ndarray, steps_to_go: int) -> np.ndarray:
        """The rest of the last plan, or else the policy's action, with its last step repeated."""
        rest = self._rest if self._steps_to_go - steps_to_go in (0, 1) else None
        known = rest if rest is not None and len(rest) else own.T.astype(float)
        return known[np.arange(min(self._steps, steps_to_go)).clip(max=len(known) - 1)]

    def _improved(
        self, plan: np.ndarray, state: np.ndarray, steps_to_go: int, deadline: Deadline
    ) -> tuple[np.ndarray, float]:
        """The plan, and the rollouts that it took."""
        horizon, used = len(plan), 0.0
        is_fixed = bool(self._samples) or deadline.at == math.inf
        fixed = max(self._samples or DEFAULT_SAMPLES, _USUAL_ROLLOUTS)

        def left() -> float:
            return (
                fixed - used if is_fixed else deadline.seconds_left / horizon / self._step_seconds
            )

        self._local.mutation.observe(state)
        if self._local.roll_out.simulator is not self._simulator:
            state = self._simulator.world_states(state, self._local.rng)
        size = max(left() / _GENERATIONS, FEWEST_ROLLOUTS)
        size = min(size, math.sqrt(size * _USUAL_ROLLOUTS))
        with contextlib.suppress(OutOfTime):
            while not used or left() > size / 2:
                start = time.perf_counter()
                plan = self._local.improved(state, steps_to_go, plan, size, deadline)
                self._step_seconds = max(time.perf_counter() - start, 1e-9) / (size * horizon)
                self._quickest_step = min(self._quickest_step, self._step_seconds)
                used += size
        return plan, used
