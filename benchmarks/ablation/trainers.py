"""Train with the whole portfolio, and again without the trainer that gave the policy."""

from unittest.mock import patch

import numpy as np

from benchmarks.harness.benchmark import Benchmark, Report, Run
from benchmarks.harness.tables import marked, table
from benchmarks.harness.training import returns_alone, train
from benchmarks.problems import problem_of
from ippc_ospi import Config
from ippc_ospi.agent import runtime
from ippc_ospi.estimates import Estimate, compare
from ippc_ospi.experiments.ledger import Record
from ippc_ospi.learning.learner import Learner
from ippc_ospi.learning.portfolio import TRAINERS

SEED, SECONDS, MEASURING_SECONDS, MOST_ROUNDS = 3702, 24, 1, 1024
WITHOUT_TABLES = "inventory20", "crews30"
CASES = (
    # boolean actions
    "SysAdmin_MDP_ippc2011 10", "Tamarisk_MDP_ippc2014 10", "AcademicAdvising_MDP_ippc2014 10",
    "AcademicAdvising_ippc2018 3", "Manufacturer_ippc2018 3", "crews30",
    # integer actions
    "inventory20", "lost_sales10", "joint_order", "max_call", "SupplyChain_or 0",
    # real actions
    "lqr10", "swing_up", "seasonal_dispatch", "life_cycle", "gas_storage", "HVAC_ippc2023 5",
    "MarsRover_ippc2023 5", "PowerGen_ippc2023 5", "RaceCar_ippc2023 5", "Reservoir_ippc2023 5",
    "UAV_ippc2023 5",
    # distant goals
    "night_cleaner", "bottle_crane",
    # hidden states
    "bandit", "rock_survey", "light_dark", "standby_capacity", "mirror_alignment", "convoy",
    "Traffic_CTM_POMDP_ippc2011 10", "Tamarisk_POMDP_ippc2014 10",
    "AcademicAdvising_POMDP_ippc2014 10",
)  # fmt: skip


def trained(job: tuple[str, str | None]) -> Record:
    case, left_out = job
    others = {name: kind for name, kind in TRAINERS.items() if name != left_out}
    config = Config(learning={"exact": case not in WITHOUT_TABLES})
    runtime.warm_up()  # which needs every trainer
    with patch.dict(TRAINERS, others, clear=True):
        training, (policy,) = train(problem_of(case), SEED, seconds=SECONDS, config=config)
    learner, simulator = training.learner, training.simulators[0]
    assert isinstance(learner, Learner)
    returns = returns_alone(simulator, policy, 0, MEASURING_SECONDS)[:MOST_ROUNDS]
    winner = learner.standings.leader().name
    return {"winner": winner, "returns": [float(f"{own:.6g}") for own in returns]}


def _winners(run: Run) -> dict[str, str]:
    """The kind of trainer, for each case that one won."""
    kinds = {case: run.records()[case]["winner"].partition(" (")[0] for case in CASES}
    return {case: kind for case, kind in kinds.items() if kind in TRAINERS}


def measure(run: Run) -> None:
    run.jobs({case: (trained, (case, None)) for case in CASES})
    run.jobs({f"{case} without": (trained, (case, kind)) for case, kind in _winners(run).items()})


def report(run: Run) -> Report:
    records, winners, rows = run.records(), _winners(run), []
    for kind in TRAINERS:
        cases = [case for case, winner in winners.items() if winner == kind]
        rows += [] if cases else [[kind, "it won no case", None, None, None]]
        for case in cases:
            whole, without = records[case], records[f"{case} without"]
            ours, theirs = (np.array(own["returns"], float) for own in (whole, without))
            loss = compare(ours, theirs)
            names = kind * (case == cases[0]), case, without["winner"]
            rows.append([*names, Estimate.of(ours), marked(loss, loss.sign)])
    header = ["Left out", "Case", "Its place is taken by", "Reward with it", "Loss"]
    return {"ablation-trainers": table(header, rows, labels=3)}


BENCHMARK = Benchmark("ablation-trainers", "What each trainer adds", 37, measure, report)
