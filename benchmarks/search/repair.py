"""How much of a poor policy's regret a session removes, with no tables.

The share is the referee's mean less the policy's, over the mark less the policy's.
"""

from statistics import median
from typing import Any, NamedTuple

import numpy as np

from benchmarks.harness.benchmark import Benchmark, Job, Report, Run
from benchmarks.harness.sessions import play, recorded, reward
from benchmarks.harness.tables import table
from benchmarks.harness.training import figures
from benchmarks.problems import COUPLED, COUPLED_MARKS, MARKS, TEXTBOOK
from benchmarks.search.tree import greedy_gain
from ippc_ospi import Batched, Config, Problem, load_problem
from ippc_ospi.agent.config import Options
from ippc_ospi.estimates import Estimate
from ippc_ospi.experiments.ledger import Record
from ippc_ospi.policies.rollouts import round_returns
from ippc_ospi.simulator.noise import random_keys


class Case(NamedTuple):
    rounds: int
    seconds: int
    file: str | None


POOR = dict.fromkeys(("appointments", "gas_storage", "joint_order"), Case(50, 120, "poor"))
ROUGH = dict.fromkeys(
    ("inventory20", "jobs40", "lost_sales10", "crews30", "fleet30", "lqr10"), Case(20, 60, "rough")
)
CASES = POOR | ROUGH | {"outbreak": Case(30, 60, None)}
SEED, _ALONE_ROUNDS = 3756, 4000


def most_contacts(problem: Problem) -> Batched:
    """For outbreak: isolate the sick, and vaccinate the susceptible, who have the most contacts."""
    facts = problem.initial_values
    contacts = np.sum(facts["CONTACT"], axis=1)

    def first(are_eligible: np.ndarray, count: int) -> np.ndarray:
        ranks = np.argsort(-contacts * are_eligible, axis=1, kind="stable").argsort(axis=1)
        return are_eligible & (ranks < count)

    def rule(observations: np.ndarray) -> np.ndarray:
        stages = observations.reshape(len(observations), len(contacts), -1) > 0
        susceptible, _, sick, _ = np.moveaxis(stages, 2, 0)
        return np.hstack([first(sick, facts["BEDS"]), first(susceptible, facts["DOSES"])])

    return Batched(rule)


def session(job: tuple[str, int, dict[str, Any]]) -> Record:
    (name, seed, learning), case = job, CASES[job[0]]
    folder = (TEXTBOOK if name in ROUGH else COUPLED) / name
    problem, config = load_problem(folder), Config(learning={"exact": False} | learning)
    file, own = (folder / f"{case.file}.safetensors", None) if case.file else (None, most_contacts)
    options = Options("search", file, config, 1, seed, True, own and own(problem))
    result = play(problem, case.rounds, case.seconds, options)
    strategy, simulator = result.player.strategy, result.player.simulator
    keys = random_keys(np.random.default_rng(seed), _ALONE_ROUNDS)
    tree = strategy.gain(over_given=False)
    return recorded(result) | {
        "alone": figures(round_returns(simulator, strategy.given.policy, keys)),
        "by_round": strategy.gains_by_round(),
        "tree": tree and [tree.mean, tree.error, tree.count],
        "greedy": greedy_gain(simulator, strategy.base, seed),
    }


def measure(run: Run) -> None:
    jobs: dict[str, Job] = {name: (session, (name, SEED, {})) for name in CASES}
    run.jobs(jobs | {f"{name} alone": (session, (name, SEED, {"share": 0})) for name in ROUGH})


def _regret(name: str, record: Record) -> float:
    return float((MARKS | COUPLED_MARKS)[name]["mark"]) - record["alone"][0]


def _share(found: Estimate, regret: float) -> Estimate:
    return Estimate(found.mean / regret, found.error / regret, found.count)


def _removed(name: str, record: Record) -> Estimate:
    if (earned := reward(record)) is None:
        return Estimate(-np.inf, 0, 0)
    return _share(earned - Estimate(*record["alone"]), _regret(name, record))


def _percent(share: Estimate) -> str:
    return f"{share.mean:z.0%} ± {share.ci95:.0%}" if share.ci95 >= 0 else f"{share.mean:z.0%}"


def _first_round(record: Record) -> float:
    first, *later = record["by_round"]
    return float(first / np.mean(later)) if any(later) else 0.0


def report(run: Run) -> Report:
    records, rows, removed = run.records(), [], dict[str, float]()
    for name in CASES:
        record = records[name]
        removed[name], regret = _removed(name, record).mean, _regret(name, record)
        parts = (record[key] for key in ("gain", "greedy", "tree"))
        rows.append([
            name, f"{record['alone'][0]:.5g}", _percent(_removed(name, record)),
            f"{_first_round(record):.2f}",
            *(part and _percent(_share(Estimate(*part), regret)) for part in parts),
            _percent(_removed(name, records[f"{name} alone"])) if name in ROUGH else None,
        ])  # fmt: skip
    header = ["Case", "Policy alone", "Regret removed", "First round"]
    header += ["By the audits", "Greedy adds", "Tree adds", "With no learning"]
    poor, rough = (median(removed[name] for name in names) for names in (POOR, ROUGH))
    unlearned = median(_removed(name, records[f"{name} alone"]).mean for name in ROUGH)
    verdict = f"The median is {poor:.0%} over the first three, and {rough:.0%} over the next six"
    return {"repair": f"{table(header, rows)}\n**{verdict} ({unlearned:.0%} with no learning).**\n"}


BENCHMARK = Benchmark(
    "repair", "The regret of poor policies that a session removes", 19, measure, report
)
