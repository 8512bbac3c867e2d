"""Far goals and hidden states: cold sessions, and one policy for each of three domains."""

import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.harness.benchmark import Benchmark, Job, Report, Run
from benchmarks.harness.sessions import play, recorded, reward
from benchmarks.harness.tables import table
from benchmarks.harness.training import SECONDS, figures, gap, percent, returns_alone
from benchmarks.problems import GOAL_MARKS, GOALS, MARKS, TEXTBOOK, generated
from ippc_ospi import load_problem, train
from ippc_ospi.agent import runtime
from ippc_ospi.agent.config import Config, Options
from ippc_ospi.estimates import Estimate
from ippc_ospi.experiments.ledger import Record

SEEDS, PRECISION, MEASURING_SECONDS = (3511, 3512, 3513), 2e-3, 4
LATER = "toy_workshop", "vault", "convoy"  # written once the methods worked
SARSOP = {"tiger-grid": 2.287, "hallway": 1.000, "4x3.95": None, "network": None}  # lower bounds
TRANSFERS = {"navigation": ("11", "13"), "recon": ("13",), "academic_advising": ("200", "400")}
TRIANGLE_SIDE = 33  # twice the distance of SymNet 2.0's number 13
_HEADER = ["Case", "Kind of policy", "Mark", "Referee's mean", "Policy's gap", "Worst seed's"]


class Case(NamedTuple):
    folder: str
    mark: float | None
    rounds: int
    seeds: tuple[int, ...] = SEEDS
    exact: bool = True


MAZE = Case(str(TEXTBOOK / "maze"), float(MARKS["maze"]["mark"]), 30, exact=False)


def _cases(run: Run) -> dict[str, Case]:
    cases = {
        name: Case(str(GOALS / name), float(row["mark"]), int(row["rounds"]))
        for name, row in GOAL_MARKS.items()
    }
    cases |= {name: cases[name]._replace(seeds=SEEDS[:1], exact=False) for name in LATER}
    for name, mark in SARSOP.items():
        cases[name] = Case(str(run.published("flat") / name), mark, 30, SEEDS[: 3 if mark else 1])
    return cases


def cold(job: tuple[Case, int]) -> Record:
    """Its last policy then plays alone in our simulator, on fresh noise."""
    case, seed = Case(*job[0]), job[1]
    config = Config.checked({"learning": {"exact": case.exact}}, "the benchmark")
    options = Options(seed=seed, fresh=True, config=config)
    result = play(load_problem(case.folder), case.rounds, SECONDS, options)
    simulator, policy = result.player.simulator, result.player.strategy.base.policy
    alone = returns_alone(simulator, policy, PRECISION * abs(case.mark or 1), MEASURING_SECONDS)
    return recorded(result) | {"policy": figures(alone), "kind": getattr(policy, "kind", None)}


def triangle(seed: int) -> Record:
    problem = generated.triangle(TRIANGLE_SIDE)
    return recorded(play(problem, 5, 2 * SECONDS, Options(seed=seed, fresh=True)))


def transferred(folder: str) -> Record:
    runtime.warm_up()
    domain, record = Path(folder, "domain.rddl"), {}
    small = [load_problem(domain, Path(folder, f"instance{n}.rddl")) for n in (1, 2, 3, 4)]
    with tempfile.TemporaryDirectory() as scratch:
        train(small, file := Path(scratch, "policy"), seconds=SECONDS, seed=SEEDS[0])
        for number in TRANSFERS[Path(folder).name]:
            if (instance := Path(folder, f"instance{number}.rddl")).exists():
                problem = load_problem(domain, instance)
            else:
                problem = generated.programme(int(number), SEEDS[0])
            played = play(problem, 30, 300, Options("policy", file, seed=SEEDS[1]))
            record[number] = recorded(played) | {"horizon": problem.horizon}
    return record


def measure(run: Run) -> None:
    cases, jobs = _cases(run), dict[str, Job]()
    for seed in SEEDS:
        jobs |= {
            f"{n} {seed}": (cold, (own, seed)) for n, own in cases.items() if seed in own.seeds
        }
        if seed == SEEDS[0]:
            jobs |= {name: (transferred, str(run.published("large") / name)) for name in TRANSFERS}
            jobs["triangle"] = triangle, seed
    run.jobs(jobs)


def _row(name: str, case: Case, records: dict[str, Record]) -> list[object]:
    own = sorted((records[f"{name} {seed}"] for seed in case.seeds), key=lambda r: r["policy"][0])
    alone = [Estimate(*record["policy"]) for record in own]
    gaps = [percent(gap(case.mark, found)) if case.mark else found for found in alone]
    played = sorted(map(reward, own), key=lambda found: found.mean if found else -np.inf)
    return [
        name,
        ", ".join(sorted({record["kind"] for record in own})),
        case.mark and f"{case.mark:.5g}",
        played[len(own) // 2] or "failed",
        gaps[len(own) // 2],
        gaps[0] if own[1:] else None,
    ]


def report(run: Run) -> Report:
    records = run.records()
    cold_rows = (_row(name, case, records) for name, case in _cases(run).items())
    played = {f"{name} {n}": records[name][n] for name, own in TRANSFERS.items() for n in own}
    played[f"triangle_tireworld of side {TRIANGLE_SIDE}, from cold"] = records["triangle"]
    rows = [[name, reward(own), f"{max(own['rewards']):.4g}"] for name, own in played.items()]
    return {
        "goals": table(_HEADER, cold_rows, labels=2),
        "goals-large": table(["Instance", "Referee's mean", "Best round"], rows),
    }


BENCHMARKS = (
    Benchmark("goals", "Far goals, and hidden states", 32, measure, report, _cases),
    Benchmark(
        "maze", "The textbook's maze, with no table", 4,
        lambda run: run.jobs({f"maze {seed}": (cold, (MAZE, seed)) for seed in SEEDS}),
        lambda run: {"maze": table(_HEADER, [_row("maze", MAZE, run.records())], labels=2)},
    ),
)  # fmt: skip
