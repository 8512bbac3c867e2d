"""The large instances of SymNet 2.0: sessions from cold, and one policy for each domain.

The published means have no errors, so ours over 100 rounds stand in for them.
"""

import csv
import math
import tempfile
from collections import defaultdict
from pathlib import Path

from benchmarks.harness.benchmark import Benchmark, Report, Run
from benchmarks.harness.sessions import play, recorded, reward
from benchmarks.harness.tables import marked, sign, table, tally
from ippc_ospi import Problem, load_problem, train
from ippc_ospi.agent import runtime
from ippc_ospi.agent.config import Options
from ippc_ospi.estimates import Estimate
from ippc_ospi.experiments.ledger import Record

TRAINING, MEASURED, TRAINING_SECONDS, SEED = (1, 2, 3, 4), (11, 13), 120, 3743
COLD, ALONE, SEARCHING = (20, 150), (30, 300), (10, 40)  # rounds and seconds
_SYMNET = "SymNet 2.0"


def _problem(folder: str, number: int) -> Problem:
    return load_problem(Path(folder, "domain.rddl"), Path(folder, f"instance{number}.rddl"))


def cold(job: tuple[str, int]) -> Record:
    return recorded(play(_problem(*job), *COLD, Options(seed=SEED, fresh=True)))


def transferred(folder: str) -> Record:
    runtime.warm_up()
    record = {}
    with tempfile.TemporaryDirectory() as scratch:
        file, small = Path(scratch, "policy"), [_problem(folder, number) for number in TRAINING]
        train(small, file, seconds=TRAINING_SECONDS, seed=SEED + 1)
        sessions = [("policy", number, ALONE) for number in MEASURED]
        for agent, number, terms in (*sessions, ("search", MEASURED[0], SEARCHING)):
            result = play(_problem(folder, number), *terms, Options(agent, file, seed=SEED + 2))
            record[f"{agent} {number}"] = recorded(result)
    return record


def _folders(run: Run) -> list[Path]:
    return sorted(path.parent for path in run.published("large").glob("*/domain.rddl"))


def _published(run: Run) -> dict[str, dict[str, float]]:
    """By instance and planner."""
    means = defaultdict(dict)
    for row in csv.DictReader(run.published("uai2022-large.csv").read_text().splitlines()):
        means[f"{row['domain']} {row['instance']}"][row["planner"]] = float(row["mean"])
    return means


def _against(ours: Estimate | None, published: float) -> int:
    error = ours.error * math.sqrt(ours.count / 100) if ours else 0
    return sign(ours, Estimate(published, error, 100))


def _measure_cold(run: Run) -> None:
    run.jobs({folder.name: (cold, (str(folder), MEASURED[-1])) for folder in _folders(run)})


def _report_cold(run: Run) -> Report:
    records, published, rows, signs = run.records(), _published(run), [], []
    for domain in (folder.name for folder in _folders(run)):
        ours, best = reward(records[domain]), max(published[f"{domain} {MEASURED[-1]}"].values())
        signs.append(_against(ours, best))
        rows.append([domain, ours or "failed", marked(f"{best:.6g}", signs[-1])])
    header = [f"Instance {MEASURED[-1]} of", "ippc-ospi", "Record"]
    return {"large": f"{table(header, rows)}\n**We are {tally(signs)}.**\n"}


def _measure_transfer(run: Run) -> None:
    run.jobs({folder.name: (transferred, str(folder)) for folder in _folders(run)})


def _report_transfer(run: Run) -> Report:
    records, published = run.records(), _published(run)
    rows, wins, gains = [], [], []
    for domain in (folder.name for folder in _folders(run)):
        rows.append([domain])
        for number in MEASURED:
            alone = reward(records[domain][f"policy {number}"])
            theirs = published[f"{domain} {number}"][_SYMNET]
            wins.append(_against(alone, theirs))
            rows[-1] += [alone or "failed", marked(f"{theirs:.6g}", wins[-1])]
        searched = records[domain][f"search {MEASURED[0]}"]
        alone = reward(records[domain][f"policy {MEASURED[0]}"])
        gains.append(sign(reward(searched), alone) if alone else 0)
        rows[-1].append(marked(reward(searched) or "failed", gains[-1]))
    titles = [title for n in MEASURED for title in (f"{n}, alone", _SYMNET)]
    titles.append(f"{MEASURED[0]}, in a session")
    verdict = f"Against {_SYMNET}, the policy alone is {tally(wins)}. "
    verdict += f"Against that, the session is {tally(gains)}."
    return {"relational": f"{table(['Domain', *titles], rows)}\n**{verdict}**\n"}


FROM_COLD = Benchmark(
    "large", "11 large instances from cold, against the records", 27,
    _measure_cold, _report_cold, _folders,
)  # fmt: skip
RELATIONAL = Benchmark(
    "relational", "22 with one policy a domain, against SymNet 2.0", 36,
    _measure_transfer, _report_transfer, _folders,
)  # fmt: skip
