"""Rollouts of plans, with a return for each component.

A plan is (steps, action rows). The policy acts after its last step, wherever it has NaN, and in any
component for which it is illegal.
"""

from dataclasses import dataclass

import numpy as np

from ippc_ospi.deadline import Deadline
from ippc_ospi.policies import Policy
from ippc_ospi.simulator import Simulator, noise
from ippc_ospi.simulator.batches import columns
from ippc_ospi.simulator.credit import Credit, Undivided

_WORST = -1e100  # the return of a rollout that has blown up


@dataclass(frozen=True)
class PlanRollouts:
    """Plays many plans from one state, on common random numbers."""

    simulator: Simulator
    policy: Policy
    credit: Credit | Undivided

    @np.errstate(over="ignore", invalid="ignore")
    def __call__(
        self, particles: np.ndarray, steps_to_go: int, plans: np.ndarray, keys: np.ndarray,
        horizon: int, deadline: Deadline,
    ) -> np.ndarray:  # fmt: skip
        """(components, plans, keys) `plans` is (steps, action rows, plans)."""
        count, samples = plans.shape[2], len(keys)
        keys = np.tile(keys, count)
        states, weights = columns(particles, keys % particles.shape[1]), np.ones(len(keys))
        totals = np.zeros((self.credit.count, len(keys)))
        for step in range(min(horizon, steps_to_go)):
            deadline.enforce()
            if step < len(plans):
                actions, can_act = self._planned(states, steps_to_go - step, plans[step], samples)
            else:
                actions, can_act = self._own(states, steps_to_go - step)
            outcome = self.credit.step(states, actions, noise.derive(keys, step, 1))
            weights *= can_act
            totals += outcome.rewards if weights.min() == 1 else _weighted(outcome.rewards, weights)
            states = outcome.states
            weights *= self.simulator.problem.discount * ~outcome.terminal
            if not weights.any():
                break
        return np.where(np.abs(totals) < -_WORST, totals, _WORST).reshape(-1, count, samples)

    def _planned(
        self, states: np.ndarray, steps_to_go: int, wanted: np.ndarray, samples: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """An action for each column, and whether it has one."""
        can_act, is_open = np.ones(states.shape[1], bool), np.isnan(wanted)
        given: np.ndarray = np.where(is_open, 0, wanted).astype(self.simulator.coding.dtype)
        actions = given.repeat(samples, axis=1)
        if is_open.any():
            own, can_act = self._own(states, steps_to_go)
            actions = np.where(is_open.repeat(samples, axis=1), own, actions)
        is_legal = self.credit.are_legal(states, actions)
        if len(broken := np.flatnonzero(~is_legal.all(axis=0))):
            own, can_act[broken] = self._own(columns(states, broken), steps_to_go)
            is_kept = is_legal[:, broken][self.credit.owners]
            actions[:, broken] = np.where(is_kept, actions[:, broken], own)
        return actions, can_act

    def _own(self, states: np.ndarray, steps_to_go: int) -> tuple[np.ndarray, np.ndarray]:
        batch = states.shape[1]
        found = self.policy.propose(states, np.full(batch, steps_to_go), 1)
        if len(found.owners) == batch:
            return found.actions, np.ones(batch, bool)
        actions = self.simulator.coding.noop(batch)
        actions[:, found.owners] = found.actions
        return actions, np.bincount(found.owners, minlength=batch) > 0


def _weighted(rewards: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """What follows the end of a round may not even be a number."""
    return np.where(weights > 0, rewards * weights, 0)
