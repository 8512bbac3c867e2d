"""Each session of some results folders against its own policy, the no-op and the random agent.

ippc-ospi bench library --out results
python benchmarks/library.py results
"""

import sys
from collections import Counter
from pathlib import Path

from ippc_ospi.estimates import Estimate
from ippc_ospi.experiments.ledger import FILE_NAME, Record, read_records


def rivals(record: Record) -> dict[str, Estimate | None]:
    """None for one that is illegal, or too slow to be measured."""
    policy, means, errors = record["policy"], record["baselines"], record["baseline_errors"]
    figures = {"policy": (policy["mean"], policy["standard_error"])}
    figures |= {name: (means[name], errors[name]) for name in ("noop", "random")}
    return {
        name: None if error is None else Estimate(mean, error, 100)
        for name, (mean, error) in figures.items()
    }


def main(folder: Path) -> None:
    print("| Problem | Reward | Policy | No-op | Random | Audited gain | Seconds |")
    print("| --- | ---: | ---: | ---: | ---: | ---: | ---: |")
    tally: Counter[str] = Counter()
    for record in sorted(read_records(folder / FILE_NAME), key=lambda r: r["job"].lower()):
        name = f"{record['domain']} {record['instance']}"
        tally["sessions"] += 1
        if record["failure"]:
            tally["failed"] += 1
            print(f"| {name} | failed: {record['failure']} |")
            continue
        reward, others = Estimate.of(record["rewards"]), rivals(record)
        signs = {key: (reward - other).sign for key, other in others.items() if other}
        marks = {1: "", 0: " (level)", -1: " (BELOW)"}
        cells = [f"{e.mean:.5g}{marks[signs[key]]}" if e else "-" for key, e in others.items()]
        found = record["gain"]
        gain = (
            f"{found['mean']:.3g} ± {found['ci95']:.2g}"
            if found and found["ci95"] is not None
            else None
        )
        row = (name, reward, *cells, gain or "-", f"{record['seconds']['total']:.0f}")
        print("|", " | ".join(map(str, row)), "|")
        tally["significantly below any"] += -1 in signs.values()
        tally["above both baselines"] += all(signs.get(key, 1) > 0 for key in ("noop", "random"))
    print("\n" + ", ".join(f"{key}: {count}" for key, count in tally.items()))


if __name__ == "__main__":
    for word in sys.argv[1:]:
        main(Path(word))
