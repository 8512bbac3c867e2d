"""A solution as CSV, for people: the best action and the value of each state."""

import csv
import io

import numpy as np

from ippc_ospi.belief.summary import Summary
from ippc_ospi.exact.solution import Lookup
from ippc_ospi.problem import Layout, Problem


def as_csv(lookup: Lookup, problem: Problem) -> str:
    """Each state stands once, with as many steps to go as it can have. A component that has no
    action is listed too, so that the values add up."""
    layout = Summary(problem).layout if problem.is_partially_observed else problem.states
    output = io.StringIO()
    writer = csv.writer(output, lineterminator="\n")
    writer.writerow(["component", "steps_to_go", "state", "action", "value"])
    for component, (first, stop) in enumerate(
        zip(lookup.first_states, lookup.first_states[1:], strict=False)
    ):
        numbers = first + np.flatnonzero(lookup.horizons[first:stop])
        if len(lookup.states):
            numbers = numbers[np.lexsort(lookup.states[::-1, numbers])]
        steps = lookup.horizons[numbers]
        state_rows, action_rows = lookup.state_rows[:, component], lookup.action_rows[:, component]
        best, values = lookup.best[steps - 1, numbers], lookup.values[steps - 1, numbers]
        actions = {
            action: _text(problem.actions, action_rows, lookup.actions[:, action]) or "no-op"
            for action in np.unique(best[best >= 0])
        }
        for number, left, action, value in zip(numbers, steps, best, values, strict=True):
            state = _text(layout, state_rows, lookup.states[:, number])
            writer.writerow([component + 1, left, state, actions.get(action, ""), f"{value:.7g}"])
    return output.getvalue()


def _text(layout: Layout, rows: np.ndarray, values: np.ndarray) -> str:
    """As RDDL would list them, with every number and no boolean that is false."""
    parts = [
        f"{layout.label(row)}={layout.fluent_at(row).to_text(round(value, 9))}"
        for row, value in zip(rows.tolist(), values.tolist(), strict=True)
        if row >= 0 and (value or layout.fluent_at(row).kind not in ("bool", "chance"))
    ]
    return ", ".join(part.removesuffix("=true") for part in parts)
