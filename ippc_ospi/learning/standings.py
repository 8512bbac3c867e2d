"""The best of the candidates so far, all measured on common noise, and the log of them all."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ippc_ospi.deadline import Deadline, OutOfTime
from ippc_ospi.estimates import Estimate, compare
from ippc_ospi.learning.log import LogEntry
from ippc_ospi.learning.portfolio import BASELINES
from ippc_ospi.policies.baselines import NoopPolicy
from ippc_ospi.policies.comparison import Comparison
from ippc_ospi.policies.storage import StoredPolicy
from ippc_ospi.policies.trained import TrainedPolicy
from ippc_ospi.simulator import Simulator

_FEWEST_SLOW_ROUNDS, _MOST_SLOW_ROUNDS = 6, 32


@dataclass(frozen=True)
class Candidate:
    """A policy under its name in the log, with its returns on the validation noise."""

    name: str
    trained: TrainedPolicy
    returns: np.ndarray | None = None  # None until it is measured

    def with_returns(self, returns: np.ndarray) -> "Candidate":
        trained = dataclasses.replace(self.trained, estimate=float(returns.mean()))
        return Candidate(self.name, trained, returns)

    def beats(self, other: "Candidate | None", wins_tie: bool = True) -> bool:
        if other is None or other.returns is None or self.returns is None:
            return other is None or self.returns is not None
        lead = compare(self.returns, other.returns).mean
        is_slower = self.trained.policy.cost > other.trained.policy.cost
        return lead > 0 or (lead == 0 and wins_tie and not is_slower)

    def succeeds(self, other: "Candidate") -> bool:
        """Whether it is the same trainer's, and behind by less than the noise. The earlier one then
        leads by luck more often than by merit, but its returns remain the ones to beat."""
        if self.name != other.name or self.returns is None or other.returns is None:
            return False
        lead = compare(self.returns, other.returns)
        return lead.mean > -lead.error


class Standings:
    """The baselines are kept apart, since only a learned policy is cached or trained further."""

    def __init__(
        self, simulator: Simulator, seed: int | None, work: Callable[[], tuple[float, int]]
    ) -> None:
        """`work` gives the seconds and the updates so far."""
        self.comparison, self._work = Comparison(simulator, seed), work
        self.learned: Candidate | None = None
        self.baseline = Candidate(
            BASELINES["noop"].name, TrainedPolicy(NoopPolicy(simulator), None)
        )
        self.log: list[LogEntry] = []
        self._entered: list[Candidate] = []
        atoms = len(simulator.coding.atoms)
        self._untried = [own for own in BASELINES.values() if atoms >= own.fewest_atoms]
        self._built: dict[str, StoredPolicy | None] = {}

    def leader(self, is_provisional: bool = False) -> Candidate:
        """The learned policy wins if it is not measured, and in a tie unless it is provisional: a
        few aimless steps can ruin the round that its successor takes over."""
        learned = self.learned
        if learned and (learned.returns is None or learned.trained.policy.is_optimal):
            return learned
        return (
            learned
            if learned and learned.beats(self.baseline, not is_provisional)
            else self.baseline
        )

    def offer(
        self, candidate: Candidate, losses: tuple[float, float] = (math.nan, math.nan)
    ) -> None:
        """A later policy wins a tie unless it is slower, because its values are better fitted."""
        if candidate.trained.policy.is_optimal or candidate.beats(self.learned):
            self.learned = candidate
        elif self.learned and candidate.succeeds(self.learned):
            trained = dataclasses.replace(candidate.trained, estimate=self.learned.trained.estimate)
            self.learned = dataclasses.replace(self.learned, trained=trained)
        self._note(candidate, losses)

    def enter(self, candidate: Candidate) -> None:
        """One that is measured later. Until then it plays only if there is no other."""
        self._entered.append(candidate)
        self.learned = self.learned or candidate

    def measure_entered(self, returns: Callable[[StoredPolicy], np.ndarray]) -> None:
        while self._entered:
            self.offer(self._entered[0].with_returns(returns(self._entered[0].trained.policy)))
            del self._entered[0]

    def complete(self, deadline: Deadline, may_play: Callable[[float], bool]) -> None:
        """Measure whatever has not been; the rest waits for the next call. `may_play` says
        whether there is time for a policy that takes so many seconds a step."""
        if self.learned and self.learned.trained.policy.is_optimal:
            return
        can_compare = self.comparison.seconds_a_policy < deadline.seconds_left
        with contextlib.suppress(OutOfTime):
            if can_compare:
                self.measure_entered(lambda policy: self.comparison.returns(policy, deadline))
        for baseline in [own for own in self._untried if can_compare or not own.needs_simulator]:
            with contextlib.suppress(OutOfTime):
                deadline.enforce()
                if (name := baseline.name) not in self._built:
                    self._built[name] = baseline.build(self.comparison, deadline)
                policy = self._built[name]
                if not policy or self._enter(name, policy, can_compare, deadline, may_play):
                    self._untried.remove(baseline)

    def _enter(
        self, name: str, policy: StoredPolicy, can_compare: bool, deadline: Deadline,
        may_play: Callable[[float], bool],
    ) -> bool:  # fmt: skip
        """Whether that is settled."""
        candidate, rounds = Candidate(name, TrainedPolicy(policy, None)), self.comparison.rounds
        if not policy.is_searchable:
            simulator = self.comparison.simulator
            horizon = simulator.problem.horizon
            seconds = policy.seconds_a_state(simulator.initial_state, horizon)
            if policy.cost:  # the first call also sets up its registers
                seconds = policy.seconds_a_state(simulator.initial_state, horizon)
            if not may_play(seconds):
                return False
            if not can_compare:  # where nothing can be compared, no rival can have learned much
                self.baseline = candidate
                return True
            each = policy.cost or seconds  # those with a `cost` play many states at once
            spare = deadline.seconds_left / horizon - (seconds - each)
            rounds = int(min(_MOST_SLOW_ROUNDS, spare / max(each, 1e-9)))
            if rounds < _FEWEST_SLOW_ROUNDS:
                return False
        candidate = candidate.with_returns(self.comparison.returns(policy, deadline, rounds))
        if candidate.beats(self.baseline, wins_tie=False):
            self.baseline = candidate
        self._note(candidate)
        return True

    def _note(
        self, candidate: Candidate, losses: tuple[float, float] = (math.nan, math.nan)
    ) -> None:
        leader, (seconds, updates), reward = self.leader(), self._work(), candidate.trained.estimate
        entry = seconds, updates, candidate.name, reward, *losses, leader is candidate, leader.name
        ci95 = math.nan if candidate.returns is None else Estimate.of(candidate.returns).ci95
        self.log.append(LogEntry(*entry, ci95))
