"""Read other people's scores from a CSV file."""

import re
from dataclasses import dataclass
from pathlib import Path

from ippc_ospi.errors import InputError
from ippc_ospi.estimates import Estimate
from ippc_ospi.spreadsheets import Row, narrow, read_number, read_sheet

_NEEDED = ("domain", "instance", "planner", "mean", "standard_error", "rounds")
_FIGURES = ("mean", "standard_error", "noop", "random")
_NO_METHOD = "the reference gives no method"


@dataclass(frozen=True)
class Entry:
    """One planner's published reward on one instance."""

    domain: str
    instance: str
    planner: str
    reward: Estimate
    base: float | None  # the better of the no-op and random
    method: str


def read_reference(path: Path) -> list[Entry]:
    sheet = read_sheet(path, lambda cells: [f"`{n}`" for n in _NEEDED if n not in _names(cells)])
    rows = [(row.place, _cells(row, _names(sheet.header.cells))) for row in sheet.rows]
    marks = sheet.decimal_marks(own[name] for _, own in rows for name in _FIGURES if own.get(name))
    entries, planners = dict[tuple[str, str, str], Entry](), dict[str, str]()
    for place, cells in rows:
        given = [name for name in (*_FIGURES, "rounds") if cells.get(name)]
        numbers = {name: _number(place, name, cells[name], marks) for name in given}
        spelling = narrow(cells["planner"]).casefold().rstrip(".")
        planner = planners.setdefault(spelling, cells["planner"])
        if planner != cells["planner"]:
            raise InputError(
                f"{place}: the planner `{cells['planner']}` is spelled `{planner}` above; "
                "make the two names equal, or clearly different"
            )
        key = cells["domain"], re.sub(r"^(\d+)[.,]0+$", r"\1", cells["instance"]), planner
        reward = Estimate(numbers["mean"], numbers["standard_error"], int(numbers["rounds"]))
        base = max((numbers[name] for name in ("noop", "random") if name in numbers), default=None)
        entry = Entry(*key, reward, base, cells.get("method") or _NO_METHOD)
        if entries.setdefault(key, entry) != entry:
            raise InputError(f"{place}: a second, different row for {' '.join(key)}")
    return list(entries.values())


def _names(header: list[str]) -> list[str]:
    names = [re.sub(r"[\s_-]+", "_", narrow(cell).casefold()) for cell in header]
    return ["noop" if name == "no_op" else name for name in names]


def _cells(row: Row, names: list[str]) -> dict[str, str]:
    """Free text keeps its symbols."""
    cells = dict(zip(names, row.cells, strict=True))
    if missing := [name for name in _NEEDED if not cells[name]]:
        raise InputError(
            f"{row.place}: `{missing[0]}` is empty; fill it in, or remove a row of units or totals"
        )
    return cells | {name: narrow(cells[name]) for name in cells.keys() - {"planner", "method"}}


def _number(place: str, column: str, text: str, marks: str) -> float:
    what, accepts = {
        "rounds": ("a count", lambda x: x.is_integer() and x >= 1),
        "standard_error": ("a number from 0 on", lambda x: x >= 0),
    }.get(column, ("a number", lambda x: True))
    number = read_number(text, marks, f"{place}: `{text}` under `{column}`", accepts)
    if number is None:
        raise InputError(f"{place}: `{column}` must be {what}, not `{text}`")
    return number
