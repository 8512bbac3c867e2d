"""The advantage of a departure, by paired rollouts of a policy to the end of the round."""

import time
from dataclasses import dataclass

import numpy as np

from ippc_ospi.deadline import Deadline
from ippc_ospi.estimates import Estimate
from ippc_ospi.policies import Policy
from ippc_ospi.policies.rollouts import returns, scripted
from ippc_ospi.search.decision import WAVE_SECONDS, Decision
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.batches import columns
from ippc_ospi.simulator.coupling import ByAction, ByStep, Coupling
from ippc_ospi.simulator.noise import random_keys
from ippc_ospi.workers import Workers

_FEWEST_PAIRS, _MOST_PAIRS = 32, 512  # of rollouts for one departure
_FEWEST_SLOW_PAIRS, _MOST_OVERRUN = 8, 2  # the second is in multiples of its share of the time
_CLEARLY_LESS = 0.6  # of a standard error


@dataclass(frozen=True)
class Departure:
    """A decision to leave the policy, with the state and the round in which it was made."""

    states: np.ndarray  # (state rows, particles)
    steps_to_go: int
    decision: Decision
    round: int
    weight: float = 1.0  # the departures that it stands for


class PairedRollouts:
    """A `share` is of what the decision itself took."""

    def __init__(
        self, simulator: Simulator, policy: Policy, rng: np.random.Generator, workers: Workers
    ) -> None:
        self.simulator, self.policy, self.rng, self._workers = simulator, policy, rng, workers
        self._step_seconds = simulator.step_cost  # until it is measured
        self._coupling: type[Coupling] | None = None  # until it is chosen

    @property
    def is_exact(self) -> bool:
        return self.simulator.is_deterministic and not self.policy.is_random

    def pairs(self, departure: Departure, share: float) -> int:
        steps = share * departure.decision.transitions
        pairs = min(max(steps / (2 * departure.steps_to_go), _FEWEST_PAIRS), _MOST_PAIRS)
        affordable = max(self.affordable(departure, share), share * _FEWEST_SLOW_PAIRS)
        return 1 if self.is_exact else int(min(pairs, affordable))

    def affordable(self, departure: Departure, share: float) -> float:
        """The pairs that the clock allows, if there is one. Some policies are slow to call."""
        seconds = _MOST_OVERRUN * share * departure.decision.seconds
        return seconds / (2 * departure.steps_to_go * self._step_seconds)

    def advantages(
        self, departures: list[Departure], share: float, deadline: Deadline, steps: int = 1
    ) -> list[Estimate]:
        """Of so many steps of each one's plan."""
        self._coupling = self._coupling or self._best_coupling(departures[0], deadline)
        return self._sampled(departures, share, deadline, steps, self._coupling)

    def _best_coupling(self, departure: Departure, deadline: Deadline) -> type[Coupling]:
        """By trial, on rollouts that serve nothing else."""
        can_repeat = self.simulator.legal_actions.available is not None
        if self.is_exact or not can_repeat or self.pairs(departure, 1.0) < _FEWEST_SLOW_PAIRS * 2:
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
        counts = [self.pairs(departure, share) for departure in departures]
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
        gaps, start = np.empty(len(keys)), time.perf_counter()
        gaps[np.concatenate(shares)] = np.concatenate(self._workers.map(_paired_gaps, jobs))
        waves = steps_to_go.max() * WAVE_SECONDS
        a_step = (time.perf_counter() - start - waves) / (2 * steps_to_go.sum())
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
