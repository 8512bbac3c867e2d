"""The distribution of each policy's returns, and bands of some fluents over time."""

import io
import math
from collections.abc import Sequence
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ippc_ospi.errors import InputError
from ippc_ospi.experiments.evaluation.tally import Tally
from ippc_ospi.experiments.report.plots import STYLE, add_legend
from ippc_ospi.files import write_atomically

_FORMATS = (".png", ".pdf", ".svg")
_COLUMNS = 3


def check_format(path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"the plot {path} must end in one of {', '.join(_FORMATS)}")


@matplotlib.rc_context(STYLE)
def save(names: list[str], tallies: Sequence[Tally], fluents: Sequence[str], path: Path) -> None:
    rows = math.ceil(len(fluents) / _COLUMNS)
    figure = Figure(figsize=(9, 3 + 2 * rows), layout="constrained")
    grid = figure.add_gridspec(1 + rows, min(max(len(fluents), 1), _COLUMNS))
    axes = figure.add_subplot(
        grid[0, :], xlabel="return of a round", ylabel="share of rounds below"
    )
    for number, tally in enumerate(tallies):
        if len(tally.sample):
            levels = np.linspace(0, 1, 501)
            axes.plot(np.quantile(tally.sample, levels), levels, color=f"C{number}")
    for place, fluent in enumerate(fluents):
        axes = figure.add_subplot(grid[1 + place // _COLUMNS, place % _COLUMNS], xlabel="step")
        axes.set_title(f"{fluent}: mean, 5% to 95%", loc="left", fontsize=9)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        for number, tally in enumerate(tallies):
            values = [own for batches in tally.courses if len(own := np.hstack(batches)[place])]
            steps, bands = (
                np.arange(1, len(values) + 1),
                [np.percentile(v, (5, 95)) for v in values],
            )
            axes.plot(steps, [own.mean() for own in values], color=f"C{number}", linewidth=1)
            axes.fill_between(
                steps, *np.reshape(bands, (-1, 2)).T, color=f"C{number}", alpha=0.2, linewidth=0
            )
    add_legend(figure, names)
    figure.savefig(image := io.BytesIO(), format=path.suffix[1:].lower(), dpi=130)
    write_atomically(path, image.getvalue())
