"""Compare policies on common random numbers that none of them was trained or chosen on."""

import contextlib

import numpy as np

from ippc_ospi.deadline import NEVER, Deadline, OutOfTime
from ippc_ospi.errors import OspiError
from ippc_ospi.policies import Policy
from ippc_ospi.policies.rollouts import round_returns, totals_of, whole_rounds
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.noise import random_keys

_SECONDS_A_POLICY = 0.03  # roughly
_FEWEST_ROUNDS, _USUAL_ROUNDS, _MOST_ROUNDS = 6, 512, 2**15
_MOST_FRESH_ROUNDS, _BATCH = 20_000, 2048
_STREAM, _FRESH_STREAM = 2, 4  # of a seed's random numbers; the referee has the first and third


class Comparison:
    """Gives the returns that `estimates.compare` takes: round i has the same noise for all."""

    def __init__(self, simulator: Simulator, seed: int | None = 0) -> None:
        self.simulator = simulator
        self.rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_STREAM,)))
        round_cost = simulator.problem.horizon * simulator.step_cost
        self.rounds = int(np.clip(_SECONDS_A_POLICY / round_cost, _FEWEST_ROUNDS, _USUAL_ROUNDS))
        self.seconds_a_policy = self.rounds * round_cost
        self.keys = random_keys(self.rng, _MOST_ROUNDS)

    @np.errstate(over="ignore", invalid="ignore")  # a bad real action can blow a state up
    def returns(
        self, policy: Policy, deadline: Deadline = NEVER, rounds: int | None = None
    ) -> np.ndarray:
        """Of the first so many rounds; by default, a quick look's."""
        keys = self.keys[: rounds or self.rounds]
        is_certain = self.simulator.is_deterministic and not policy.is_random
        found = round_returns(self.simulator, policy, keys[:1] if is_certain else keys, deadline)
        return np.broadcast_to(np.where(np.isfinite(found), found, -np.inf), keys.shape)


@np.errstate(over="ignore", invalid="ignore")
def fresh_returns(
    simulator: Simulator, policy: Policy, seed: int | None, seconds: float
) -> np.ndarray:
    """Of whole rounds that played no part in choosing it, as many as fit in about that time.
    With one seed, each has the same noise for every policy."""
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_FRESH_STREAM,)))
    deadline, found, count = NEVER.within(seconds, grace=10 * seconds), [np.empty(0)], 0
    with contextlib.suppress(OutOfTime, OspiError):  # a round may never end
        while count < _MOST_FRESH_ROUNDS and (not count or deadline.seconds_left > seconds / 2):
            keys = random_keys(rng, min(max(count, _FEWEST_ROUNDS), _BATCH))
            steps = whole_rounds(simulator, policy, keys, deadline)
            found.append(totals_of(steps, len(keys), simulator.problem.discount))
            count += len(keys)
    return np.concatenate(found)
