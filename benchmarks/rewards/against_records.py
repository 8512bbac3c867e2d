"""Each session of a results folder against the best of some published results.

python -m benchmarks.rewards.against_records results published.csv

The file has the columns that `report --reference` reads.
"""

import sys
from collections import Counter, defaultdict
from pathlib import Path
from statistics import fmean

from ippc_ospi.experiments.report.gathering import add_reference, gather

US = "ippc-ospi"
VERDICTS = {1: "above", 0: "level", -1: "below"}


def main(folder: Path, published: Path) -> None:
    results, tally, scores = gather([folder]), Counter[str](), defaultdict(list)
    add_reference(results, published)
    print("| Instance | ippc-ospi | Record | We are |\n| --- | ---: | ---: | --- |")
    for problem in results.problems:
        cells = results.cells[problem]
        rivals = {name: c.reward for name, c in cells.items() if name != US and c.reward}
        if not rivals:
            continue
        holder = max(rivals, key=lambda name: rivals[name].mean)
        verdict = VERDICTS[results.comparison(problem, US, holder) or 0]
        tally[verdict] += 1
        name, record = f"{problem[0].partition('_')[0]} {problem[1]}", rivals[holder]
        print(f"| {name} | {cells[US].reward} | {record} ({holder.split()[0]}) | {verdict} |")
        for planner in cells:
            scores[planner].append(results.score(problem, planner) or 0)
    print(f"\n{dict(tally)}; IPPC scores:", {k: round(fmean(v), 3) for k, v in scores.items()})


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
