"""What single departures from a session's policy could gain, given far more time than a session.

python -m benchmarks.search.headroom DOMAIN INSTANCE

The policy is the one in the cache. In states that it meets, whole rollouts pick the best of its
first 32 proposals, and fresh ones give that action's advantage. The mean advantage times the
horizon is a first-order estimate of the gain in a round.
"""

import sys

import numpy as np

from ippc_ospi import load_problem
from ippc_ospi.agent import runtime
from ippc_ospi.belief import planning_simulator
from ippc_ospi.estimates import Estimate
from ippc_ospi.policies import Policy
from ippc_ospi.policies.cache import cache_path
from ippc_ospi.policies.files import load_policy
from ippc_ospi.policies.rollouts import returns, scripted, visited_states
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.noise import random_keys

STATES, PROPOSALS, FINALISTS = 1000, 32, 4
SCREENING_ROLLOUTS, CHOOSING_ROLLOUTS, FRESH_ROLLOUTS = 64, 512, 1024


def best_advantage(
    simulator: Simulator,
    policy: Policy,
    state: np.ndarray,
    steps_to_go: int,
    rng: np.random.Generator,
) -> float:
    actions = policy.propose(state, np.array([steps_to_go]), PROPOSALS).actions

    def advantages(rivals: np.ndarray, rollouts: int) -> np.ndarray:
        """(rivals, rollouts) over the policy's own action, on common random numbers."""
        first = actions[:, np.append(0, rivals)].repeat(rollouts, axis=1)
        keys = np.tile(random_keys(rng, rollouts), 1 + len(rivals))
        act = scripted(simulator, first[None], np.ones(len(keys)), policy)
        starts, times = state.repeat(len(keys), axis=1), np.full(len(keys), steps_to_go)
        found = returns(simulator, act, starts, times, keys).reshape(-1, rollouts)
        return found[1:] - found[0]

    rivals = np.arange(1, actions.shape[1])
    if not len(rivals):
        return 0.0
    rivals = rivals[np.argsort(-advantages(rivals, SCREENING_ROLLOUTS).mean(axis=1))[:FINALISTS]]
    estimates = map(Estimate.of, advantages(rivals, CHOOSING_ROLLOUTS))
    bounds = np.array([estimate.mean - estimate.error for estimate in estimates])
    if bounds.max() <= 1e-9:
        return 0.0
    return float(advantages(rivals[[bounds.argmax()]], FRESH_ROLLOUTS).mean())


def main(domain: str, instance: str) -> None:
    runtime.warm_up()
    simulator = planning_simulator(load_problem(domain, instance), True)
    policy, rng = load_policy(cache_path(simulator), simulator).policy, np.random.default_rng(0)
    states, times = visited_states(simulator, policy, STATES, rng)
    gains = [
        simulator.problem.horizon * best_advantage(simulator, policy, states[:, [i]], time, rng)
        for i, time in enumerate(times.tolist())
    ]
    print(f"{domain} {instance}: {Estimate.of(gains)} a round")


if __name__ == "__main__":
    main(*sys.argv[1:])
