"""The domains of IPPC 2023 under its own rules, scaled down, in the loop of our example entry."""

import time
from typing import NamedTuple

import pyRDDLGym
from matplotlib.figure import Figure

from benchmarks.harness.benchmark import Benchmark, Report, Run
from benchmarks.harness.sessions import reward
from benchmarks.harness.tables import marked, sign, table, tally
from benchmarks.rewards.competitions import DOMAINS_OF_2023
from examples.ippc_entry import trials
from ippc_ospi.agent import runtime
from ippc_ospi.estimates import Estimate
from ippc_ospi.experiments.ledger import Record
from ippc_ospi.experiments.report.plots import image
from ippc_ospi.experiments.report.reference import read_reference

SEED = 3742
WITH_ROOM, SHORTER_SET_UP = ("PowerGen_ippc2023", "Reservoir_ippc2023"), 18


class Terms(NamedTuple):
    instance: int
    setup_seconds: float
    round_seconds: float
    rounds: int


SHORT, LONG = Terms(3, 20, 3, 5), Terms(5, 180, 6, 10)


def entry(job: tuple[str, Terms, int]) -> Record:
    domain, (instance, *terms), seed = job
    runtime.warm_up()
    env = pyRDDLGym.make(domain, str(instance), enforce_action_constraints=True)
    start, played, failure = time.perf_counter(), list[tuple[float, float]](), None
    try:
        played.extend(trials(env, *terms, seed=seed, fresh=True))
    except TimeoutError as error:
        failure = f"{error} (after {time.perf_counter() - start:.1f} s)"
    rewards, seconds = [own for own, _ in played], [own for _, own in played]
    return {"rewards": rewards, "round_seconds": seconds, "failure": failure}


def measure_short(run: Run) -> None:
    domains = *DOMAINS_OF_2023, "RecSim_ippc2023"
    run.jobs({name: (entry, (name, SHORT, SEED)) for name in domains})


def report_short(run: Run) -> Report:
    records = run.records()
    failed = [job for job, own in records.items() if own["failure"]]
    longest = max(seconds for own in records.values() for seconds in own["round_seconds"])
    which = f" ({', '.join(failed)})" * bool(failed)
    text = f"{len(failed)} of {len(records)} entries overrun a timer{which}"
    return {"timers-short": f"{text}, and the longest round takes {longest:.2f} s"}


def measure_long(run: Run) -> None:
    shorter = LONG._replace(setup_seconds=SHORTER_SET_UP)
    run.jobs(
        {name: (entry, (name, LONG, SEED)) for name in DOMAINS_OF_2023}
        | {f"{name} shorter": (entry, (name, shorter, SEED)) for name in WITH_ROOM}
    )


def report_long(run: Run) -> Report:
    records, rows, signs = run.records(), [], []
    published = read_reference(run.published("icaps2024-ippc2023.csv"))
    for name in DOMAINS_OF_2023:
        theirs = [
            e.reward for e in published if (e.domain, e.instance) == (name, str(LONG.instance))
        ]
        best, ours = max(theirs, key=lambda own: own.mean), reward(records[name])
        signs.append(sign(ours, best))
        shorter = reward(records[f"{name} shorter"]) if name in WITH_ROOM else None
        shown = shorter and marked(shorter, sign(ours, shorter))
        rows.append([name.partition("_")[0], ours or "failed", marked(best, signs[-1]), shown])
    header = [f"Instance {LONG.instance} of", "ippc-ospi", "Record", "With a tenth of the set-up"]
    text = f"{table(header, rows)}\n**Record: we are {tally(signs)}.**\n"
    return {"timers": text, "set-up.png": _plot(records)}


def _plot(records: dict[str, Record]) -> bytes:
    figure, times = (
        Figure(figsize=(7, 2.6), layout="constrained"),
        (SHORTER_SET_UP, LONG.setup_seconds),
    )
    for axes, name in zip(figure.subplots(1, len(WITH_ROOM)), WITH_ROOM, strict=True):
        found = [Estimate.of(records[job]["rewards"]) for job in (f"{name} shorter", name)]
        axes.errorbar(times, [own.mean for own in found], [own.ci95 for own in found], fmt="o-")
        axes.set(title=name, xscale="log", xlabel="seconds of set-up", ylabel="reward of a round")
    return image(figure)


BENCHMARKS = (
    Benchmark(
        "timers-short", "That no timer of IPPC 2023 is overrun", 5, measure_short, report_short
    ),
    Benchmark(
        "timers", "IPPC 2023 under its timers, against the records", 30, measure_long, report_long
    ),
)
