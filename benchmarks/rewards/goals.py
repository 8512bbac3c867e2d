"""Far goals and hidden states: cold sessions, and two large generated instances."""

import tempfile
from pathlib import Path

from benchmarks.harness.benchmark import Benchmark, Report, Run
from benchmarks.harness.sessions import play, recorded, reward
from benchmarks.harness.tables import table
from benchmarks.harness.training import SECONDS
from benchmarks.problems import GOAL_MARKS, MARKS, generated
from benchmarks.rewards import cold
from ippc_ospi import load_problem, train
from ippc_ospi.agent import runtime
from ippc_ospi.agent.config import Options
from ippc_ospi.experiments.ledger import Record

SEED = 3725
WITHOUT_TABLES = "toy_workshop", "vault", "convoy", "maze"
SARSOP = {"tiger-grid": 2.287, "hallway": 1.000, "4x3.95": None, "network": None}  # lower bounds
TRIANGLE_SIDE, COURSES = 33, 200  # the first is twice the distance of SymNet 2.0's number 13
LARGE = {
    "triangle": f"triangle_tireworld of side {TRIANGLE_SIDE}",
    "programme": f"academic_advising with {COURSES} courses",
}


def _cases(run: Run) -> dict[str, cold.Case]:
    cases = cold.cases_of(GOAL_MARKS | {"maze": MARKS["maze"]})
    cases |= {name: cases[name]._replace(exact=False) for name in WITHOUT_TABLES}
    flat = run.published("flat")
    return cases | {name: cold.Case(str(flat / name), mark, 30) for name, mark in SARSOP.items()}


def triangle(side: int) -> Record:
    return recorded(play(generated.triangle(side), 5, 2 * SECONDS, Options(seed=SEED, fresh=True)))


def programme(folder: str) -> Record:
    """A policy for the domain, from its four small instances, plays alone."""
    runtime.warm_up()
    domain = Path(folder, "domain.rddl")
    small = [load_problem(domain, Path(folder, f"instance{n}.rddl")) for n in (1, 2, 3, 4)]
    with tempfile.TemporaryDirectory() as scratch:
        train(small, file := Path(scratch, "policy"), seconds=SECONDS, seed=SEED)
        options = Options("policy", file, seed=SEED + 1)
        return recorded(play(generated.programme(COURSES, SEED), 10, 300, options))


def measure(run: Run) -> None:
    folder = str(run.published("large") / "academic_advising")
    large = {"triangle": (triangle, TRIANGLE_SIDE), "programme": (programme, folder)}
    run.jobs(large | cold.jobs(_cases(run), (SEED,)))


def report(run: Run) -> Report:
    records = run.records()
    rows = [[title, reward(records[job]) or "failed"] for job, title in LARGE.items()]
    return {
        "goals": cold.gaps(_cases(run), (SEED,), records),
        "goals-large": table(["Instance", "Referee's mean"], rows),
    }


BENCHMARK = Benchmark("goals", "Far goals, and hidden states", 16, measure, report, _cases)
