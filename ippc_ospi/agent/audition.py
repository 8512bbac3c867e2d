"""Whether the marginal policy should play in place of the one that was learned, or of none."""

import time

import numpy as np

from ippc_ospi.agent.clock import Clock
from ippc_ospi.estimates import Estimate
from ippc_ospi.learning.marginal import MarginalPolicy
from ippc_ospi.search.ingredients import Policy
from ippc_ospi.search.rollouts import round_returns
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.noise import random_keys

MANY_ATOMS = 128  # with fewer, a network soon learns all that the marginal policy knows
_ROUNDS = 6
_SHARE = 0.5  # of the clock, at most, for trying it out and playing it


class Audition:
    @classmethod
    def of(cls, simulator: Simulator, clock: Clock, seed: int | None) -> "Audition | None":
        """None if there is no such policy, or no time for it."""
        if len(simulator.coding.atoms) < MANY_ATOMS or not (policy := MarginalPolicy.of(simulator)):
            return None
        start = time.monotonic()
        policy.gains(simulator.initial_state[:, 0], policy.steps)
        steps = clock.steps_left + (_ROUNDS * clock.horizon if simulator.program else 0)
        is_affordable = (time.monotonic() - start) * steps < _SHARE * clock.spare
        return cls(simulator, policy, seed) if is_affordable else None

    def __init__(self, simulator: Simulator, policy: MarginalPolicy, seed: int | None) -> None:
        self.simulator, self.policy = simulator, policy
        self._keys = random_keys(np.random.default_rng(seed), _ROUNDS)
        self._totals = round_returns(simulator, policy, self._keys) if simulator.program else None

    def beats(self, rival: Policy, is_trained: bool) -> bool:
        """Significantly, on shared luck. Without a fast simulator, it only stands in for none."""
        if self._totals is None:
            return not is_trained
        return Estimate.of(self._totals - round_returns(self.simulator, rival, self._keys)).sign > 0
