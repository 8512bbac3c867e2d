"""What is lost by exporting a policy as a decision tree."""

import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.harness.benchmark import Benchmark, Report, Run
from benchmarks.harness.tables import table
from benchmarks.harness.training import SECONDS
from benchmarks.problems import COUPLED, TEXTBOOK
from ippc_ospi import load_problem, train
from ippc_ospi.agent import runtime
from ippc_ospi.experiments.exporting import export
from ippc_ospi.experiments.ledger import Record

SEED = 3754
CASES = (
    *(TEXTBOOK / name for name in ("inventory1", "admission", "lost_sales4")),
    COUPLED / "gas_storage",
    *(TEXTBOOK / name for name in ("car_rental", "fishery")),
)


def exported(folder: str) -> Record:
    runtime.warm_up()
    problem = load_problem(folder)
    with tempfile.TemporaryDirectory() as scratch:
        train(problem, file := Path(scratch, "policy"), seconds=SECONDS, seed=SEED)
        found = export(problem, file, 32, 0.01, SECONDS, SEED, print)
    script = f"{found.chosen.module}\npolicy({{}})"
    subprocess.run(
        [sys.executable, "-I", "-S", "-"], input=script.encode(), check=True
    )  # no packages
    loss = [found.share(found.loss.mean), found.share(found.loss.ci95)]
    return {"leaves": found.chosen.leaves, "loss": loss, "tree": found.chosen.tree}


def measure(run: Run) -> None:
    run.jobs({folder.name: (exported, str(folder)) for folder in CASES})


def report(run: Run) -> Report:
    records = {folder.name: run.records()[folder.name] for folder in CASES}
    rows = [[n, r["leaves"], "{:z.2%} ± {:.2%}".format(*r["loss"])] for n, r in records.items()]
    return {
        "rules": table(["Case", "Leaves", "Loss"], rows),
        "inventory-rule": f"```text\n{records['inventory1']['tree']}\n```",
    }


BENCHMARK = Benchmark("rules", "What 6 exported decision trees lose", 8, measure, report)
