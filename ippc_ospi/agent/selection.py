"""Policy selection: whether the first-order greedy policy should play in place of another."""

import numpy as np

from ippc_ospi.agent.clock import Clock
from ippc_ospi.estimates import Estimate
from ippc_ospi.policies import Policy
from ippc_ospi.policies.baselines import NoopPolicy
from ippc_ospi.policies.first_order_greedy import FirstOrderGreedy
from ippc_ospi.policies.rollouts import round_returns
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.noise import random_keys

_MANY_ATOMS = 128  # fewer are left to the networks and the search
_ROUNDS = 6
_SLOW_STEP_SECONDS = 2e-4  # with such a simulator, no rival can have learned much


class Selection:
    @classmethod
    def of(cls, simulator: Simulator, clock: Clock, seed: int | None) -> "Selection | None":
        """None if there is no such policy, no time for it, or it is no better than the no-op."""
        if len(simulator.coding.atoms) < _MANY_ATOMS or not (
            policy := FirstOrderGreedy.of(simulator)
        ):
            return None
        rounds = _ROUNDS if simulator.step_cost < _SLOW_STEP_SECONDS else 0
        steps = clock.steps_left + rounds * clock.horizon
        if not clock.affords(
            steps * policy.seconds_a_state(simulator.initial_state, clock.horizon)
        ):
            return None
        selection = cls(simulator, policy, random_keys(np.random.default_rng(seed), rounds))
        return selection if selection.beats(NoopPolicy(simulator.legal_actions)) else None

    def __init__(self, simulator: Simulator, policy: Policy, keys: np.ndarray) -> None:
        self.simulator, self.policy, self._keys = simulator, policy, keys
        self._totals = round_returns(simulator, policy, keys)

    def beats(self, rival: Policy) -> bool:
        """Significantly, on common random numbers; or untested, if there is no time for any."""
        gains = self._totals - round_returns(self.simulator, rival, self._keys)
        return not len(gains) or Estimate.of(gains).sign > 0
