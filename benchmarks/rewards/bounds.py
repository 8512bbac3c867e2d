"""The bound that `solve` finds, beside the marks, Topaloglu's bounds and our own sessions."""

import contextlib
import io
import json
import re
import time
from collections.abc import Iterable
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks.harness.benchmark import Benchmark, Job, Report, Run
from benchmarks.harness.tables import table
from benchmarks.problems import (
    CLASSIC,
    COUPLED,
    COUPLED_MARKS,
    MARKS,
    TEXTBOOK,
    UNSEEN,
    UNSEEN_MARKS,
    labelled,
)
from benchmarks.problems.airline import Network
from benchmarks.rewards import airline
from benchmarks.rewards.competitions import DOMAINS_OF_2023
from ippc_ospi import InputError
from ippc_ospi.agent import runtime
from ippc_ospi.cli.inspecting import solve
from ippc_ospi.experiments.bounding import beyond_tables
from ippc_ospi.experiments.ledger import FILE_NAME, Record, read_records

SEED, SECONDS, SHORT_SECONDS = 3758, 60, 20  # the first is for the coupled problems
_COUPLED = list(COUPLED_MARKS)[:11]
_COMPETITIONS = {"classic": (CLASSIC, "10"), "timers": (DOMAINS_OF_2023, "5")}


def solved(job: tuple[list[str], int]) -> Record:
    runtime.warm_up()
    start = time.perf_counter()
    try:
        with contextlib.redirect_stdout(io.StringIO()) as output:
            solve(job[0], seconds=job[1], seed=SEED, as_json=True)
    except InputError as error:
        return {"upper_bound": None, "method": str(error)}
    return json.loads(output.getvalue()) | {"seconds": time.perf_counter() - start}


def network(path: str) -> Record:
    problem = Network.read(Path(path).read_text()).problem()
    claim, method = beyond_tables(problem, None, None, SHORT_SECONDS, SEED, print)
    return {"upper_bound": claim.upper, "method": method}


def _published_bounds(run: Run) -> dict[str, float]:
    """Those in Topaloglu's paper, as that README's table quotes them."""
    text = (run.published(airline.SOURCE) / "README.md").read_text()
    rows = re.findall(r"^\| (rm_200_[45]_\S+) \| ([\d,]+)", text, re.M)
    return {name: float(bound.replace(",", "")) for name, bound in rows}


def measure(run: Run) -> None:
    jobs: dict[str, Job] = {own: (solved, ([str(COUPLED / own)], SECONDS)) for own in _COUPLED}
    for case in MARKS:
        words = [str(TEXTBOOK / case)] if (TEXTBOOK / case).is_dir() else case.split()
        jobs[case] = solved, (words, SHORT_SECONDS)
    jobs |= {own: (solved, ([str(UNSEEN / own)], SHORT_SECONDS)) for own in UNSEEN_MARKS}
    paths = {p.stem: str(p) for p in run.published(airline.SOURCE).glob("data/**/rm_*.txt")}
    jobs |= {name: (network, paths[name]) for name in _published_bounds(run)}
    for domains, instance in _COMPETITIONS.values():
        jobs |= {domain: (solved, ([domain, instance], SHORT_SECONDS)) for domain in domains}
    run.jobs(jobs)


def _excess(record: Record, mark: float) -> float:
    return np.inf if record["upper_bound"] is None else (record["upper_bound"] - mark) / abs(mark)


def _rows(records: dict[str, Record], marks: dict[str, float]) -> Iterable[list[str]]:
    for name, mark in marks.items():
        if (record := records[name])["upper_bound"] is None:
            yield [labelled(name), record["method"].rpartition(": ")[2], f"{mark:.5g}", "none", ""]
        elif record.get("value") is None:
            method = re.sub(r" on \S+ rounds,|, since.*|.*; and |\bthe ", "", record["method"])
            figures = f"{mark:.5g}", f"{record['upper_bound']:.5g}", f"{_excess(record, mark):z.1%}"
            yield [labelled(name), method, *figures]


def _section(records: dict[str, Record], marks: dict[str, float], title: str) -> str:
    text = table(["Case", "Method", title, "Bound", "Above it by"], _rows(records, marks), labels=2)
    exact = [name for name in marks if records[name].get("value") is not None]
    middle = median(_excess(records[name], mark) for name, mark in marks.items())
    solved_exactly = f" The other {len(exact)} are solved exactly." if exact else ""
    return f"{text}\n**The median is {middle:z.1%}.**{solved_exactly}\n"


def _earned(run: Run) -> dict[str, float]:
    """By domain, the mean reward of its session in the benchmark of its competition."""
    means = {}
    for name, (domains, _) in _COMPETITIONS.items():
        sessions = read_records(run.folder.parent / name / FILE_NAME)
        rewards = {own.get("domain", own["job"]): own["rewards"] for own in sessions}
        means |= {domain: float(np.mean(rewards[domain])) for domain in domains}
    return dict(sorted(means.items()))


def report(run: Run) -> Report:
    records, theirs = run.records(), _published_bounds(run)
    excesses = [_excess(records[name], bound) for name, bound in theirs.items()]
    return {
        "bounds-coupled": _section(
            records, {case: float(COUPLED_MARKS[case]["mark"]) for case in _COUPLED}, "Reference"
        ),
        "bounds-textbook": _section(
            records,
            {case: float(row["mark"]) for case, row in (MARKS | UNSEEN_MARKS).items()},
            "Reference",
        ),
        "bounds-airline": f"from {min(excesses):+.2%} to {max(excesses):+.2%}",
        "bounds-competitions": _section(records, _earned(run), "Our session"),
    }


BENCHMARK = Benchmark(
    "bounds", "Upper bounds on 79 problems", 28, measure, report, _published_bounds
)
