"""Compare policies on common random numbers that none of them was trained or chosen on."""

import math

import numpy as np

from ippc_ospi.deadline import NEVER, Deadline
from ippc_ospi.policies import Policy
from ippc_ospi.policies.rollouts import round_returns
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.noise import random_keys

_SECONDS_A_POLICY = 0.03  # roughly
_FEWEST_ROUNDS, _MOST_ROUNDS = 6, 512
_STREAM = 2  # of a seed's random numbers; the referee has the first


class Comparison:
    def __init__(self, simulator: Simulator, seed: int | None = 0) -> None:
        self.simulator = simulator
        self.rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_STREAM,)))
        round_cost = simulator.problem.horizon * simulator.step_cost
        self.rounds = int(np.clip(_SECONDS_A_POLICY / round_cost, _FEWEST_ROUNDS, _MOST_ROUNDS))
        self.seconds_a_policy = self.rounds * round_cost
        self._keys = random_keys(self.rng, self.rounds)

    @np.errstate(over="ignore", invalid="ignore")  # a bad real action can blow a state up
    def mean(self, policy: Policy, deadline: Deadline = NEVER, rounds: int | None = None) -> float:
        """Its mean reward; with `rounds`, only over the first so many."""
        is_certain = self.simulator.is_deterministic and not policy.is_random
        keys = self._keys[: 1 if is_certain else rounds]
        mean = float(round_returns(self.simulator, policy, keys, deadline).mean())
        return mean if math.isfinite(mean) else -math.inf
