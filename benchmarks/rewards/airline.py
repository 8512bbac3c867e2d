"""`train` on the 48 airline networks of Topaloglu (2009), against his Lagrangian policy."""

import re
from collections.abc import Iterator, Mapping, Sequence
from operator import attrgetter
from pathlib import Path

from benchmarks.harness.benchmark import Benchmark, Report, Run
from benchmarks.harness.tables import table
from benchmarks.harness.training import figures, gap, percent, returns_alone, train
from benchmarks.problems.airline import Network
from ippc_ospi.estimates import Estimate
from ippc_ospi.experiments.ledger import Record
from ippc_ospi.experiments.refereed import policy_actor, refereed_rewards

SOURCE = "LagrangianRelaxationNRM"  # Steve Shao's repository, with the files and his figures
# The seeds of each family, by its periods and spokes.
SMALLEST = {"rm_200_4": (3241, 3242, 3243)}
WIDER, LONGER = {"rm_200_5": (3221,)}, {"rm_600_4": (3251,)}
UNSEEN = dict.fromkeys(
    ("rm_200_6", "rm_200_8", "rm_600_4", "rm_600_5", "rm_600_6", "rm_600_8"), (3221,)
)
_MEAN = attrgetter("mean")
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


def _benchmark(name: str, summary: str, seeds: Mapping[str, Sequence[int]]) -> Benchmark:
    def instances(run: Run, family: str) -> dict[str, float]:
        return {own: mark for own, mark in marks_of(run).items() if own.startswith(f"{family}_")}

    def measure(run: Run) -> None:
        paths = {path.stem: str(path) for path in run.published(SOURCE).glob("data/**/rm_*.txt")}
        run.jobs({
            f"{own} {seed}": (trained, (paths[own], mark, seed))
            for family in seeds
            for own, mark in instances(run, family).items()
            for seed in seeds[family]
        })  # fmt: skip

    def rows(run: Run, family: str) -> Iterator[list[str]]:
        records, gaps, refereed = run.records(), [], []
        for own, mark in instances(run, family).items():
            found = [records[f"{own} {seed}"] for seed in seeds[family]]
            gaps.append(sorted((gap(mark, Estimate(*r["policy"])) for r in found), key=_MEAN))
            refereed += [1 - x / mark for record in found for x in record["refereed"]]
        middles = [percent(own[len(own) // 2]) for own in gaps]
        yield [family, *middles, percent(Estimate.of(refereed))]
        if seeds[family][1:]:
            yield ["its worst seed", *(percent(own[-1]) for own in gaps), ""]

    def report(run: Run) -> Report:
        loads = [own.split("_", 3)[3] for own in instances(run, next(iter(seeds)))]
        cells = (row for family in seeds for row in rows(run, family))
        return {name: table(["Gap", *loads, "All, on the referee"], cells)}

    return Benchmark(name, summary, 7 * sum(map(len, seeds.values())), measure, report, marks_of)


BENCHMARKS = (
    _benchmark("airline", "6 airline networks, against Topaloglu's policy", SMALLEST),
    _benchmark("airline-5", "6 with five spokes", WIDER),
    _benchmark("airline-600", "6 with 600 periods", LONGER),
    _benchmark(
        "airline-unseen", "36 as first measured, before any was used in development", UNSEEN
    ),
)
