"""List the benchmarks, run some or all of them, and write the manual's tables and plots."""

import argparse
import sys
from pathlib import Path

from benchmarks.ablation import searches, trainers
from benchmarks.harness import manual, provenance
from benchmarks.harness.benchmark import ROOT, Benchmark, Run
from benchmarks.performance import scaling, speed
from benchmarks.rewards import (
    airline,
    bounds,
    competitions,
    coupled,
    goals,
    large,
    library,
    rules,
    textbook,
    timers,
    transfer,
)
from benchmarks.search import deterministic, paper, repair, tree
from ippc_ospi.errors import InputError, OspiError, suggestion
from ippc_ospi.experiments.bench import available_cores

BENCHMARKS = {
    benchmark.name: benchmark
    for benchmark in (
        *textbook.BENCHMARKS,
        coupled.BENCHMARK,
        airline.BENCHMARK,
        scaling.BENCHMARK,
        bounds.BENCHMARK,
        goals.BENCHMARK,
        competitions.CLASSIC_MDPS,
        large.FROM_COLD,
        large.RELATIONAL,
        transfer.BENCHMARK,
        competitions.POMDPS,
        competitions.IPPC2018,
        *timers.BENCHMARKS,
        library.BENCHMARK,
        rules.BENCHMARK,
        repair.BENCHMARK,
        tree.BENCHMARK,
        deterministic.BENCHMARK,
        trainers.BENCHMARK,
        searches.BENCHMARK,
        paper.BENCHMARK,
        speed.BENCHMARK,
    )
}


def _arguments(words: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("command", choices=["list", "run", "write"])
    parser.add_argument("names", nargs="*", metavar="NAME", help="by default, all")
    parser.add_argument("--results", type=Path, default=ROOT / "benchmarks" / "results")
    parser.add_argument("--published", type=Path, help="the folder of other people's results")
    parser.add_argument("--docs", type=Path, default=ROOT / "docs", help="for `write`")
    parser.add_argument("--workers", type=int, default=available_cores())
    return parser.parse_intermixed_args(words)


def _chosen(names: list[str]) -> list[Benchmark]:
    for name in names:
        if name not in BENCHMARKS:
            raise InputError(f"no benchmark is called `{name}`{suggestion(name, BENCHMARKS)}")
    return [BENCHMARKS[name] for name in names or BENCHMARKS]


def main(words: list[str] | None = None) -> None:
    given = _arguments(words)
    if given.workers < 1:
        raise InputError("--workers must be at least 1")
    runs = {
        benchmark: Run(given.results / benchmark.name, given.published, given.workers)
        for benchmark in _chosen(given.names)
    }
    if given.command == "list":
        for benchmark in runs:
            print(f"{benchmark.name:16}{benchmark.minutes:4} core-minutes  {benchmark.summary}")
    elif given.command == "run":
        for benchmark, run in runs.items():  # so that hours of work do not end in a refusal
            benchmark.check(run)
            provenance.check(run.folder)
        for benchmark, run in runs.items():
            provenance.record(run.folder)
            benchmark.measure(run)
    else:
        manual.write(runs, given.results, given.docs)


if __name__ == "__main__":
    try:
        main()
    except OspiError as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit("interrupted; the same command carries on")
