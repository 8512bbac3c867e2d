"""Reward against the clock: a table, a plot, and whether more time is ever significantly worse.

python -m benchmarks.rewards.clock_plot PLOT.png RESULTS...

Each results folder is from `benchmarks/clocks.toml` with one `--time-allowed`.
"""

import itertools
import sys
from collections import defaultdict
from pathlib import Path

from matplotlib.figure import Figure

from ippc_ospi.estimates import Estimate
from ippc_ospi.experiments.ledger import FILE_NAME, read_records


def main(picture: Path, *folders: Path) -> None:
    rewards: dict[str, dict[float, Estimate]] = defaultdict(dict)
    for record in itertools.chain(*(read_records(folder / FILE_NAME) for folder in folders)):
        name = f"{record['domain'].partition('_')[0]} {record['instance']}"
        rewards[name][record["conditions"]["time_allowed"]] = Estimate.of(record["rewards"])

    figure = Figure(figsize=(3 * len(rewards), 2.8), layout="constrained")
    panels = figure.subplots(1, len(rewards), squeeze=False)[0]
    for axes, (name, by_clock) in zip(panels, sorted(rewards.items()), strict=True):
        clocks, found = zip(*sorted(by_clock.items()), strict=True)
        axes.errorbar(clocks, [e.mean for e in found], [e.ci95 for e in found], fmt="o-", capsize=3)
        axes.set(title=name, xscale="log", xlabel="Seconds for the session")
        axes.set_xticks(clocks, [f"{clock:,g}" for clock in clocks])
        axes.minorticks_off()
        worse = [
            f"{long:g} s is below {short:g} s"
            for short, long in itertools.combinations(clocks, 2)
            if (by_clock[long] - by_clock[short]).sign < 0
        ]
        print(f"| {name} |", " | ".join(map(str, found)), "|", "; ".join(worse))
    panels[0].set_ylabel("Reward of a round")
    figure.savefig(picture, dpi=90)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
