"""Cold sessions on problems with a reference value, and the table of their gaps."""

from collections.abc import Mapping
from typing import NamedTuple

from benchmarks.harness.benchmark import Job
from benchmarks.harness.sessions import play, recorded, reward
from benchmarks.harness.tables import table
from benchmarks.harness.training import SECONDS, figures, gap, percent, returns_alone
from benchmarks.problems import labelled, problem_of
from ippc_ospi.agent.config import Config, Options
from ippc_ospi.estimates import Estimate
from ippc_ospi.experiments.ledger import Record

PRECISION, MEASURING_SECONDS = 5e-4, 4  # the standard error's share of the mark, or else this long


class Case(NamedTuple):
    source: str  # as `problem_of` takes it
    mark: float | None
    rounds: int
    exact: bool = True


def cases_of(marks: Mapping[str, Mapping[str, str]]) -> dict[str, Case]:
    return {name: Case(name, float(row["mark"]), int(row["rounds"])) for name, row in marks.items()}


def session(job: tuple[Case, int]) -> Record:
    """Its last policy then plays alone in our simulator, on fresh noise."""
    case, seed = Case(*job[0]), job[1]
    options = Options(seed=seed, fresh=True, config=Config(learning={"exact": case.exact}))
    result = play(problem_of(case.source), case.rounds, SECONDS, options)
    simulator, policy = result.player.simulator, result.player.strategy.base.policy
    alone = returns_alone(simulator, policy, PRECISION * abs(case.mark or 1), MEASURING_SECONDS)
    return recorded(result) | {"policy": figures(alone), "kind": getattr(policy, "kind", None)}


def jobs(cases: Mapping[str, Case], seeds: tuple[int, ...]) -> dict[str, Job]:
    return {
        f"{name} {seed}": (session, (own, seed)) for seed in seeds for name, own in cases.items()
    }


def gaps(cases: Mapping[str, Case], seeds: tuple[int, ...], records: Mapping[str, Record]) -> str:
    """Of the seed with the median policy and, if there are several, of the worst."""
    rows = []
    for name, case in cases.items():
        own = sorted((records[f"{name} {seed}"] for seed in seeds), key=lambda r: r["policy"][0])
        worst, middle = own[0], own[len(own) // 2]
        alone = (Estimate(*record["policy"]) for record in (middle, worst)[: len(seeds)])
        rows.append([
            labelled(name), middle["kind"], case.mark and f"{case.mark:.5g}",
            reward(middle) or "failed",
            *(percent(gap(case.mark, found)) if case.mark else found for found in alone),
        ])  # fmt: skip
    header = [
        "Case",
        "Kind of policy",
        "Reference",
        "Referee's mean",
        "Policy's gap",
        "Worst seed's",
    ]
    return table(header[: len(rows[0])], rows, labels=2)
