"""`train` on 12 of the 48 airline networks of Topaloglu (2009), against his Lagrangian policy."""

import re
from pathlib import Path

from benchmarks.harness.benchmark import Benchmark, Report, Run
from benchmarks.harness.tables import table
from benchmarks.harness.training import figures, gap, percent, returns_alone, train
from benchmarks.problems import labelled
from benchmarks.problems.airline import Network
from ippc_ospi.estimates import Estimate
from ippc_ospi.experiments.ledger import Record
from ippc_ospi.experiments.refereed import policy_actor, refereed_rewards

SOURCE = "LagrangianRelaxationNRM"  # Steve Shao's repository, with the files and his figures
SEED = 3726
# By periods and spokes; and the easiest and the hardest load and fare ratio of each.
FAMILIES = [f"rm_{periods}_{spokes}" for periods in (200, 600) for spokes in (4, 6, 8)]
NETWORKS = [f"{family}_{load}" for family in FAMILIES for load in ("1.0_4.0", "1.6_8.0")]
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
    return {"policy": figures(alone), "refereed": refereed.tolist(), "kind": policy.kind}


def measure(run: Run) -> None:
    paths = {path.stem: str(path) for path in run.published(SOURCE).glob("data/**/rm_*.txt")}
    run.jobs({name: (trained, (paths[name], marks_of(run)[name], SEED)) for name in NETWORKS})


def report(run: Run) -> Report:
    records, marks, rows, refereed = run.records(), marks_of(run), [], []
    for name in NETWORKS:
        own, mark = records[name], marks[name]
        rows.append([labelled(name), f"{mark:.0f}", percent(gap(mark, Estimate(*own["policy"])))])
        refereed += [1 - reward / mark for reward in own["refereed"]]
    verdict = f"On the referee, the gap over all of them is {percent(Estimate.of(refereed))}."
    return {"airline": f"{table(['Network', 'Reference', 'Gap'], rows)}\n**{verdict}**\n"}


BENCHMARK = Benchmark(
    "airline", "12 airline networks, against Topaloglu's policy", 14, measure, report, marks_of
)
