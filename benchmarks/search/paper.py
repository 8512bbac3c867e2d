"""The paper's experiment, as `ippc-ospi paper` runs it, on two of its problems."""

import sys
import tempfile
from pathlib import Path

from benchmarks.harness.benchmark import Benchmark, Report, Run
from ippc_ospi.experiments.ledger import read_records
from ippc_ospi.experiments.paper import Recipe, run_experiment
from ippc_ospi.experiments.report.formats import to_markdown
from ippc_ospi.experiments.report.paper_tables import write_paper_report

INSTANCES, ROUNDS = (1, 10), 200


def _recipe() -> Recipe:
    return Recipe.load().model_copy(update={"instances": INSTANCES, "rounds": ROUNDS})


def measure(run: Run) -> None:
    run_experiment(_recipe(), run.folder, False, run.workers, lambda s: print(s, file=sys.stderr))


def report(run: Run) -> Report:
    records = {record["job"]: record for record in read_records(run.folder / "paper.jsonl")}
    wanted = [records[f"{kind}-{number}"] for number in INSTANCES for kind in _recipe().policies]
    with tempfile.TemporaryDirectory() as folder:
        best, default = map(to_markdown, write_paper_report(wanted, Path(folder)))
        figure = Path(folder, "figure2.png").read_bytes()
    return {"paper-rule": best, "paper-default": default, "figure2.png": figure}


BENCHMARK = Benchmark("paper", "The paper's Game-of-Life experiment", 10, measure, report)
