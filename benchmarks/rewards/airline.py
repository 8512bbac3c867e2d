"""`train` on the 48 airline networks of Topaloglu (2009), against his Lagrangian policy."""

import re
from pathlib import Path

from benchmarks.harness.benchmark import Benchmark, Report, Run
from benchmarks.harness.tables import table
from benchmarks.harness.training import figures, gap, percent, returns_alone, train
from benchmarks.problems.airline import Network
from ippc_ospi.estimates import Estimate
from ippc_ospi.experiments.ledger import Record
from ippc_ospi.experiments.refereed import policy_actor, refereed_rewards

SOURCE = "LagrangianRelaxationNRM"  # Steve Shao's repository, with the files and his figures
SEED = 3221
_MARK_COLUMN = 3  # after two bounds and the revenue in the paper
PRECISION, MEASURING_SECONDS, REFEREED_ROUNDS = 5e-4, 1.5, 8


def marks_of(run: Run) -> dict[str, float]:
    """From that README's table: the mean revenue in its own implementation."""
    text = (run.published(SOURCE) / "README.md").read_text()
    rows = re.findall(r"^\| (rm_\S+) (.*)", text, re.M)
    return {
        name: float(re.findall(r"\d[\d,.]*", cells)[_MARK_COLUMN].replace(",", ""))
        for name, cells in rows
    }


def trained(job: tuple[str, float, int]) -> Record:
    path, mark, seed = job
    training, (policy,) = train(Network.read(Path(path).read_text()).problem(), seed)
    simulator = training.simulators[0]
    alone = returns_alone(simulator, policy, PRECISION * mark, MEASURING_SECONDS)
    refereed = refereed_rewards(simulator, policy_actor(policy), REFEREED_ROUNDS, seed)
    return {"policy": figures(alone), "refereed": refereed.tolist()}


def measure(run: Run) -> None:
    paths = {path.stem: str(path) for path in run.published(SOURCE).glob("data/**/rm_*.txt")}
    marks = marks_of(run)
    run.jobs({f"{name} {SEED}": (trained, (paths[name], marks[name], SEED)) for name in marks})


def report(run: Run) -> Report:
    records, families = run.records(), dict[str, list[str]]()
    marks = marks_of(run)
    for name in marks:
        families.setdefault(name.rsplit("_", 2)[0], []).append(name)
    rows = []
    for family, names in families.items():
        found = {name: records[f"{name} {SEED}"] for name in names}
        gaps = [gap(marks[name], Estimate(*own["policy"])) for name, own in found.items()]
        refereed = [1 - x / marks[name] for name, own in found.items() for x in own["refereed"]]
        rows.append([family, *map(percent, gaps), percent(Estimate.of(refereed))])
    loads = [name.split("_", 3)[3] for name in next(iter(families.values()))]
    return {"airline": table(["Gap", *loads, "All, on the referee"], rows)}


BENCHMARK = Benchmark(
    "airline", "48 airline networks, against Topaloglu's policy", 70, measure, report, marks_of
)
