"""Progress on standard error, and tables. Nothing shown here is read as markup."""

import contextlib
import math
import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table as RichTable
from rich.text import Text

from ippc_ospi.agent.listener import Listener, Played
from ippc_ospi.estimates import Estimate
from ippc_ospi.exact.claims import SAMPLED_LEVEL, Bound
from ippc_ospi.experiments.report.tables import Table
from ippc_ospi.problem import Problem

_LINE_SECONDS = 10.0  # between progress lines where there is no terminal to draw bars on


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


class Bars:
    """Progress bars, by name."""

    def __init__(self, progress: Progress) -> None:
        self._progress, self._tasks, self._last_line = (
            progress,
            dict[str, Any](),
            time.perf_counter(),
        )

    def show(self, name: str, share: float, detail: str = "") -> None:
        if name not in self._tasks:
            self._tasks[name] = self._progress.add_task(name, total=1, detail="")
        self._progress.update(self._tasks[name], completed=share, detail=detail)
        if self._progress.disable and time.perf_counter() > self._last_line + _LINE_SECONDS:
            self._last_line = time.perf_counter()
            say(f"{name}: {share:.0%} {detail}")


@contextlib.contextmanager
def progress_bars() -> Iterator[Bars]:
    console = Console(stderr=True)
    columns = (
        TextColumn("{task.description:<9}"), BarColumn(), TimeElapsedColumn(),
        TextColumn("{task.fields[detail]}", markup=False),
    )  # fmt: skip
    progress = Progress(
        *columns,
        console=console,
        disable=not console.is_terminal,
        refresh_per_second=4,
        redirect_stdout=False,
    )
    with contextlib.nullcontext() if progress.disable else progress:
        yield Bars(progress)


class SessionDisplay(Listener):
    """Shows a session, and remembers its last finished round or, if it `keeps_all`, every one."""

    def __init__(self, bars: Bars, keeps_all: bool = False) -> None:
        self._bars, self._rounds, self._keeps_all = bars, 1, keeps_all
        self._steps: list[tuple[Played, np.ndarray]] = []
        self.played: list[list[Played]] = []
        self.last_states: list[np.ndarray] = []

    def notice(self, text: str) -> None:
        say(f"note: {text}")

    def session_started(self, problem: Problem, rounds: int, time_allowed: float) -> None:
        self._rounds = rounds
        say(f"{problem.name}: {rounds} round(s) of {problem.horizon} steps in {time_allowed:g} s")

    def learning(self, progress: float, estimate: float | None) -> None:
        self._bars.show(
            "learning",
            progress,
            "" if estimate is None else f"best so far {estimate:.5g} in simulation",
        )

    def step(self, played: Played, state: np.ndarray) -> None:
        self._steps.append((played, state))

    def round_finished(self, rewards: list[float]) -> None:
        if not self._keeps_all:
            self.played.clear()
        self.played.append([played for played, _ in self._steps])
        self.last_states, self._steps = [state for _, state in self._steps], []
        detail = f"round {len(rewards)}/{self._rounds}, mean {Estimate.of(rewards)}"
        self._bars.show("playing", len(rewards) / self._rounds, detail)


def summary_text(summary: dict[str, Any]) -> str:
    rewards, seconds, policy = summary["rewards"], summary["seconds"], summary["policy"]
    lines = [f"{summary['instance']}, {summary['agent']} agent, {len(rewards)} round(s)"]
    lines[0] += f", scored by {summary['referee']}"
    if rewards:
        note = " (95% interval)" if len(rewards) > 1 else ""
        lines.append(f"  mean reward   {Estimate.of(rewards)}{note}")
    if gap := gap_text(summary, summary["mean"]):
        lines.append("  {:<14}{}".format(*gap))
    if policy and policy["standard_error"] is not None:
        alone = Estimate(policy["mean"], policy["standard_error"], policy["rounds"])
        lines.append(
            f"  policy alone  {alone} ({policy['source']}; {alone.count} other rounds, local)"
        )
    if summary["agent"] == "search":
        lines.append(
            f"  search        left the policy on "
            f"{summary['departures']} of {summary['steps']} steps"
        )
        if policy and policy["joined_by"]:
            lines[-1] += f", with a better one beside it ({policy['joined_by']})"
    if (gain := summary["gain"]) and gain["mean"] is not None:
        interval, note = "", "from rollouts of its departures, which are too few for an interval"
        if gain["ci95"] is not None:
            interval, note = (
                f" ± {gain['ci95']:.2g}",
                "95% interval, from rollouts of its departures",
            )
        lines.append(f"  its gain      {gain['mean']:+.4g}{interval} a round ({note})")
    if (removed := summary["regret_removed"]) is not None:
        bounded = "" if summary["optimum"] is not None else "at least "
        lines.append(f"  regret        the search removed {bounded}{removed:z.0%} of the policy's")
    if (found := summary["ruled_out"]) and summary["optimum"] is None:
        lines.append(f"  ruled out     {_ruled_out_text(**found)}")
    lines.append(
        f"  time          {seconds['total']:.1f} s: compiling {seconds['compiling']:.1f}, learning "
        f"{seconds['learning']:.1f}, search {seconds['search']:.1f}, "
        f"server and the rest {seconds['other']:.1f}"
    )
    return "\n".join(lines)


def _ruled_out_text(gain: float | None, steps: float) -> str:
    if gain is None:
        return f"nothing: only {steps:.0%} of the steps had enough samples to bound a gain"
    return f"a further gain above {gain:.3g} a round from the actions tried ({steps:.0%} of steps)"


def gap_text(result: dict[str, Any], reward: float | None) -> tuple[str, str] | None:
    """What is known of the optimum, as a name and the rest, with the reward's gap to it."""
    note = result.get("bound_note")
    if (value := result.get("upper_bound")) is None:
        return ("upper bound", f"none, since {note}") if note else None
    bound = Bound(value, result["optimum"] is not None, result.get("is_sampled", False))
    text = f"{value:.5g} (sampled, {SAMPLED_LEVEL:.0%})" if bound.is_sampled else f"{value:.7g}"
    text += f", by {note}" if note else ""
    if reward is not None and math.isfinite(reward):
        text += f"; {_distance(bound, reward)}"
    return "optimum" if bound.is_optimum else "upper bound", text


def _distance(bound: Bound, reward: float) -> str:
    gap, share = bound.value - reward, bound.gap(reward)
    size = f"{abs(gap):.4g}" + ("" if share is None else f" ({abs(share):.1%})")
    if abs(gap) <= 1e-9:
        return "no gap"
    if gap < -1e-6 * abs(bound.value):
        return f"the mean is {size} above it, by the luck of these rounds"
    if bound.is_optimum:
        return f"the mean is {size} below it"
    return (
        f"the mean is at most {f'{gap:.4g}' if share is None else f'{share:.1%}'} from the optimum"
    )


def print_table(table: Table) -> None:
    shown = RichTable(
        title=Text(table.title, "bold"), caption=Text(table.note) or None, box=box.SIMPLE_HEAD
    )
    for index, name in enumerate(table.header):
        shown.add_column(
            Text(name), justify="left" if index < table.labels else "right", overflow="fold"
        )
    for row in table.rows:
        shown.add_row(*map(Text, row))
    Console(width=None if sys.stdout.isatty() else 200).print(shown)
