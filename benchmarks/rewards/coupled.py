"""`train` on problems that are too large for a table and do not fall into independent parts."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness.benchmark import Benchmark, Report, Run
from benchmarks.harness.sessions import play, recorded, reward
from benchmarks.harness.tables import table
from benchmarks.problems import COUPLED, COUPLED_MARKS
from ippc_ospi import load_problem
from ippc_ospi.agent import runtime
from ippc_ospi.agent.config import Config, Options
from ippc_ospi.estimates import Estimate
from ippc_ospi.experiments.ledger import Record
from ippc_ospi.experiments.offline import OfflineTraining
from ippc_ospi.policies.comparison import fresh_returns
from ippc_ospi.workers import ALONE

SECONDS, SEEDS = 60, (3201, 3202)
MEASURING_SEED, MEASURING_SECONDS = 3200, 5
SESSION_ROUNDS, SESSION_SECONDS = 20, 6


def trained(job: tuple[str, int]) -> Record:
    """The policy plays alone in our simulator and, for the first seed, in a session."""
    problem, seed = load_problem(COUPLED / job[0]), job[1]
    runtime.warm_up()
    training = OfflineTraining([problem], Config(), None, seed, ALONE, None, print)
    with tempfile.TemporaryDirectory() as folder:
        training.run(SECONDS, file := Path(folder, "policy"))
        assert training.trained
        policy, (simulator,) = training.trained.policy, training.simulators
        alone = Estimate.of(fresh_returns(simulator, policy, MEASURING_SEED, MEASURING_SECONDS))
        record = {"policy": [alone.mean, alone.error, alone.count], "kind": policy.kind}
        if seed == SEEDS[0]:
            options = Options(seed=seed, policy=file)
            record |= recorded(play(problem, SESSION_ROUNDS, SESSION_SECONDS, options))
    return record


def _row(case: str, records: list[Record]) -> list[object]:
    mark = float(COUPLED_MARKS[case]["mark"])
    ranked = sorted((Estimate(*own["policy"]) for own in records), key=lambda own: -own.mean)
    gaps = (np.array([mark - own.mean, own.ci95]) / abs(mark) for own in (ranked[0], ranked[-1]))
    name = case + "†" * (COUPLED_MARKS[case]["kind"] == "specialist")
    kinds = ", ".join(sorted({record["kind"] for record in records}))
    cells = ["{:z.1%} ± {:.1%}".format(*gap) for gap in gaps]
    return [name, kinds, f"{mark:.5g}", *cells, reward(records[0]) or "failed"]


def report(run: Run) -> Report:
    records = run.records()
    rows = (_row(case, [records[f"{case} {seed}"] for seed in SEEDS]) for case in COUPLED_MARKS)
    header = [
        "Case",
        "Kind of policy",
        "Mark",
        "Best seed's gap",
        "Worst seed's gap",
        "Referee's mean",
    ]
    return {"coupled": table(header, rows, labels=2)}


def measure(run: Run) -> None:
    run.jobs({f"{c} {seed}": (trained, (c, seed)) for seed in SEEDS for c in COUPLED_MARKS})


BENCHMARK = Benchmark("coupled", "16 coupled problems, on two seeds", 42, measure, report)
