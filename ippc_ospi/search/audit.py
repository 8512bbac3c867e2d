"""Rollouts that confirm or audit the search's departures from its policy.

By the performance difference lemma, the search gains over its policy the expected sum of its
departures' advantages. Paired rollouts of the policy to the end of the round, on fresh noise,
estimate an advantage without the bias of any leaf evaluation.
"""

import math
from collections import defaultdict, deque
from dataclasses import dataclass, field

import numpy as np

from ippc_ospi.deadline import Deadline
from ippc_ospi.estimates import Estimate
from ippc_ospi.policies import Policy
from ippc_ospi.policies.rollouts import returns, scripted
from ippc_ospi.search.decision import Decision
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.batches import columns
from ippc_ospi.simulator.noise import random_keys
from ippc_ospi.workers import ALONE, Workers

_FEWEST_PAIRS, _MOST_PAIRS = 32, 512  # of rollouts for one departure
_AUDIT_SHARE = 0.25  # of a decision's simulated steps; a confirmation gets as many as it took
_BATCH_PAIRS = 2048  # departures wait until so many pairs can run side by side
_BATCH_DEPARTURES = 16
_MEMORY = 256  # departures
_FEWEST_DEPARTURES = 10  # that say anything about the search as a whole
_FEWEST_ROUNDS = 5  # with a gain or a loss, for an interval
_NOTABLE_SHARE = 0.15  # of the gain


@dataclass(frozen=True)
class Departure:
    states: np.ndarray  # (state rows, particles)
    steps_to_go: int
    decision: Decision
    round: int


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
        self._waiting: list[Departure] = []
        self.gains_by_rank: dict[int, list[float]] = defaultdict(list)
        self.forget()

    def forget(self) -> None:
        """The search has changed, and must earn its trust again."""
        # The latest advantages: of departures that were played or not, and of those played.
        self._proposed: deque[float] = deque(maxlen=_MEMORY)
        self._played: deque[float] = deque(maxlen=_MEMORY)

    @property
    def is_trusted(self) -> bool:
        """What the search proposes gains significantly, so it may be played unconfirmed."""
        return _exceeds(list(self._proposed), errors=2)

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
        """Its advantage. Being used to decide, this one cannot count towards the gain."""
        departure = Departure(states, steps_to_go, proposal, self.gains.rounds)
        (advantage,) = self._advantages([departure], 1.0, deadline)
        self._proposed.append(advantage.mean)
        return advantage

    def record(self, decision: Decision, states: np.ndarray, steps_to_go: int) -> None:
        self._waiting.append(Departure(states, steps_to_go, decision, self.gains.rounds))

    @property
    def is_due(self) -> bool:
        if self._is_exact:  # nothing hangs on it, so it can wait for the end of the session
            return len(self._waiting) >= _BATCH_PAIRS
        pairs = sum(self._pairs(departure, _AUDIT_SHARE) for departure in self._waiting)
        return len(self._waiting) >= _BATCH_DEPARTURES or pairs >= _BATCH_PAIRS

    def settle(self, deadline: Deadline) -> None:
        """Audit the departures that were played. If time runs out, they keep waiting."""
        problem, waiting = self.simulator.problem, self._waiting
        advantages = self._advantages(waiting, _AUDIT_SHARE, deadline) if waiting else []
        self._waiting = []
        for departure, advantage in zip(waiting, advantages, strict=True):
            weight = problem.discount ** (problem.horizon - departure.steps_to_go)
            self.gains.add(departure.round, advantage, weight)
            self._played.append(advantage.mean)
            self.gains_by_rank[departure.decision.chosen].append(advantage.mean)
            if not departure.decision.was_confirmed:
                self._proposed.append(advantage.mean)

    @property
    def _is_exact(self) -> bool:
        return self.simulator.is_deterministic and not self.policy.is_random

    def _pairs(self, departure: Departure, share: float) -> int:
        affordable = share * departure.decision.transitions / (2 * departure.steps_to_go)
        return 1 if self._is_exact else int(min(max(affordable, _FEWEST_PAIRS), _MOST_PAIRS))

    def _advantages(
        self, departures: list[Departure], share: float, deadline: Deadline
    ) -> list[Estimate]:
        counts = [self._pairs(departure, share) for departure in departures]
        owners = np.arange(len(departures)).repeat(counts)
        keys = random_keys(self.rng, len(owners))
        parts = zip(departures, np.split(keys, np.cumsum(counts)[:-1]), strict=True)
        states = np.hstack([columns(d.states, k % d.states.shape[1]) for d, k in parts])
        steps_to_go = np.array([departure.steps_to_go for departure in departures])[owners]
        decisions = [departure.decision for departure in departures]
        actions = np.array([d.actions[:, [0, d.chosen]] for d in decisions])[owners]
        cores = min(self._workers.cores, len(keys))
        shares = [np.arange(first, len(keys), cores) for first in range(cores)]
        model = self.simulator, self.policy, deadline
        jobs = [(*model, columns(states, s), steps_to_go[s], actions[s], keys[s]) for s in shares]
        gaps = np.empty(len(keys))
        gaps[np.concatenate(shares)] = np.concatenate(self._workers.map(_paired_gaps, jobs))
        return [Estimate.of(part) for part in np.split(gaps, np.cumsum(counts)[:-1])]


@np.errstate(over="ignore", invalid="ignore")  # a bad real action can blow a state up
def _paired_gaps(
    simulator: Simulator, policy: Policy, deadline: Deadline, states: np.ndarray,
    steps_to_go: np.ndarray, actions: np.ndarray, keys: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """What the second action gains over the first. `actions` is (pairs, action rows, 2)."""
    act = scripted(simulator, np.hstack([*actions.T])[None], np.ones(2 * len(keys)), policy)
    states, steps_to_go, keys = (np.tile(array, 2) for array in (states, steps_to_go, keys))
    own, other = returns(simulator, act, states, steps_to_go, keys, deadline).reshape(2, -1)
    return np.nan_to_num(other - own).clip(-1e100, 1e100)


def _exceeds(advantages: list[float], errors: float, fewest: int = _FEWEST_DEPARTURES) -> bool:
    """Whether their mean is above 0 by so many standard errors."""
    if len(advantages) < fewest:
        return False
    found = Estimate.of(advantages)
    return found.mean > errors * found.error + 1e-9
