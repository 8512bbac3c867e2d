"""The figures of this package's other modules, measured one at a time."""

import dataclasses

from benchmarks.harness.benchmark import Benchmark, Report, Run
from benchmarks.harness.tables import table
from benchmarks.performance import cores, environments, simulator, sizes

PARTS = {"simulator": simulator, "environments": environments, "sizes": sizes, "cores": cores}
_BOOKKEEPING = {"version", "job", "digest", "peak_memory_mb"}


def measure(run: Run) -> None:
    jobs = {name: (module.figures, None) for name, module in PARTS.items()}
    dataclasses.replace(run, workers=1).jobs(jobs)


def report(run: Run) -> Report:
    records = run.records()
    rows = [row for name in PARTS for row in records[name].items() if row[0] not in _BOOKKEEPING]
    return {"speed": table(["Figure", "Value"], rows, labels=2)}


BENCHMARK = Benchmark(
    "speed", "The simulator, the search, environments and two cores", 4, measure, report
)
