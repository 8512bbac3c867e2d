"""Rollouts that confirm or audit the search's departures from its policy.

By the performance difference lemma, the search gains over its policy the expected sum of its
departures' advantages. Paired rollouts of the policy to the end of the round, on fresh noise,
estimate an advantage without the bias of any leaf evaluation.
"""

import dataclasses
import math
import time
from collections import defaultdict, deque
from dataclasses import dataclass, field

import numpy as np

from ippc_ospi.deadline import Deadline, OutOfTime
from ippc_ospi.estimates import Estimate
from ippc_ospi.policies import Policy
from ippc_ospi.policies.rollouts import returns, scripted
from ippc_ospi.search.decision import WAVE_SECONDS, Decision
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.batches import columns
from ippc_ospi.simulator.coupling import ByAction, ByStep, Coupling
from ippc_ospi.simulator.noise import random_keys
from ippc_ospi.workers import ALONE, Workers

_FEWEST_PAIRS, _MOST_PAIRS = 32, 512  # of rollouts for one departure
_FEWEST_SLOW_PAIRS, _MOST_OVERRUN = 8, 2  # the second is in multiples of its share of the time
_AUDIT_SHARE = 0.25  # of a decision's simulated steps; a confirmation gets as many as it took
_BATCH_PAIRS = 2048  # departures wait until so many pairs can run side by side
_BATCH_DEPARTURES = 16
_MEMORY = 256  # departures
_FEWEST_DEPARTURES = 10  # that say anything about the search as a whole
_FEWEST_ROUNDS = 5  # with a gain or a loss, for an interval
_NOTABLE_SHARE = 0.15  # of the gain
_CLEARLY_LESS = 0.6  # of a standard error


@dataclass(frozen=True)
class Departure:
    states: np.ndarray  # (state rows, particles)
    steps_to_go: int
    decision: Decision
    round: int
    weight: float = 1.0  # the departures that it stands for


@dataclass
class Gains:
    """The audited advantages of a session, whichever policies played it."""

    rounds: int = 0
    _sums: dict[int, float] = field(default_factory=lambda: defaultdict(float))  # by round
    _variance: float = 0.0

    def add(self, number: int, advantage: Estimate, weight: float) -> None:
        self._sums[number] += weight * advantage.mean
        self._variance += (weight * advantage.error) ** 2 if advantage.count > 1 else 0.0

    def estimate(self, is_certain: bool = False) -> Estimate:
        """The gain a round. Its error is that between rounds, but at least the rollouts' own.

        Where the rounds meet different chances to gain, only several that differ say how much. So
        the error is otherwise NaN, unless it `is_certain` that no round could have gone otherwise.
        """
        sums = [self._sums[number] for number in range(1, self.rounds + 1)]
        found, least = Estimate.of(sums), math.sqrt(self._variance) / max(self.rounds, 1)
        is_known = is_certain or (np.count_nonzero(sums) >= _FEWEST_ROUNDS and found.error > 1e-12)
        error = float(np.fmax(found.error, least)) if is_known else math.nan
        return Estimate(found.mean, error, self.rounds)


