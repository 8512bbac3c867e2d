"""Train with the whole portfolio, and again without the trainer that gave the policy."""

from unittest.mock import patch

import numpy as np

from benchmarks.harness.benchmark import Benchmark, Report, Run
from benchmarks.harness.training import returns_alone, train
from benchmarks.problems import problem_of
from ippc_ospi.experiments.ledger import Record
from ippc_ospi.learning.learner import Learner
from ippc_ospi.learning.portfolio import TRAINERS

SEEDS, SECONDS, MEASURING_SECONDS, MOST_ROUNDS = (3701,), 24, 1, 1024
CASES = (
    # boolean actions
    "SysAdmin_MDP_ippc2011 10", "Tamarisk_MDP_ippc2014 10", "AcademicAdvising_MDP_ippc2014 10",
    "AcademicAdvising_ippc2018 3", "Manufacturer_ippc2018 3", "jobs40", "crews30",
    # integer actions
    "lost_sales10", "joint_order", "max_call", "SupplyChain_or 0",
    # real actions
    "lqr10", "swing_up", "seasonal_dispatch", "life_cycle", "gas_storage", "HVAC_ippc2023 5",
    "MarsRover_ippc2023 5", "PowerGen_ippc2023 5", "RaceCar_ippc2023 5", "Reservoir_ippc2023 5",
    "UAV_ippc2023 5",
    # distant goals
    "night_cleaner", "bottle_crane",
    # hidden states
    "bandit", "rock_survey", "light_dark", "standby_capacity", "mirror_alignment",
    "Traffic_CTM_POMDP_ippc2011 10", "Tamarisk_POMDP_ippc2014 10",
    "AcademicAdvising_POMDP_ippc2014 10",
)  # fmt: skip


def trained(job: tuple[str, int, str | None]) -> Record:
    case, seed, left_out = job
    others = {name: kind for name, kind in TRAINERS.items() if name != left_out}
    with patch.dict(TRAINERS, others, clear=True):
        training, (policy,) = train(problem_of(case), seed, seconds=SECONDS)
    learner, simulator = training.learner, training.simulators[0]
    assert isinstance(learner, Learner)
    returns = returns_alone(simulator, policy, 0, MEASURING_SECONDS)[:MOST_ROUNDS]
    best: dict[str, float] = {}
    for entry in learner.log:
        best[entry.trainer] = max(best.get(entry.trainer, -np.inf), entry.reward)
    return {
        "winner": learner.standings.leader().name.partition(" (")[0],
        "validations": best,
        "returns": [float(f"{own:.6g}") for own in returns],
    }


def measure(run: Run) -> None:
    for seed in SEEDS:
        run.jobs({f"{case} {seed}": (trained, (case, seed, None)) for case in CASES})
        winners = {case: run.records()[f"{case} {seed}"]["winner"] for case in CASES}
        run.jobs(
            {
                f"{case} {seed} without": (trained, (case, seed, winner))
                for case, winner in winners.items()
                if winner in TRAINERS
            }
        )


def report(run: Run) -> Report:
    return {}


BENCHMARK = Benchmark("ablation-trainers", "What each trainer adds", 32, measure, report)
