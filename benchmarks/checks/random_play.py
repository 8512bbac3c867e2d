"""The random policy's mean reward in the compiled simulator, and as rddlsim scores it.

python -m benchmarks.checks.random_play

It takes the first instance of every fully observed competition domain, and `RDDLSIM_ROOT`.
"""

import re

import numpy as np

from ippc_ospi import OspiError
from ippc_ospi.agent.config import Options
from ippc_ospi.competition.client import Venue, compete
from ippc_ospi.competition.rddlsim import running_rddlsim
from ippc_ospi.estimates import Estimate
from ippc_ospi.policies.baselines import RandomPolicy
from ippc_ospi.policies.rollouts import round_returns
from ippc_ospi.problem import Problem, load_problem
from ippc_ospi.problem.catalog import catalog
from ippc_ospi.simulator import build_simulator
from ippc_ospi.simulator.noise import random_keys

STEPS = 2400  # on rddlsim, in whole rounds


def compare(problem: Problem) -> tuple[Estimate, Estimate, float]:
    """Also their gap in standard errors, by the spread of our own many rounds."""
    rounds, rng = max(STEPS // problem.horizon, 10), np.random.default_rng(5)
    with running_rddlsim(problem, rounds, 600, seed=5) as server:
        result = compete(Venue(problem.name, "127.0.0.1", server.port), Options("random", seed=6))
    if result.fault:
        raise result.fault
    simulator = build_simulator(problem)
    policy = RandomPolicy(simulator.legal_actions, rng)
    ours = round_returns(simulator, policy, random_keys(rng, 4000))
    theirs = Estimate.of(result.rewards)
    error = ours.std() * np.sqrt(1 / rounds + 1 / len(ours)) + 1e-9
    return Estimate.of(ours), theirs, (theirs.mean - ours.mean()) / error


if __name__ == "__main__":
    print("| Domain | Compiled | rddlsim | Gap in standard errors |\n| --- | ---: | ---: | ---: |")
    for name in catalog():
        if re.search(r"ippc20\d\d$", name) and "POMDP" not in name:
            try:
                ours, theirs, gap = compare(load_problem(name, 1, semantics="rddlsim"))
                print(f"| {name} | {ours} | {theirs} | {gap:+.1f} |", flush=True)
            except OspiError as error:
                print(f"| {name} | | {str(error)[:80]} | |", flush=True)
