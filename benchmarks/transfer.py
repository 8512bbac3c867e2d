"""A policy trained on three small instances plays a larger one alone; and what its size costs.

    python benchmarks/transfer.py

Training has one core. The reward is pyRDDLGym's, and a decision's memory is the peak that Python,
NumPy and the kernels allocate during it.
"""

import argparse
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
from growth import instance
from textbook import CASES, FOLDER

from ippc_ospi import Problem, load_problem, train
from ippc_ospi.agent import runtime
from ippc_ospi.agent.config import Options
from ippc_ospi.belief import planning_simulator
from ippc_ospi.competition.local import run_session
from ippc_ospi.competition.presets import Terms
from ippc_ospi.deadline import NEVER
from ippc_ospi.estimates import Estimate
from ippc_ospi.policies.baselines import ConstantPolicy
from ippc_ospi.policies.constant import best_constant_action
from ippc_ospi.policies.files import load_policy
from ippc_ospi.policies.rollouts import round_returns
from ippc_ospi.problem.catalog import catalog_entry
from ippc_ospi.simulator.noise import random_keys

SMALL, SEED, SIZES = Path(__file__).parent / "transfer", 2911, (50, 500, 5000)


def alone(small: list[Problem], large: Problem, seconds: float, file: Path) -> Estimate:
    train(small, file, seconds=seconds, seed=SEED)
    result = run_session(
        large, Terms(rounds=50, time_allowed=300), Options("policy", file, seed=SEED + 1)
    )
    assert not result.fault, result.fault
    return Estimate.of(result.rewards)


def textbook(name: str, case: str, file: Path) -> None:
    domain = FOLDER / case / "domain.rddl"
    small = [load_problem(domain, path) for path in sorted(SMALL.glob(f"{name}*.rddl"))]
    found = alone(small, load_problem(FOLDER / case), 60, file)
    print(f"{case}: {found}; the optimum is {CASES[case]['mark']}", flush=True)


def reservoir(file: Path) -> None:
    *small, large = (load_problem("Reservoir_ippc2023", number) for number in (1, 2, 3, 5))
    found, simulator = alone(small, large, 300, file), planning_simulator(large)
    rng = np.random.default_rng(SEED)
    constant = ConstantPolicy(
        simulator.useful_actions, best_constant_action(simulator, 256, rng, NEVER)
    )
    rival = Estimate.of(round_returns(simulator, constant, random_keys(rng, 100)))
    print(f"Reservoir 5: {found}; the best constant action earns {rival} in simulation", flush=True)


def sizes(file: Path) -> None:
    name = "SysAdmin_MDP_ippc2011"
    train([load_problem(name, 1)], file, seconds=3, network="relational", seed=SEED)
    print("| Computers | Loading, s | A decision, ms | Loading, MB | A decision, MB |")
    for size in SIZES:
        (path := file.with_name("instance.rddl")).write_text(instance(size))
        files = catalog_entry(name).files("1")[0], path
        timed, traced = (planning_simulator(load_problem(*files), prune=True) for _ in range(2))
        state, left, start = timed.initial_state, np.array([40]), time.monotonic()
        policy = load_policy(file, timed).policy
        loading, decision = (
            time.monotonic() - start,
            min(policy.seconds_a_state(state, 40) for _ in range(20)),
        )
        tracemalloc.start()
        policy = load_policy(file, traced).policy
        kept, peak = tracemalloc.get_traced_memory()
        tracemalloc.reset_peak()
        policy.propose(state, left, 1)
        megabytes = peak / 2**20, (tracemalloc.get_traced_memory()[1] - kept) / 2**20
        tracemalloc.stop()
        print("|", size, "|", *(f"{n:.3g} |" for n in (loading, 1000 * decision, *megabytes)))


PARTS = {
    "inventory": lambda file: textbook("inventory", "inventory20", file),
    "fleet": lambda file: textbook("fleet", "fleet30", file),
    "reservoir": reservoir,
    "sizes": sizes,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", action="append", choices=PARTS)
    parts = parser.parse_args().part or PARTS
    runtime.warm_up()
    with tempfile.TemporaryDirectory() as folder:
        for part in parts:
            PARTS[part](Path(folder, "policy.safetensors"))
