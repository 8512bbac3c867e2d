"""Rollouts that confirm or audit the search's departures from its policy.

By the performance difference lemma, the search gains over its policy the expected sum of its
departures' advantages. Paired rollouts of the policy to the end of the round, on fresh noise,
estimate an advantage without the bias of any leaf evaluation.
"""

import contextlib
import dataclasses
import math
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ippc_ospi.deadline import Deadline, OutOfTime
from ippc_ospi.estimates import Estimate
from ippc_ospi.policies import Policy
from ippc_ospi.search.decision import Decision
from ippc_ospi.search.paired_rollouts import Departure, PairedRollouts
from ippc_ospi.simulator import Simulator
from ippc_ospi.workers import ALONE, Workers

_AUDIT_SHARE = 0.25  # of a decision's simulated steps; a confirmation gets as many as it took
_BATCH_PAIRS = 2048  # departures wait until so many pairs can run side by side
_BATCH_DEPARTURES = 16
_MEMORY = 256  # departures
_FEWEST_DEPARTURES = 10  # that say anything about the search as a whole
_FEWEST_ROUNDS = 5  # with a gain or a loss, for an interval


class Lead(NamedTuple):
    """Of one policy over another. It serves several rounds, so its error does not average out."""

    rounds: list[int]
    estimate: Estimate
    weight: float


@dataclass
class Gains:
    """The audited advantages of a session, whichever policies played it."""

    rounds: int = 0
    _sums: dict[int, float] = field(default_factory=lambda: defaultdict(float))  # by round
    _variance: float = 0.0

    def add(self, number: int, advantage: Estimate, weight: float) -> None:
        self._sums[number] += weight * advantage.mean
        self._variance += (weight * advantage.error) ** 2 if advantage.count > 1 else 0.0

    def by_round(self, leads: Sequence[Lead] = ()) -> np.ndarray:
        sums = np.array([self._sums[number] for number in range(1, self.rounds + 1)], float)
        for rounds, lead, weight in leads:
            sums[np.array(rounds) - 1] += weight * lead.mean
        return sums

    def estimate(self, is_certain: bool = False, leads: Sequence[Lead] = ()) -> Estimate:
        """The gain a round. Its error is that between rounds, but at least the rollouts' own.

        Where the rounds meet different chances to gain, only several that differ say how much. So
        the error is otherwise NaN, unless it `is_certain` that no round could have gone otherwise.
        """
        sums = self.by_round(leads)
        variance = self._variance + sum((len(n) * w * lead.error) ** 2 for n, lead, w in leads)
        found, least = Estimate.of(sums), math.sqrt(variance) / max(self.rounds, 1)
        is_known = is_certain or (np.count_nonzero(sums) >= _FEWEST_ROUNDS and found.error > 1e-12)
        error = float(np.fmax(found.error, least)) if is_known or leads else math.nan
        return Estimate(found.mean, error, self.rounds)


