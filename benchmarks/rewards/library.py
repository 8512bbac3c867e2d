"""Each session of some results folders against its own policy, the no-op and the random agent.

ippc-ospi bench library --out results
python -m benchmarks.rewards.library results
"""

import sys
from collections.abc import Iterable
from pathlib import Path

from benchmarks.harness.benchmark import Benchmark, Report, Run
from benchmarks.harness.sessions import reward
from benchmarks.harness.tables import marked, sign, table
from ippc_ospi.estimates import Estimate
from ippc_ospi.experiments.ledger import FILE_NAME, Record, read_records
from ippc_ospi.experiments.suite import Suite, expand, find_suite, load_suite

ROUNDS, CLOCK, SEED = 10, 40, 3751
_BASELINES = "noop", "random"


def _suite() -> Suite:
    suite = load_suite(find_suite("library"), rounds=ROUNDS, time_allowed=CLOCK)
    return suite.model_copy(update={"seeds": (SEED,)})


def _name(record: Record) -> str:
    return f"{record['domain']} {record['instance']}"


def _rivals(record: Record) -> dict[str, Estimate]:
    """Without any that is illegal, or too slow to be measured."""
    if record["failure"]:
        return {}
    policy, means, errors = record["policy"], record["baselines"], record.get("baseline_errors", {})
    figures = {"policy": (policy["mean"], policy["standard_error"])}
    figures |= {name: (means[name], errors.get(name)) for name in _BASELINES}
    return {name: Estimate(*own, 100) for name, own in figures.items() if own[1] is not None}


def _gain(record: Record) -> Estimate | None:
    gain = record.get("gain")
    if not gain or gain["standard_error"] is None:
        return None
    return Estimate(gain["mean"], gain["standard_error"], len(record["rewards"]))


def _outcomes(record: Record) -> dict[str, bool]:
    signs = {name: sign(reward(record), rival) for name, rival in _rivals(record).items()}
    is_above = {signs[name] for name in _BASELINES if name in signs} == {1}
    gain = _gain(record)
    return {
        "Are above both baselines": is_above,
        "Have an audited gain above 0": bool(gain and gain.sign > 0),
        "Have one below 0": bool(gain and gain.sign < 0),
        "Are below their policy or a baseline": -1 in signs.values(),
        "Fail, or run out of time": bool(record["failure"]),
    }


def summary(records: Iterable[Record]) -> str:
    outcomes = [(_name(record), _outcomes(record)) for record in records]
    rows = []
    for title in outcomes[0][1] if outcomes else ():
        names = [name for name, own in outcomes if own[title]]
        others = [name for name, own in outcomes if not own[title]]
        which = ", ".join(names) if len(names) <= len(others) else "all but " + ", ".join(others)
        rows.append([title, which if others else "all", len(names)])
    return table([f"Of {len(outcomes)} sessions, those that", "Which", "How many"], rows, labels=2)


def details(records: Iterable[Record]) -> str:
    rows = []
    for record in records:
        ours, rivals = reward(record), _rivals(record)
        cells = {name: marked(f"{e.mean:.5g}", sign(ours, e)) for name, e in rivals.items()}
        compared = map(cells.get, ("policy", *_BASELINES))
        rows.append([_name(record), ours or record["failure"], *compared, _gain(record)])
    return table(["Problem", "Reward", "Policy", "No-op", "Random", "Audited gain"], rows)


def report(run: Run) -> Report:
    records = run.records()
    return {"library": summary(records[job.key] for job in expand(_suite(), run.folder))}


BENCHMARK = Benchmark(
    "library", "41 domains outside the competitions, against simple baselines", 30,
    lambda run: run.suite(_suite()), report,
)  # fmt: skip

if __name__ == "__main__":
    for folder in sys.argv[1:]:
        found = sorted(read_records(Path(folder, FILE_NAME)), key=lambda r: r["job"].lower())
        print(details(found), summary(found), sep="\n")
