"""`train` on the 48 airline networks of Topaloglu (2009), against his Lagrangian policy."""

import re
from pathlib import Path
from statistics import median

from benchmarks.harness.benchmark import Benchmark, Report, Run
from benchmarks.harness.tables import table
from benchmarks.harness.training import figures, gap, returns_alone, train
from benchmarks.problems.airline import Network
from ippc_ospi.estimates import Estimate
from ippc_ospi.experiments.ledger import Record
from ippc_ospi.experiments.refereed import policy_actor, refereed_rewards

SOURCE = "LagrangianRelaxationNRM"  # Steve Shao's repository, with the files and his figures
SEEDS, FOR_DEVELOPMENT = (3221, 3222, 3223), ("rm_200_4", "rm_200_5")
PRECISION, MEASURING_SECONDS, REFEREED_ROUNDS = 5e-4, 1.5, 8


def published(run: Run) -> dict[str, list[float]]:
    """For each instance, the columns of that README: two bounds, and then two mean revenues."""
    rows = re.findall(r"^\| (rm_\S+) (.*)", (run.published(SOURCE) / "README.md").read_text(), re.M)
    return {
        name: [float(own.replace(",", "")) for own in re.findall(r"\d[\d,.]*", cells)]
        for name, cells in rows
    }


def trained(job: tuple[str, float, int]) -> Record:
    path, mark, seed = job
    training, (policy,) = train(Network.read(Path(path).read_text()).problem(), seed)
    simulator = training.simulators[0]
    alone = returns_alone(simulator, policy, PRECISION * mark, MEASURING_SECONDS)
    refereed = refereed_rewards(simulator, policy_actor(policy), REFEREED_ROUNDS, seed)
    return {"policy": figures(alone), "refereed": refereed.tolist()}


def _seeds(name: str) -> tuple[int, ...]:
    return SEEDS if name.startswith(FOR_DEVELOPMENT) else SEEDS[:1]


def measure(run: Run) -> None:
    paths = {path.stem: str(path) for path in run.published(SOURCE).glob("data/**/rm_*.txt")}
    run.jobs({
        f"{name} {seed}": (trained, (paths[name], columns[3], seed))
        for seed in SEEDS
        for name, columns in published(run).items()
        if seed in _seeds(name)
    })  # fmt: skip


def report(run: Run) -> Report:
    records, families = run.records(), dict[str, list[str]]()
    marks = {name: columns[3] for name, columns in published(run).items()}
    for name in marks:
        families.setdefault(name.rsplit("_", 2)[0], []).append(name)
    rows = []
    for family, names in families.items():
        jobs = [(name, [records[f"{name} {seed}"] for seed in _seeds(name)]) for name in names]
        gaps = [[gap(marks[n], Estimate(*r["policy"])) for r in own] for n, own in jobs]
        medians = [f"{100 * median(g.mean for g in own):z.1f}" for own in gaps]
        refereed = [1 - x / marks[n] for n, own in jobs for r in own for x in r["refereed"]]
        every, checked = [g for own in gaps for g in own], Estimate.of(refereed)
        worst = f"{100 * max(g.mean for g in every):z.1f} ± {100 * max(g.ci95 for g in every):.1f}"
        rows.append(
            [family, *medians, worst, f"{100 * checked.mean:z.1f} ± {100 * checked.ci95:.1f}"]
        )
    loads = [name.split("_", 3)[3] for name in next(iter(families.values()))]
    return {"airline": table(["Gap (%)", *loads, "Worst run", "All, on the referee"], rows)}


BENCHMARK = Benchmark(
    "airline", "48 airline networks, against Topaloglu's policy", 80, measure, report, published
)
