"""Fortified rollout, for problems in which nothing is random: never give up the best plan found.

There, one rollout proves what an action is worth. The first plan is the policy's own, and a plan
is only ever replaced by one that earns more, so no round earns less than the policy. Every round
begins in the same state, so each takes up the plan where the last one left it.
"""

import contextlib
import math
from abc import abstractmethod

import numpy as np

from ippc_ospi.deadline import NEVER, Deadline, OutOfTime
from ippc_ospi.search import Wrapper
from ippc_ospi.search.best_plans import BestPlans
from ippc_ospi.search.decision import Decision
from ippc_ospi.search.tree_search import TreeSearch


class _Fortified(Wrapper):
    def __init__(self, inner: TreeSearch, plans: BestPlans) -> None:
        super().__init__(inner)
        self._tree, self._plans = inner.tree, plans

    def least_seconds(self, steps_to_go: int) -> float:
        return steps_to_go * self._tree.seconds_a_wave()

    def pays(self, rounds_played: int) -> bool:
        return not self._plans.has_converged

    @np.errstate(over="ignore", invalid="ignore")  # a bad real action can blow a state up
    def decide(
        self, state: np.ndarray, steps_to_go: int, deadline: Deadline = NEVER
    ) -> Decision | None:
        """Following a plan takes no time, so it goes on when the deadline has passed."""
        with contextlib.suppress(OutOfTime):
            considered = self._improve(state, steps_to_go, deadline)
            return self._plans.decision(state, steps_to_go, considered, deadline)
        return None

    @abstractmethod
    def _improve(self, state: np.ndarray, steps_to_go: int, deadline: Deadline) -> Decision | None:
        """Returns the actions to show beside the plan's, if they are not its own rollouts."""


class FortifiedRollout(_Fortified):
    """Rolls out the tree's root actions, which together cost hardly more than one."""

    @property
    def plans_rounds(self) -> bool:
        return True

    def _improve(self, state: np.ndarray, steps_to_go: int, deadline: Deadline) -> None:
        has_clock = deadline.at < math.inf
        self._plans.improve(state, steps_to_go, self._tree.fsss.choose, deadline, ahead=has_clock)
        if has_clock and self._tree.limits.max_discrepancies:
            self._plans.explore(state, steps_to_go, deadline)


class FortifiedTree(_Fortified):
    """A tree that branches below its root offers its best path."""

    def _improve(self, state: np.ndarray, steps_to_go: int, deadline: Deadline) -> Decision | None:
        proposal = self.inner.decide(state, steps_to_go, deadline)
        if proposal and proposal.chosen:
            with contextlib.suppress(OutOfTime):
                script = self._principal_path(proposal.action, state, steps_to_go, deadline)
                self._plans.consider(state, steps_to_go, script, deadline)
        return proposal

    def _principal_path(
        self, first: np.ndarray, state: np.ndarray, steps_to_go: int, deadline: Deadline
    ) -> np.ndarray:
        """(steps, action rows) what the tree goes on to do for as long as it may branch."""
        simulator, actions = self._tree.simulator, [first]
        for left in range(steps_to_go - 1, 0, -1)[: self._tree.deepest_branching]:
            step = simulator.step(state, actions[-1][:, None], np.zeros(1, np.uint32))
            state = step.states
            if step.terminal[0] or not (later := self.inner.decide(state, left, deadline)):
                break
            actions.append(later.action)
        return np.array(actions)
