"""Differential training with ten times the items, days or legs."""

import time
from statistics import median

import numpy as np

from benchmarks.harness.benchmark import Benchmark, Report, Run
from benchmarks.harness.tables import table
from benchmarks.harness.training import train
from benchmarks.problems import COUPLED
from benchmarks.problems.airline import Network
from ippc_ospi.agent import runtime
from ippc_ospi.deadline import NEVER
from ippc_ospi.estimates import Estimate
from ippc_ospi.experiments.ledger import Record
from ippc_ospi.learning.context import prepare
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.learning.trainers.differential_training import DifferentialTraining
from ippc_ospi.problem import Problem, Source, read_problem
from ippc_ospi.simulator import build_simulator

SEED, FACTOR, TIMED_UPDATES = 3757, 10, 7


def _instance(domain: str, objects: str, facts: list[str], start: str = "") -> Problem:
    text = f"""{(COUPLED / domain / "domain.rddl").read_text()}
    non-fluents facts {{
        domain = {domain}; objects {{ {objects} }}; non-fluents {{ {" ".join(facts)} }};
    }}
    instance sized {{
        domain = {domain}; non-fluents = facts; {start}
        max-nondef-actions = pos-inf; horizon = 50; discount = 1.0;
    }}"""
    return read_problem([Source(domain, text)], "sized")


def items(factor: int) -> Problem:
    names = [f"i{number}" for number in range(8 * factor)]
    facts = [f"RATE({name}) = {1.0 + number % 6};" for number, name in enumerate(names)]
    facts.append(f"TRUCK = {150.0 * factor};")
    return _instance("joint_order", f"item : {{ {', '.join(names)} }};", facts)


def days(factor: int) -> Problem:
    count = 12 * factor
    facts = [f"AHEAD(d{day}) = {day + 1};" for day in range(count)]
    for rank, name in enumerate(("high", "medium", "low")):
        facts += [f"RATE({name}) = {3.0 - rank};", f"TARGET({name}) = {4 * (rank + 1)};"]
        facts += [f"FINE({name}) = {20 / 2**rank};"]
    names = ", ".join(f"d{day}" for day in range(count))
    return _instance(
        "appointments", f"urgency : {{ high, medium, low }}; day : {{ {names} }};", facts
    )


def legs(factor: int) -> Problem:
    """Five products for each leg, and half as many seats as requests for them."""
    rng, count = np.random.default_rng(SEED), 8 * factor
    routes = [rng.choice(count, 2, replace=False).tolist() for _ in range(5 * count)]
    fares = rng.choice([50.0, 100.0, 400.0], len(routes)).tolist()
    chances = np.full((1, len(routes)), 1 / len(routes))
    return Network([240 // count] * count, fares, routes, chances, 240).problem()


KINDS = {build.__name__: build for build in (items, days, legs)}


def _seconds_an_update(problem: Problem) -> float:
    simulator, rng = build_simulator(problem, prune=True), np.random.default_rng(SEED)
    context = prepare(simulator, LearningSettings(), None, None, 10, rng, NEVER)
    (trainer,), times = DifferentialTraining.variants(context), []
    for _ in range(TIMED_UPDATES):
        start = time.process_time()
        trainer.update(0, NEVER)
        times.append(time.process_time() - start)
    return median(times)


def scaled(kind: str) -> Record:
    runtime.warm_up()
    seconds = [_seconds_an_update(KINDS[kind](factor)) for factor in (1, FACTOR)]
    training, _ = train(KINDS[kind](FACTOR), SEED)
    (standing,), record = training.standings, {"seconds": seconds, "kind": training.facts["kind"]}
    found = {"reward": standing.reward, "lead": standing.leads["constant"]}
    return record | {name: [own.mean, own.error, own.count] for name, own in found.items()}


def report(run: Run) -> Report:
    rows = [
        [kind, own["kind"], *(f"{1000 * seconds:.0f} ms" for seconds in own["seconds"]),
         f"{own['seconds'][1] / own['seconds'][0]:.1f}", Estimate(*own["reward"]),
         Estimate(*own["lead"])]
        for kind, own in ((kind, run.records()[kind]) for kind in KINDS)
    ]  # fmt: skip
    header = ["Ten times the", "Kind of policy", "An update before", "After", "Ratio", "Reward"]
    return {"scaling": table([*header, "Lead over the best constant"], rows, labels=2)}


BENCHMARK = Benchmark(
    "scaling", "Differential training on problems ten times as large", 5,
    lambda run: run.jobs({kind: (scaled, kind) for kind in KINDS}), report,
)  # fmt: skip
