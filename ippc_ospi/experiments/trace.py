"""`--trace`: a CSV row for each step, with the state, the action and the reward."""

import csv
import io
from pathlib import Path

import numpy as np

from ippc_ospi.agent.listener import Played
from ippc_ospi.files import write_atomically
from ippc_ospi.problem import Layout, Problem
from ippc_ospi.problem.layout import Value
from ippc_ospi.spreadsheets import inert


class Trace:
    """Collects steps, and writes them as CSV."""

    def __init__(self, problem: Problem, states: Layout) -> None:
        """`states` is the layout of what is known: a session sees only a POMDP's observations."""
        self._layouts, self._text = (states, problem.actions), io.StringIO()
        self._writer = csv.writer(self._text, lineterminator="\n")
        labels = [layout.label(row) for layout in self._layouts for row in range(layout.size)]
        own = "policy", "round", "step", "reward", "departed"
        labels = [f"{label}()" if label in own else label for label in labels]
        self._writer.writerow([*own[:3], *labels, *own[3:]])

    def add(self, policy: str, number: int, steps: list[Played]) -> None:
        """One round. Rounds and steps are numbered from 1."""
        for count, step in enumerate(steps, start=1):
            pairs = zip(self._layouts, (step.state, step.action), strict=True)
            values = [value for layout, vector in pairs for value in _values(layout, vector)]
            cells = [*values, step.reward, step.has_departed]
            self._writer.writerow([inert(policy), number, count, *map(_cell, cells)])

    def save(self, path: Path) -> None:
        write_atomically(path, self._text.getvalue().encode())


def _values(layout: Layout, vector: np.ndarray) -> list[Value]:
    return [
        fluent.to_python(number) if np.isfinite(number) else float(number)
        for fluent in layout.fluents
        for number in vector[fluent.rows]
    ]


def _cell(value: Value) -> Value:
    return (
        int(value) if isinstance(value, bool) else inert(value) if isinstance(value, str) else value
    )
