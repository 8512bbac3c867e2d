"""A policy trained on three small instances plays a larger one alone, with numeric and concurrent
actions."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness.benchmark import Benchmark, Report, Run
from benchmarks.harness.sessions import play, recorded, reward
from benchmarks.harness.tables import table
from benchmarks.problems import FOLDER, MARKS, TEXTBOOK, problem_of
from ippc_ospi import Problem, load_problem, train
from ippc_ospi.agent import runtime
from ippc_ospi.agent.config import Options
from ippc_ospi.belief import planning_simulator
from ippc_ospi.deadline import NEVER
from ippc_ospi.estimates import Estimate
from ippc_ospi.experiments.ledger import Record
from ippc_ospi.policies.baselines import ConstantPolicy
from ippc_ospi.policies.constant import best_constant_action
from ippc_ospi.policies.rollouts import round_returns
from ippc_ospi.simulator.noise import random_keys

ROUNDS, SEED = 50, 3752
CASES = {"inventory20": "products", "fleet30": "machines"}


def _alone(small: list[Problem], large: Problem, seconds: float) -> Record:
    runtime.warm_up()
    with tempfile.TemporaryDirectory() as folder:
        train(small, file := Path(folder, "policy"), seconds=seconds, seed=SEED)
        return recorded(play(large, ROUNDS, 300, Options("policy", file, seed=SEED + 1)))


def textbook(case: str) -> Record:
    instances = sorted((FOLDER / "transfer").glob(f"{case.rstrip('0123456789')}*.rddl"))
    small = [load_problem(TEXTBOOK / case / "domain.rddl", path) for path in instances]
    return _alone(small, problem_of(case), 60)


def reservoir(domain: str) -> Record:
    *small, large = (load_problem(domain, number) for number in (1, 2, 3, 5))
    record, simulator = _alone(small, large, 120), planning_simulator(large)
    rng = np.random.default_rng(SEED)
    action = best_constant_action(simulator, 256, rng, NEVER)
    constant = ConstantPolicy(simulator.useful_actions, action)
    return record | {"constant": round_returns(simulator, constant, random_keys(rng, 100)).tolist()}


def measure(run: Run) -> None:
    jobs = {case: (textbook, case) for case in CASES}
    run.jobs({"reservoir": (reservoir, "Reservoir_ippc2023"), **jobs})


def report(run: Run) -> Report:
    records = run.records()
    rows = [
        [f"4, 5 and 6 {objects}, for 60 s", case, reward(records[case]),
         f"the optimum, {float(MARKS[case]['mark']):.0f}"]
        for case, objects in CASES.items()
    ]  # fmt: skip
    own = records["reservoir"]
    rival = f"the best constant action, {Estimate.of(own['constant'])} in simulation"
    rows.append(["Reservoir 1 to 3 of IPPC 2023, for 120 s", "Reservoir 5", reward(own), rival])
    return {"transfer": table(["Trained on", "Plays alone", "Reward", "Against"], rows, labels=2)}


BENCHMARK = Benchmark("transfer", "One policy a domain, with numeric actions", 5, measure, report)
