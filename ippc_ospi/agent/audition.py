"""Whether the marginal policy should play in place of the one that was learned, or of none."""

import time

import numpy as np

from ippc_ospi.agent.clock import Clock
from ippc_ospi.estimates import Estimate
from ippc_ospi.learning.marginal import MarginalPolicy
from ippc_ospi.search.baselines import IdlePolicy
from ippc_ospi.search.ingredients import Policy
from ippc_ospi.search.rollouts import round_returns
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.noise import random_keys

_MANY_ATOMS = 128  # fewer are left to the networks and the search
_ROUNDS = 6
_SHARE = 0.5  # of the clock, at most, for trying it out and playing it


class Audition:
    @classmethod
    def of(cls, simulator: Simulator, clock: Clock, seed: int | None) -> "Audition | None":
        """None if there is no such policy, no time for it, or it is no better than idling."""
        if len(simulator.coding.atoms) < _MANY_ATOMS or not (
            policy := MarginalPolicy.of(simulator)
        ):
            return None
        start = time.monotonic()
        policy.gains(simulator.initial_state[:, 0], policy.steps)
        steps = clock.steps_left + (_ROUNDS * clock.horizon if simulator.program else 0)
        if (time.monotonic() - start) * steps > _SHARE * clock.spare:
            return None
        audition = cls(simulator, policy, seed)
        return audition if audition.beats(IdlePolicy(simulator.legal_actions)) else None

    def __init__(self, simulator: Simulator, policy: MarginalPolicy, seed: int | None) -> None:
        self.simulator, self.policy = simulator, policy
        self._keys = random_keys(np.random.default_rng(seed), _ROUNDS)
        self._totals = round_returns(simulator, policy, self._keys) if simulator.program else None

    def beats(self, rival: Policy) -> bool:
        """Significantly, on shared luck. On the slow simulator, no rival can have learned much."""
        if self._totals is None:
            return True
        return Estimate.of(self._totals - round_returns(self.simulator, rival, self._keys)).sign > 0
