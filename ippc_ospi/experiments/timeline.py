"""Frames for a round of a domain that has no visualiser: its fluents and rewards over time."""

import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from PIL import Image

from ippc_ospi.agent.listener import Played
from ippc_ospi.experiments.report.plots import STYLE
from ippc_ospi.problem import Layout, Problem

_MOST_ROWS = 16  # of the state, and of the action
_MOST_FRAMES = 200


@matplotlib.rc_context(STYLE)
def frames(problem: Problem, steps: Sequence[Played]) -> list[Image.Image]:
    """A strip for each fluent, shaded from its least value to its greatest, with a cursor."""
    parts = [
        (problem.percepts, np.array([step.state for step in steps]).T, "Blues"),
        (problem.actions, np.array([step.action for step in steps]).T, "Oranges"),
    ]
    shown = [_liveliest(values) for _, values, _ in parts]
    heights = [*(0.2 * max(len(rows), 1) for rows in shown), 1.0]
    figure = Figure(figsize=(8, 1.6 + sum(heights)), dpi=100, layout="constrained")
    canvas, panels = FigureCanvasAgg(figure), figure.subplots(3, sharex=True, height_ratios=heights)
    for axes, (layout, values, colours), rows in zip(panels, parts, shown, strict=False):
        _strips(axes, layout, values, rows, colours)
    panels[2].bar(np.arange(1, len(steps) + 1), [step.reward for step in steps], color="grey")
    panels[2].set(xlabel="step", ylabel="reward", xlim=(0.5, len(steps) + 0.5))
    panels[2].xaxis.set_major_locator(MaxNLocator(integer=True))
    title = figure.suptitle("\n\n", x=0.02, ha="left", fontsize=9)
    canvas.draw()
    background, images = canvas.copy_from_bbox(figure.bbox), []
    cursors = [axes.axvline(1, color="black", linewidth=1) for axes in panels]
    for number, caption in _captions(problem, steps):
        canvas.restore_region(background)
        title.set_text(caption)
        for cursor in cursors:
            cursor.set_xdata([number, number])
        for artist in (title, *cursors):
            figure.draw_artist(artist)
        images.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    return images


def _liveliest(values: np.ndarray) -> np.ndarray:
    """The rows that change most often, in their own order."""
    changes = np.count_nonzero(np.diff(values, axis=1), axis=1)
    return np.sort(np.argsort(-changes, kind="stable")[:_MOST_ROWS])


def _strips(axes: Any, layout: Layout, values: np.ndarray, rows: np.ndarray, colours: str) -> None:
    if not len(rows):
        return
    own = np.nan_to_num(values[rows])
    low, high = own.min(axis=1, keepdims=True), own.max(axis=1, keepdims=True)
    extent = (0.5, own.shape[1] + 0.5, len(rows) - 0.5, -0.5)
    shades = (own - low) / np.where(high > low, high - low, 1)
    axes.imshow(
        shades, cmap=colours, vmin=0, vmax=1.2, aspect="auto", extent=extent, interpolation="none"
    )
    axes.set_yticks(range(len(rows)), [layout.label(row)[:32] for row in rows.tolist()])
    ranges = [f"{a:.3g} to {b:.3g}" for a, b in zip(low[:, 0], high[:, 0], strict=True)]
    axes.secondary_yaxis("right").set_yticks(range(len(rows)), ranges, fontsize=7)


def _captions(problem: Problem, steps: Sequence[Played]) -> Iterator[tuple[int, str]]:
    totals = np.cumsum([step.reward for step in steps])
    for place in range(0, len(steps), -(-len(steps) // _MOST_FRAMES)):
        step = steps[place]
        action = problem.actions.describe(step.action.round(3)) or "no-op"
        lines = textwrap.wrap(f"action: {action}", 115, max_lines=2, placeholder=" ...")
        heading = f"step {place + 1}: reward {step.reward:.4g}, so far {totals[place]:.5g}"
        yield place + 1, "\n".join([heading + ", by the search" * step.has_departed, *lines])
