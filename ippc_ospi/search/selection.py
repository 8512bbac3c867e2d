"""Choose K, D and the horizon in simulation, by successive halving (Karnin et al. 2013).

One step's advantage says little about a search that looks beyond it, but the advantages of a run
of steps add up to its gain. So each search plays a simulated round at the session's own pace, on
common noise, and the better half play on. No scored round goes to a trial.
"""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ippc_ospi.deadline import NEVER, Deadline, OutOfTime
from ippc_ospi.search import Search
from ippc_ospi.search.audit import Audit
from ippc_ospi.search.checks import Audited
from ippc_ospi.search.decision import Decision
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.noise import derive, random_keys

_STAGES = 3
_FEWEST_STEPS = 2  # of each search in the first stage
_MOST_ROUNDS = 4  # that all stages together come to


@dataclass(eq=False)
class Arm:
    """A candidate search, with the audit that measures its gain."""

    search: Audited
    audit: Audit

    @property
    def assured_gain(self) -> float:
        """In all that it has played, less a standard error."""
        return self.audit.total - math.sqrt(self.audit.variance)


class Selection(Search):
    """The first arm is the default. Another must clearly gain more, and hands back if it fails."""

    def __init__(self, arms: Sequence[Arm], simulator: Simulator, rng: np.random.Generator) -> None:
        self.arms, self._simulator, self._rng = arms, simulator, rng
        self._playing: Arm | None = None
        self._seconds_a_step, self._decisions, self._is_rehearsed = math.inf, 0, False

    def begin_round(self, seconds_a_step: float | None = None) -> None:
        self._seconds_a_step = math.inf if seconds_a_step is None else seconds_a_step
        for arm in self.arms:
            arm.search.begin_round(seconds_a_step)

    def least_seconds(self, steps_to_go: int) -> float:
        return (self._playing or self.arms[0]).search.least_seconds(steps_to_go)

    def pays(self, rounds_played: int) -> bool:
        return (self._playing or self.arms[0]).search.pays(rounds_played)

    def rehearse(self, deadline: Deadline) -> None:
        self._is_rehearsed, (default, *others) = True, self._affordable()
        steps = _MOST_ROUNDS * self._simulator.problem.horizon
        pace = self._seconds_a_step if deadline.at < math.inf else math.inf
        if pace < math.inf:
            steps = int(min(steps, deadline.seconds_left / max(pace, 1e-9)))
        if not others or steps < _STAGES * _FEWEST_STEPS * (1 + len(others)):
            return
        key = random_keys(self._rng, 1)
        rounds = {arm: _SimulatedRounds(self._simulator, arm, key) for arm in (default, *others)}
        for arm in rounds:
            arm.audit.total = arm.audit.variance = 0.0  # so that all are judged on the same steps
        with contextlib.suppress(OutOfTime):
            for _ in range(_STAGES):
                for arm in (default, *others) if others else ():
                    each = steps // _STAGES // (1 + len(others))
                    rounds[arm].play(each, pace, deadline)
                hopeful = [arm for arm in others if rounds[arm].promise > 0]
                hopeful.sort(key=lambda arm: -rounds[arm].promise)
                others = hopeful[: (len(others) + 1) // 2]
                is_better = others and others[0].assured_gain > max(default.audit.total, 0)
                self._playing = others[0] if is_better else default

    def decide(
        self, state: np.ndarray, steps_to_go: int, deadline: Deadline = NEVER
    ) -> Decision | None:
        self._decisions, horizon = self._decisions + 1, self._simulator.problem.horizon
        if deadline.at == math.inf and self._decisions > horizon and not self._is_rehearsed:
            self.rehearse(deadline)  # with no clock, only for a caller who plays more than a round
        if self._playing is None:
            self._playing, decision = self._most_promising(state, steps_to_go, deadline)
            if decision and decision.chosen:
                self._playing.audit.record(decision, state, steps_to_go)
            return decision
        if self._playing.audit.is_misled and self._playing.audit.total <= 0:
            self._playing = self.arms[0]
        return self._playing.search.decide(state, steps_to_go, deadline)

    def explain(self, state: np.ndarray, steps_to_go: int) -> Decision | None:
        """Its audits do not count, since it is not played."""
        if self._playing and self._is_rehearsed:
            return self._playing.search.inner.decide(state, steps_to_go)
        return self._most_promising(state, steps_to_go, NEVER)[1]

    def decide_all(self, states: np.ndarray, steps_to_go: int) -> list[np.ndarray | None]:
        """A plan belongs to one round, so rounds that are played side by side have the default."""
        return self.arms[0].search.decide_all(states, steps_to_go)

    def _most_promising(
        self, state: np.ndarray, steps_to_go: int, deadline: Deadline
    ) -> tuple[Arm, Decision | None]:
        """Before any rehearsal: the arm whose departure rollouts have confirmed to gain most."""
        arms, found = self._affordable(), {}
        for done, arm in enumerate(arms):
            own = deadline.within(deadline.seconds_left / (len(arms) - done))
            found[arm] = arm.search.inner.decide(state, steps_to_go, own)
        return max(found.items(), key=lambda pair: (pair[1] and pair[1].confirmed) or 0)

    def _affordable(self) -> list[Arm]:
        first, *others = self.arms
        seconds, horizon = self._seconds_a_step, self._simulator.problem.horizon
        return [first, *(arm for arm in others if arm.search.least_seconds(horizon) <= seconds)]


class _SimulatedRounds:
    """One arm's, one after another."""

    def __init__(self, simulator: Simulator, arm: Arm, key: np.ndarray) -> None:
        self._simulator, self._arm, self._key = simulator, arm, key
        self._state, self._steps_to_go, self._played = simulator.initial_state, 0, 0
        self._planned = 0.0  # the confirmed gain of its latest decision

    @property
    def promise(self) -> float:
        """A plan may have paid its costs by now, and not yet had its gain."""
        return self._arm.audit.total + self._planned

    def play(self, steps: int, seconds_a_step: float, deadline: Deadline) -> None:
        with self._arm.audit.rehearsing(deadline):
            for _ in range(steps):
                deadline.enforce()
                self._step(deadline.within(seconds_a_step))

    def _step(self, deadline: Deadline) -> None:
        simulator = self._simulator
        if not self._steps_to_go:
            self._state, self._steps_to_go = simulator.initial_state, simulator.problem.horizon
        shown, self._played = simulator.without_hidden(self._state), self._played + 1
        if decision := self._arm.search.decide(shown, self._steps_to_go, deadline):
            key, self._planned = derive(self._key, self._played, 1), decision.confirmed or 0.0
            step = simulator.step(self._state, decision.action[:, None], key)
            self._state, self._steps_to_go = step.states, self._steps_to_go - 1
            self._steps_to_go *= not step.terminal[0]
