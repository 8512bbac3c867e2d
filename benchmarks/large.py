"""The large instances of SymNet 2.0: one policy for each domain, and sessions from cold.

    python benchmarks/large.py results FOLDER PUBLISHED.csv               # it resumes
    python benchmarks/large.py results FOLDER PUBLISHED.csv --stage cold

FOLDER has a folder for each domain, with `domain.rddl` and `instance1.rddl` and so on. A job has
one core. `train` learns a policy on instances 1 to 4, which plays `alone` and with the `search`.
The published means have no errors, so ours over 100 rounds stand in for them.
"""

import argparse
import csv
import math
import os
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

from ippc_ospi.estimates import Estimate
from ippc_ospi.experiments.ledger import Record, open_ledger

TRAINING, MEASURED, TRAINING_SECONDS, SEED = (1, 2, 3, 4), (11, 13), 300, 2901
TERMS = {"alone": (30, 300), "search": (10, 100), "cold": (30, 300)}  # rounds and seconds
WORDS = {1: "above", 0: "level", -1: "below"}


class Job(NamedTuple):
    stage: str
    domain: str
    number: int = 0


def play(job: Job, folder: Path, out: Path) -> dict[str, Any]:
    from ippc_ospi import load_problem, train
    from ippc_ospi.agent import runtime
    from ippc_ospi.agent.config import Options
    from ippc_ospi.competition.local import run_session
    from ippc_ospi.competition.presets import Terms

    runtime.warm_up()
    home, policy = folder / job.domain, out / f"{job.domain}.safetensors"
    problems = [
        load_problem(home / "domain.rddl", home / f"instance{number}.rddl")
        for number in ([job.number] if job.number else TRAINING)
    ]
    if job.stage == "train":
        return train(problems, policy, seconds=TRAINING_SECONDS, seed=SEED)
    options = Options(
        "policy" if job.stage == "alone" else "search", None if job.stage == "cold" else policy,
        seed=SEED + 1 + list(TERMS).index(job.stage), fresh=True,
    )  # fmt: skip
    rounds, seconds = TERMS[job.stage]
    result = run_session(problems[0], Terms(rounds=rounds, time_allowed=seconds), options)
    gain = result.player.strategy.gain()
    return {
        "rewards": result.rewards,
        "failure": result.fault and str(result.fault),
        "gain": gain and [gain.mean, gain.error, gain.count],
    }


def against(ours: Estimate, published: float) -> str:
    error = ours.error * math.sqrt(ours.count / 100)
    return WORDS[(ours - Estimate(published, error, 100)).sign]


def cells(records: dict[str, Record], published: dict[str, float]) -> Iterator[tuple[str, str]]:
    """Of one instance's row, each with its column's title."""
    found = {stage: Estimate.of(record["rewards"]) for stage, record in records.items()}
    if alone := found.get("alone"):
        yield "Alone", str(alone)
        yield "SymNet 2.0", f"{published['SymNet 2.0']:.5g}"
        yield "Alone is", against(alone, published["SymNet 2.0"])
    if alone and (searched := found.get("search")):
        gain = Estimate(
            *(n if n is not None else math.nan for n in records["search"]["gain"] or [None] * 3)
        )
        yield "With search", str(searched)
        yield "Search is", WORDS[(searched - alone).sign]
        yield "Audited gain", str(gain)
        yield "Gain is", WORDS[gain.sign if math.isfinite(gain.mean) else 0]
    if cold := found.get("cold"):
        yield "Cold", str(cold)
        yield "Record", f"{max(published.values()):.5g}"
        yield "Cold is", against(cold, max(published.values()))
    if failures := [record["failure"] for record in records.values() if record["failure"]]:
        yield "Failure", "; ".join(failures)


def report(records: dict[str, Record], domains: list[str], path: Path) -> None:
    published: dict[tuple[str, int], dict[str, float]] = {}
    for row in csv.DictReader(path.read_text().splitlines()):
        own = published.setdefault((row["domain"], int(row["instance"])), {})
        own[row["planner"]] = float(row["mean"])
    rows = []
    for domain, number in ((domain, number) for domain in domains for number in MEASURED):
        keys = {stage: str(Job(stage, domain, number)) for stage in TERMS}
        played = {stage: records[key] for stage, key in keys.items() if key in records}
        rows.append(
            {"Instance": f"{domain} {number}", **dict(cells(played, published[domain, number]))}
        )
    titles = list(dict.fromkeys(title for row in rows for title in row))
    for line in (
        titles,
        ["---"] * len(titles),
        *([row.get(t, "") for t in titles] for row in rows),
    ):
        print("|", " | ".join(line), "|")
    for title in (title for title in titles if title.endswith(" is")):
        print(title, dict(Counter(row[title] for row in rows if title in row)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("out", "folder", "published"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--stage", action="append", choices=["train", *TERMS])
    parser.add_argument("--domain", action="append")
    parser.add_argument("--workers", type=int, default=2)
    given = parser.parse_args()
    domains = given.domain or sorted(
        path.parent.name for path in given.folder.glob("*/domain.rddl")
    )
    with (
        open_ledger(given.out, "large.jsonl") as ledger,
        tempfile.TemporaryDirectory() as cache,
        ProcessPoolExecutor(given.workers, get_context("spawn")) as pool,
    ):
        os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", IPPC_OSPI_CACHE=cache)
        for stage in given.stage or ["train", *TERMS]:
            numbers = [0] if stage == "train" else MEASURED
            jobs = [Job(stage, domain, number) for domain in domains for number in numbers]
            waiting = [job for job in jobs if str(job) not in ledger.records]
            futures = {pool.submit(play, job, given.folder, given.out): job for job in waiting}
            for future in as_completed(futures):
                ledger.append(str(futures[future]), "", future.result())
                print(futures[future], file=sys.stderr)
        report(ledger.records, domains, given.published)


if __name__ == "__main__":
    main()
