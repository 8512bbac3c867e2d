"""Checks on a search, each a search itself. It proposes, and rollouts have the last word."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable

import numpy as np

from ippc_ospi.deadline import NEVER, Deadline, OutOfTime
from ippc_ospi.policies import Policy
from ippc_ospi.search import Search, Wrapper
from ippc_ospi.search.audit import Audit
from ippc_ospi.search.decision import Decision
from ippc_ospi.search.tree import Tree

_ROUNDS_TO_JUDGE = 3  # whether a search pays
_OPTIMAL = "the policy's table proves it optimal"
_HARMFUL = "audits found that the tree search does harm"


class Confirmed(Wrapper):
    """Until the search has earned trust, whole rollouts must bear each departure out."""

    def __init__(self, inner: Search, audit: Audit, confidence: float) -> None:
        super().__init__(inner)
        self._audit, self._confidence = audit, confidence

    def pays(self, rounds_played: int) -> bool:
        return rounds_played < _ROUNDS_TO_JUDGE or self._audit.shows_gain

    def decide(
        self, state: np.ndarray, steps_to_go: int, deadline: Deadline = NEVER
    ) -> Decision | None:
        start, proposal = time.perf_counter(), self.inner.decide(state, steps_to_go, deadline)
        if proposal and deadline.at < math.inf:
            proposal = dataclasses.replace(proposal, seconds=time.perf_counter() - start)
        if not proposal or not proposal.chosen or self._audit.is_trusted:
            return proposal
        try:
            found = self._audit.confirm(proposal, state, steps_to_go, deadline)
        except OutOfTime:
            return None
        evidence = f"{proposal.reason}; whole rollouts give {found.mean:.4g} ± {found.error:.2g}"
        if found.mean > self._confidence * found.error + 1e-9:
            return dataclasses.replace(proposal, reason=evidence, confirmed=found.mean)
        return dataclasses.replace(proposal, chosen=0, reason=f"{evidence}, which is too little")


class Audited(Wrapper):
    """Further rollouts measure every departure that is played."""

    def __init__(self, inner: Search, audit: Audit) -> None:
        super().__init__(inner)
        self._audit = audit

    def decide(
        self, state: np.ndarray, steps_to_go: int, deadline: Deadline = NEVER
    ) -> Decision | None:
        decision = self.inner.decide(state, steps_to_go, deadline)
        if decision and decision.chosen:
            self._audit.record(decision, state, steps_to_go)
            if self._audit.is_due:
                with contextlib.suppress(OutOfTime):
                    self._audit.settle(deadline)
        return decision


class Supervised(Wrapper):
    """A tree looks further ahead if its leaf values mislead. If it cannot, any harm is stopped."""

    def __init__(
        self, inner: Search, tree: Tree, audit: Audit, notify: Callable[[str], None]
    ) -> None:
        super().__init__(inner)
        self._tree, self._audit, self._notify, self._has_stopped = tree, audit, notify, False

    def pays(self, rounds_played: int) -> bool:
        return not self._has_stopped and self.inner.pays(rounds_played)

    def decide(
        self, state: np.ndarray, steps_to_go: int, deadline: Deadline = NEVER
    ) -> Decision | None:
        audit = self._audit
        if (audit.is_misled or audit.does_harm) and self._tree.lengthen():
            audit.forget()
        elif audit.does_harm and not self._has_stopped:
            self._has_stopped = True
            self._notify(f"{_HARMFUL}; playing on without it")
        if self._has_stopped:
            return _own_action(self._tree.policy, state, steps_to_go, _HARMFUL)
        return self.inner.decide(state, steps_to_go, deadline)


class UnlessOptimal(Wrapper):
    """Sampling could only harm an action that is known to be optimal."""

    def __init__(self, inner: Search, policy: Policy) -> None:
        super().__init__(inner)
        self._policy = policy

    def decide(
        self, state: np.ndarray, steps_to_go: int, deadline: Deadline = NEVER
    ) -> Decision | None:
        if self._is_optimal(state, steps_to_go):
            return _own_action(self._policy, state, steps_to_go, _OPTIMAL)
        return self.inner.decide(state, steps_to_go, deadline)

    def explain(self, state: np.ndarray, steps_to_go: int) -> Decision | None:
        """The rivals are valued all the same."""
        decision = self.inner.explain(state, steps_to_go)
        if decision and self._is_optimal(state, steps_to_go):
            return dataclasses.replace(decision, chosen=0, reason=_OPTIMAL)
        return decision

    def decide_all(self, states: np.ndarray, steps_to_go: int) -> list[np.ndarray | None]:
        count = states.shape[1]
        times = np.full(count, steps_to_go)
        actions = self._policy.propose(states, times, 1).by_state(count)
        doubtful = np.flatnonzero(~self._policy.is_optimal_in(states, times))
        searched = self.inner.decide_all(states[:, doubtful], steps_to_go)
        for column, action in zip(doubtful.tolist(), searched, strict=True):
            actions[column] = action
        return actions

    def _is_optimal(self, state: np.ndarray, steps_to_go: int) -> bool:
        return bool(self._policy.is_optimal_in(state[:, :1], np.array([steps_to_go]))[0])


def _own_action(
    policy: Policy, state: np.ndarray, steps_to_go: int, reason: str
) -> Decision | None:
    own = policy.propose(state[:, :1], np.array([steps_to_go]), 1).actions
    decision = Decision.settled if reason == _OPTIMAL else Decision.unsearched
    return decision(own, reason) if own.shape[1] else None
