"""The plots."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, NullFormatter

from ippc_ospi.experiments.report.scores import Results
from ippc_ospi.experiments.report.tables import marked, score_groups
from ippc_ospi.experiments.trials import Trial

_MOST_CURVES = 100  # rows of panels
_ABOVE: Any = "outside upper center"
_BESIDE: Any = "outside right center"
# Names are the user's text, never mathematics.
STYLE: Any = {
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "font.size": 9,
}


@matplotlib.rc_context(STYLE)
def score_plot(results: Results) -> Figure:
    groups = score_groups(results)
    planners, positions = list(results.methods), np.arange(len(groups))
    figure = Figure(
        figsize=(8, 1.1 + 0.17 * len(groups) * (len(planners) + 0.4)), layout="constrained"
    )
    axes, height = figure.subplots(), 0.8 / len(planners)
    means = [results.mean_scores(problems) for _, problems in groups]
    for i, planner in enumerate(planners):
        places = positions + (i + 0.5) * height - 0.4
        scores = [own.get(planner, 0) for own, _ in means]
        widths = [results.score_interval(on, planner) if planner in own else 0 for own, on in means]
        axes.barh(places, scores, height, xerr=widths, color=f"C{i}", error_kw={"linewidth": 0.7})
        for place, (own, _), (_, problems) in zip(places, means, groups, strict=True):
            label = marked(
                "" if planner in own else "no score", results.failures(planner, problems)
            )
            axes.text(0.005, place, label, fontsize=6, va="center")
    axes.set(xlim=(0, 1.25), ylim=(len(groups) - 0.5, -0.5), xlabel="IPPC score")
    axes.set_yticks(positions, [name for name, _ in groups])
    add_legend(figure, planners)
    return figure


@matplotlib.rc_context(STYLE)
def reward_plot(results: Results) -> Figure:
    """Each planner's reward and interval on each instance, on the scale of the IPPC score."""
    problems = [
        problem
        for problem in results.problems
        if any(results.score(problem, name) is not None for name in results.methods)
    ]
    figure = Figure(figsize=(8, 1.3 + 0.22 * len(problems)), layout="constrained")
    axes = figure.subplots()
    for row, problem in enumerate(problems):
        rewards = {
            name: cell.reward for name, cell in results.cells[problem].items() if cell.reward
        }
        base = results.bases.get(problem, np.inf)
        span = max([0, *(reward.mean - base for reward in rewards.values())])
        for i, planner in enumerate(results.methods):
            position = row + 0.6 * ((i + 0.5) / len(results.methods) - 0.5)
            label = marked("", results.failures(planner, [problem]))
            axes.text(1.49, position, label, color=f"C{i}", fontsize=6, ha="right", va="center")
            if span and (reward := rewards.get(planner)):
                share = max((reward.mean - base) / span, -0.25)
                axes.errorbar(
                    share, position, xerr=reward.ci95 / span, fmt="o", ms=3, color=f"C{i}"
                )
    axes.set(
        xlim=(-0.3, 1.5),
        ylim=(max(len(problems), 1) - 0.5, -0.5),
        xlabel="reward, from the base (0) to the best (1)",
    )
    axes.set_yticks(range(len(problems)), [" ".join(problem) for problem in problems])
    axes.grid(axis="x", alpha=0.3)
    add_legend(figure, list(results.methods))
    return figure


@matplotlib.rc_context(STYLE)
def learning_plot(results: Results) -> Figure | None:
    """A row of panels for each problem and planner that learned: reward and losses against time."""
    rows = [
        (marked(f"{' '.join(problem)}, {planner}", len(cell.failures)), cell.learning)
        for problem in results.problems
        for planner, cell in results.cells[problem].items()
        if cell.learning
    ][:_MOST_CURVES]
    if not rows:
        return None
    figure, colours = (
        Figure(figsize=(9, 0.6 + 1.7 * len(rows)), layout="constrained"),
        dict[str, str](),
    )
    for panels, (title, logs) in zip(
        figure.subplots(len(rows), 3, squeeze=False), rows, strict=True
    ):
        panels[0].set_title(title, loc="left", fontsize=9)
        for axes, key in zip(panels, ("reward", "policy_loss", "value_loss"), strict=True):
            axes.set(xlabel="seconds", ylabel=key.replace("_", " "))
            for log in logs:
                for name in dict.fromkeys(entry["trainer"] for entry in log):
                    own = [(e["seconds"], e[key]) for e in log if e["trainer"] == name]
                    colour = colours.setdefault(name, f"C{len(colours)}")
                    seconds, values = np.array(own, float).T
                    axes.plot(seconds, values, color=colour, linewidth=1)
                    if key == "reward":
                        ci95 = np.array([e.get("ci95") for e in log if e["trainer"] == name], float)
                        band = values - ci95, values + ci95
                        axes.fill_between(seconds, *band, color=colour, alpha=0.2, linewidth=0)
        for log in logs:
            for kept in [entry for entry in log if entry["is_best"]][-1:]:
                panels[0].plot(kept["seconds"], kept["reward"], "*", color=colours[kept["trainer"]])
    add_legend(figure, list(colours))
    return figure


@matplotlib.rc_context(STYLE)
def trade_off_plot(panels: Mapping[str, tuple[Sequence[Trial], float]], as_ratio: bool) -> Figure:
    """Reward against time a step. Each panel is its trials and the policy's mean."""
    figure = Figure(figsize=(2 + 4.2 * len(panels), 3.6), layout="constrained")
    for axes, (title, (trials, policy)) in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True
    ):
        unit = policy if as_ratio else 1
        for leaf in dict.fromkeys(trial.leaf for trial in trials):
            played = [trial for trial in trials if trial.leaf == leaf and trial.rewards]
            axes.errorbar(
                [1000 * t.seconds for t in played],
                [t.reward.mean / unit for t in played],
                [t.reward.ci95 / abs(unit) for t in played],
                fmt="o",
                ms=4,
                elinewidth=0.5,
                label=leaf,
            )
        axes.axhline(policy / unit, color="grey", linestyle="--", linewidth=1, label="policy alone")
        axes.set(xscale="log", title=title, xlabel="milliseconds a step")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.set_ylabel("reward over the policy's" if as_ratio else "mean reward of a round")
    figure.legend(
        *axes.get_legend_handles_labels(), title="leaf evaluation", loc=_BESIDE, frameon=False
    )
    return figure


def add_legend(figure: Figure, planners: list[str]) -> None:
    patches = [Patch(color=f"C{i}") for i in range(len(planners))]
    legend = figure.legend(patches, ["x"] * len(planners), loc=_ABOVE, ncols=4, frameon=False)
    for text, planner in zip(legend.get_texts(), planners, strict=True):
        text.set_text(planner)  # given as a label, a name that starts with `_` would be hidden


@matplotlib.rc_context(STYLE)
def image(figure: Figure, kind: str = "png") -> bytes:
    data = io.BytesIO()
    figure.savefig(data, format=kind, dpi=130)
    return data.getvalue()
