"""Table 1 and Figure 2 of the paper, from our own run of its experiment."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ippc_ospi.estimates import Estimate, compare
from ippc_ospi.experiments.ledger import Record
from ippc_ospi.experiments.report.formats import to_markdown
from ippc_ospi.experiments.report.plots import image, trade_off_plot
from ippc_ospi.experiments.report.tables import Table
from ippc_ospi.experiments.trials import Trial
from ippc_ospi.files import write_atomically

# Table 1 of Issakkimuthu, Fern and Tadepalli: reward over the base policy's, problems 1 to 10.
_PUBLISHED = {
    "linear": (2.57, 1.27, 1.11, 1.51, 1.14, 1.05, 1.54, 1.21, 1.13, 2.11),
    "deep": (1.08, 0.95, 0.92, 1.03, 1.00, 0.96, 1.05, 1.02, 0.96, 1.23),
}


def write_paper_report(records: Sequence[Record], folder: Path) -> list[Table]:
    records = sorted(records, key=lambda record: (record["policy"] != "linear", record["instance"]))
    tables = [_best_ldcf(records), _default_search(records)]
    text = "\n".join(f"### {table.title}\n\n{to_markdown(table)}" for table in tables)
    write_atomically(folder / "tables.md", text.encode())
    largest = max(record["instance"] for record in records)
    panels = {
        f"Problem {largest}, {record['policy']} policy": (
            [Trial(**trial) for trial in record["grid"]],
            float(np.mean(record["policy_rewards"])),
        )
        for record in records
        if record["instance"] == largest
    }
    write_atomically(folder / "figure2.png", image(trade_off_plot(panels, as_ratio=True)))
    return tables


def _compared(record: Record, key: str) -> tuple[Trial, Estimate, Estimate]:
    """A trial, the policy alone, and the gain over rounds with common random numbers."""
    trial, alone = Trial(**record[key]), np.array(record["policy_rewards"])
    return trial, Estimate.of(alone), compare(np.array(trial.rewards), alone)


def _best_ldcf(records: Sequence[Record]) -> Table:
    rows = []
    for record in records:
        trial, alone, gain = _compared(record, "best")
        published = dict(enumerate(_PUBLISHED.get(record["policy"], ()), 1)).get(
            record["instance"], math.nan
        )
        rows.append(
            [
                record["policy"],
                str(record["instance"]),
                f"{trial.label}, leaf {trial.leaf}",
                str(alone),
                str(trial.reward),
                f"{trial.reward.mean / alone.mean:.2f} ± {gain.ci95 / abs(alone.mean):.2f}",
                f"{published:.2f}",
                f"{1000 * trial.seconds:.1f}",
            ]
        )
    header = [
        "Policy",
        "Problem",
        "Best LDCF",
        "Policy alone",
        "With search",
        "Ratio",
        "Paper's ratio",
        "ms a step",
    ]
    return Table("The paper's rule (Table 1)", header, rows, 3)


def _default_search(records: Sequence[Record]) -> Table:
    rows = []
    for record in records:
        trial, alone, gain = _compared(record, "default")
        rows.append(
            [
                record["policy"],
                str(record["instance"]),
                str(alone),
                str(trial.reward),
                str(gain),
                ("level", "above", "below")[gain.sign],
                f"{1000 * trial.seconds:.1f}",
            ]
        )
    header = ["Policy", "Problem", "Policy alone", "With search", "Gain", "Verdict", "ms a step"]
    return Table("The default search", header, rows, 2)