class Audit:
    def __init__(
        self, simulator: Simulator, policy: Policy, rng: np.random.Generator, gains: Gains,
        workers: Workers = ALONE,
    ) -> None:  # fmt: skip
        self._workers = workers
        self.simulator, self.policy, self.rng, self.gains = simulator, policy, rng, gains
        self._waiting, self._overdue = list[Departure](), list[Departure]()
        self.gains_by_rank: dict[int, list[float]] = defaultdict(list)
        self._step_seconds = simulator.step_cost  # until it is measured
        self._coupling: type[Coupling] | None = None  # until it is chosen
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

    def gains_beyond(self, rank: int) -> bool:
        """Whether departures to actions that the policy ranks lower than this have paid."""
        by_rank = self.gains_by_rank.items()
        found = [gain for other, gains in by_rank if other > rank for gain in gains]
        total = sum(sum(gains) for _, gains in by_rank)
        return _exceeds(found, errors=1, fewest=4) and sum(found) > _NOTABLE_SHARE * total

    def confirm(
        self, proposal: Decision, states: np.ndarray, steps_to_go: int, deadline: Deadline
    ) -> Estimate:
        """Its advantage or, if that is clearer, its whole plan's. Being used to decide, neither
        can count towards the gain."""
        departure = Departure(states, steps_to_go, proposal, self.gains.rounds)
        (advantage,) = self._advantages([departure], 1.0, deadline)
        self._proposed.append(advantage.mean)
        self._review_trust()
        if len(plan := proposal.plan) == 1 or advantage.sign > 0:
            return advantage
        (whole,) = self._advantages([departure], 1.0, deadline, len(plan))
        return max(advantage, whole, key=lambda found: found.mean / (found.error + 1e-9))

    def record(self, decision: Decision, states: np.ndarray, steps_to_go: int) -> None:
        """If not even two pairs can be afforded for each, a random few stand for the rest."""
        departure = Departure(states, steps_to_go, decision, self.gains.rounds)
        chance = min(self._affordable(departure, _AUDIT_SHARE) / 2, 1)
        if chance == 1 or self.rng.random() < chance:
            self._waiting.append(dataclasses.replace(departure, weight=1 / chance))

    @property
    def is_due(self) -> bool:
        if self._is_exact:  # nothing hangs on it, so it can wait for the end of the session
            return len(self._waiting) >= _BATCH_PAIRS
        pairs = sum(self._pairs(departure, _AUDIT_SHARE) for departure in self._waiting)
        return len(self._waiting) >= _BATCH_DEPARTURES or pairs >= _BATCH_PAIRS

    def settle(self, deadline: Deadline) -> None:
        """Audit the departures that were played. If time runs out, they are left for `finish`."""
        problem, waiting, self._waiting = self.simulator.problem, self._waiting, []
        try:
            advantages = self._advantages(waiting, _AUDIT_SHARE, deadline) if waiting else []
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
            self.gains_by_rank[departure.decision.chosen].append(advantage.mean)
            if departure.decision.confirmed is None:
                self._proposed.append(advantage.mean)
        self._review_trust()

    def finish(self, deadline: Deadline) -> None:
        """After the session."""
        self._waiting, self._overdue = self._waiting + self._overdue, []
        self.settle(deadline)

    def _review_trust(self) -> None:
        """It begins when the proposals gain significantly, and lasts while they gain at all."""
        self.is_trusted = _exceeds(list(self._proposed), errors=0 if self.is_trusted else 2)

    @property
    def _is_exact(self) -> bool:
        return self.simulator.is_deterministic and not self.policy.is_random

    def _pairs(self, departure: Departure, share: float) -> int:
        steps = share * departure.decision.transitions
        pairs = min(max(steps / (2 * departure.steps_to_go), _FEWEST_PAIRS), _MOST_PAIRS)
        affordable = max(self._affordable(departure, share), share * _FEWEST_SLOW_PAIRS)
        return 1 if self._is_exact else int(min(pairs, affordable))

    def _affordable(self, departure: Departure, share: float) -> float:
        """The pairs that the clock allows, if there is one. Some policies are slow to call."""
        seconds = _MOST_OVERRUN * share * departure.decision.seconds
        return seconds / (2 * departure.steps_to_go * self._step_seconds)

    def _advantages(
        self, departures: list[Departure], share: float, deadline: Deadline, steps: int = 1
    ) -> list[Estimate]:
        """Of so many steps of each one's plan."""
        self._coupling = self._coupling or self._best_coupling(departures[0], deadline)
        return self._sampled(departures, share, deadline, steps, self._coupling)

    def _best_coupling(self, departure: Departure, deadline: Deadline) -> type[Coupling]:
        """By trial, on rollouts that serve nothing else."""
        can_repeat = self.simulator.legal_actions.available is not None
        if self._is_exact or not can_repeat or self._pairs(departure, 1.0) < _FEWEST_SLOW_PAIRS * 2:
            return ByStep
        (by_step,), (by_action,) = (
            self._sampled([departure], 1.0, deadline, 1, coupling)
            for coupling in (ByStep, ByAction)
        )
        return ByAction if by_action.error < _CLEARLY_LESS * by_step.error else ByStep

    def _sampled(
        self, departures: list[Departure], share: float, deadline: Deadline, steps: int,
        coupling: type[Coupling],
    ) -> list[Estimate]:  # fmt: skip
        counts = [self._pairs(departure, share) for departure in departures]
        owners = np.arange(len(departures)).repeat(counts)
        keys = random_keys(self.rng, len(owners))
        parts = zip(departures, np.split(keys, np.cumsum(counts)[:-1]), strict=True)
        states = np.hstack([columns(d.states, k % d.states.shape[1]) for d, k in parts])
        steps_to_go = np.array([departure.steps_to_go for departure in departures])[owners]
        own = np.array([departure.decision.actions[:, 0] for departure in departures])[owners]
        plans = np.array([departure.decision.plan[:steps] for departure in departures])[owners]
        cores = min(self._workers.cores, len(keys))
        shares = [np.arange(first, len(keys), cores) for first in range(cores)]
        model = self.simulator, self.policy, coupling, deadline
        jobs = [
            (*model, columns(states, s), steps_to_go[s], own[s], plans[s], keys[s]) for s in shares
        ]
        gaps, start = np.empty(len(keys)), time.monotonic()
        gaps[np.concatenate(shares)] = np.concatenate(self._workers.map(_paired_gaps, jobs))
        waves = steps_to_go.max() * WAVE_SECONDS
        a_step = (time.monotonic() - start - waves) / (2 * steps_to_go.sum())
        self._step_seconds = max(a_step, self._step_seconds / 2, self.simulator.step_cost)
        return [Estimate.of(part) for part in np.split(gaps, np.cumsum(counts)[:-1])]


@np.errstate(over="ignore", invalid="ignore")  # a bad real action can blow a state up
def _paired_gaps(
    simulator: Simulator, policy: Policy, coupling: type[Coupling], deadline: Deadline,
    states: np.ndarray, steps_to_go: np.ndarray, own: np.ndarray, plans: np.ndarray,
    keys: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """What `plans`, (pairs, steps, action rows), gain over the policy's `own` first actions."""
    script = np.concatenate(
        [np.broadcast_to(own[:, None], plans.shape), plans], dtype=own.dtype, casting="unsafe"
    )
    lengths = np.repeat([1, plans.shape[1]], len(keys))
    act = scripted(simulator, np.ascontiguousarray(np.moveaxis(script, 0, 2)), lengths, policy)
    states, steps_to_go, keys = (np.tile(array, 2) for array in (states, steps_to_go, keys))
    totals = returns(simulator, act, states, steps_to_go, keys, deadline, coupling)
    stayed, left = totals.reshape(2, -1)
    return np.nan_to_num(left - stayed).clip(-1e100, 1e100)


def _exceeds(advantages: list[float], errors: float, fewest: int = _FEWEST_DEPARTURES) -> bool:
    """Whether their mean is above 0 by so many standard errors."""
    if len(advantages) < fewest:
        return False
    found = Estimate.of(advantages)
    return found.mean > errors * found.error + 1e-9
