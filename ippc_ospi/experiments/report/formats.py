"""CSV, LaTeX, Markdown and HTML. Whatever a name contains, it stays text in each."""

import base64
import csv
import io
import math
import re
from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path

import jinja2
import pylatex
from matplotlib.figure import Figure
from tabulate import tabulate

from ippc_ospi.experiments.report.plots import image, learning_plot, reward_plot, score_plot
from ippc_ospi.experiments.report.scores import Results
from ippc_ospi.experiments.report.tables import REWARDS, SCORES, Table
from ippc_ospi.files import write_atomically
from ippc_ospi.spreadsheets import inert

_FIGURES = {SCORES: "scores", REWARDS: "rewards", "Learning": "learning"}  # for the files' names
_FIGURE_KINDS = "pdf", "svg"
_LONGEST_LABEL = 50  # characters; a column with more is prose, and wraps in LaTeX


def report_files(folder: Path) -> list[Path]:
    """All that may be written."""
    figures = (f"report-{name}.{kind}" for name in _FIGURES.values() for kind in _FIGURE_KINDS)
    return [folder / name for name in ("report.html", "report.csv", "report.tex", *figures)]


def write_report(results: Results, tables: Sequence[Table], folder: Path) -> list[Path]:
    figures = {"Learning": learning_plot(results)}
    if results.has_rivals:
        figures |= {SCORES: score_plot(results), REWARDS: reward_plot(results)}
    drawn = {title: figure for title, figure in figures.items() if figure}
    texts = to_html(results, tables, drawn), to_csv(results), "\n".join(map(to_latex, tables))
    encoded = (text.encode(errors="replace") for text in texts)
    files = dict(zip(report_files(folder), encoded, strict=False))
    for (title, figure), kind in product(drawn.items(), _FIGURE_KINDS):
        files[folder / f"report-{_FIGURES[title]}.{kind}"] = image(figure, kind)
    for path, data in files.items():
        write_atomically(path, data)
    return list(files)


def to_csv(results: Results) -> str:
    def cell_text(value: str | float | None) -> str | float:
        if isinstance(value, str):
            return inert(value)
        return "" if value is None or math.isnan(value) else value

    output = io.StringIO()
    writer = csv.writer(output)
    writer.writerow(
        ["domain", "instance", "planner", "mean", "ci95", "standard_error", "rounds", "base",
         "ippc_score", "policy_mean", "seconds_a_step", "failures", "method"]
    )  # fmt: skip
    for problem in results.problems:
        for planner, cell in results.cells[problem].items():
            reward = cell.reward
            figures = (
                (reward.mean, reward.ci95, reward.error, reward.count) if reward else (None,) * 4
            )
            row = [
                *problem,
                planner,
                *figures,
                results.bases.get(problem),
                results.score(problem, planner),
                cell.policy.mean if cell.policy else None,
                cell.step_seconds,
                "; ".join(cell.failures),
                results.methods[planner],
            ]
            writer.writerow(map(cell_text, row))
    return output.getvalue()


def to_latex(table: Table) -> str:
    """Needs the booktabs package, and the T1 font encoding."""
    longest = (max(map(len, column)) for column in zip(*table.rows, strict=True))
    columns = (
        r"p{0.5\linewidth}" if length > _LONGEST_LABEL else side[0]
        for length, side in zip(longest, _alignment(table), strict=True)
    )
    tabular, environment = pylatex.Tabular("".join(columns), booktabs=True), pylatex.Table()
    for row in (table.header, *table.rows):
        tabular.add_row([_latex_cell(cell) for cell in row])
        if row is table.header:
            tabular.add_hline()
    environment.add_caption(f"{table.title}. {table.note}".strip())
    environment.extend([pylatex.Command("centering"), tabular])
    return str(environment.dumps())


def _latex_cell(text: str) -> pylatex.Command:
    """In a command of its own, since a star that begins a row would be read as an option."""
    return pylatex.Command("textrm", text)


def to_markdown(table: Table) -> str:
    header, *rows = (
        [re.sub(r"([|<&\\*])", r"\\\1", cell) for cell in row]
        for row in (table.header, *table.rows)
    )
    return tabulate(rows, header, "pipe", colalign=_alignment(table), disable_numparse=True) + "\n"


def _alignment(table: Table) -> list[str]:
    return ["left" if index < table.labels else "right" for index in range(len(table.header))]


def to_html(results: Results, tables: Sequence[Table], figures: Mapping[str, Figure]) -> str:
    loader = jinja2.PackageLoader(__package__, ".")
    template = jinja2.Environment(loader=loader, autoescape=True).get_template("page.html")
    plots = {title: base64.b64encode(image(own)).decode() for title, own in figures.items()}
    return template.render(tables=tables, plots=plots, results=results)