class Audit:
    """One search's record: the advantages of its departures, and whether it is trusted."""

    def __init__(
        self, simulator: Simulator, policy: Policy, rng: np.random.Generator, gains: Gains,
        workers: Workers = ALONE, surrogate: Policy | None = None,
    ) -> None:  # fmt: skip
        """A `surrogate` may confirm departures, but only the policy itself audits them."""
        self.simulator, self.rng, self.gains = simulator, rng, gains
        self._auditing = self._confirming = PairedRollouts(simulator, policy, rng, workers)
        if surrogate:
            self._confirming = PairedRollouts(simulator, surrogate, rng, workers)
        self._waiting, self._overdue = list[Departure](), list[Departure]()
        self.total = self.variance = 0.0  # of all the advantages that were played
        self.forget()

    def forget(self) -> None:
        """The search has changed, and must earn its trust again."""
        # The latest advantages: of departures that were played or not, and of those played.
        self._proposed: deque[float] = deque(maxlen=_MEMORY)
        self._played: deque[float] = deque(maxlen=_MEMORY)
        self.is_trusted = False  # so its departures may be played unconfirmed

    @property
    def shows_gain(self) -> bool:
        return _exceeds(list(self._played), errors=1)

    @property
    def is_misled(self) -> bool:
        return _exceeds([-advantage for advantage in self._proposed], errors=1)

    @property
    def does_harm(self) -> bool:
        return _exceeds([-advantage for advantage in self._played], errors=1)

    def confirm(
        self, proposal: Decision, states: np.ndarray, steps_to_go: int, deadline: Deadline
    ) -> Estimate:
        """Its advantage or, if that is clearer, its whole plan's. Being used to decide, neither
        can count towards the gain."""
        departure = Departure(states, steps_to_go, proposal, self.gains.rounds)
        (advantage,) = self._confirming.advantages([departure], 1.0, deadline)
        self._proposed.append(advantage.mean)
        self._review_trust()
        if len(plan := proposal.plan) == 1 or advantage.sign > 0:
            return advantage
        (whole,) = self._confirming.advantages([departure], 1.0, deadline, len(plan))
        return max(advantage, whole, key=lambda found: found.mean / (found.error + 1e-9))

    def record(self, decision: Decision, states: np.ndarray, steps_to_go: int) -> None:
        """If not even two pairs can be afforded for each, a random few stand for the rest."""
        departure = Departure(states, steps_to_go, decision, self.gains.rounds)
        chance = min(self._auditing.affordable(departure, _AUDIT_SHARE) / 2, 1)
        if chance == 1 or self.rng.random() < chance:
            self._waiting.append(dataclasses.replace(departure, weight=1 / chance))

    @property
    def is_due(self) -> bool:
        if (
            self._auditing.is_exact
        ):  # nothing hangs on it, so it can wait for the end of the session
            return len(self._waiting) >= _BATCH_PAIRS
        pairs = sum(self._auditing.pairs(departure, _AUDIT_SHARE) for departure in self._waiting)
        return len(self._waiting) >= _BATCH_DEPARTURES or pairs >= _BATCH_PAIRS

    def settle(self, deadline: Deadline) -> None:
        """Audit the departures that were played. If time runs out, they are left for `finish`."""
        problem, waiting, self._waiting = self.simulator.problem, self._waiting, []
        try:
            advantages = (
                self._auditing.advantages(waiting, _AUDIT_SHARE, deadline) if waiting else []
            )
        except OutOfTime:
            self._overdue += waiting
            raise
        for departure, advantage in zip(waiting, advantages, strict=True):
            step = problem.horizon - departure.steps_to_go
            weight = departure.weight * problem.discount**step
            self.gains.add(departure.round, advantage, weight)
            self.total += weight * advantage.mean
            self.variance += (weight * np.nan_to_num(advantage.error)) ** 2
            self._played.append(advantage.mean)
            if departure.decision.confirmed is None:
                self._proposed.append(advantage.mean)
        self._review_trust()

    @contextlib.contextmanager
    def rehearsing(self, deadline: Deadline) -> Iterator[None]:
        """The departures in this block earn trust, but are no part of the session's gain."""
        session = self.gains, self._waiting, self._overdue
        self.gains, self._waiting, self._overdue = Gains(), [], []
        try:
            yield
            self.settle(deadline)
        finally:
            self.gains, self._waiting, self._overdue = session

    def finish(self, deadline: Deadline) -> None:
        """After the session."""
        self._waiting, self._overdue = self._waiting + self._overdue, []
        self.settle(deadline)

    def _review_trust(self) -> None:
        """It begins when the proposals gain significantly, and lasts while they gain at all."""
        self.is_trusted = _exceeds(list(self._proposed), errors=0 if self.is_trusted else 2)


def _exceeds(advantages: list[float], errors: float) -> bool:
    return len(advantages) >= _FEWEST_DEPARTURES and Estimate.of(advantages).exceeds_zero(errors)
