"""Read other people's scores from a CSV file, however a person or a spreadsheet has saved it."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ippc_ospi.errors import InputError
from ippc_ospi.estimates import Estimate
from ippc_ospi.files import read_text

_NEEDED = ("domain", "instance", "planner", "mean", "standard_error", "rounds")
_FIGURES = ("mean", "standard_error", "noop", "random")
_NO_METHOD = "the reference gives no method"
_NOT_TEXT = re.compile(r"\x1b\[[0-9;]*m|[\x00-\x08\x0e-\x1f]")
# A number, by its decimal mark. Spaces between thousands are already gone.
_NUMBERS = {
    ".": re.compile(r"[-+]?(\d*|[1-9]\d{0,2}(,\d{3})+)(\.\d*)?([eE][-+]?\d+)?"),
    ",": re.compile(r"[-+]?(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?([eE][-+]?\d+)?"),
}


@dataclass(frozen=True)
class Entry:
    domain: str
    instance: str
    planner: str
    reward: Estimate
    base: float | None  # the better of the no-op and random
    method: str


@dataclass(frozen=True)
class _Row:
    place: str  # the file and the line
    cells: dict[str, str]

    def number(self, column: str, marks: str) -> float:
        """`marks` are the decimal marks that the file may be using."""
        text = self.cells[column]
        readings = {value for mark in marks if (value := _read(text, mark)) is not None}
        if column == "rounds":
            readings = {value for value in readings if value.is_integer() and value >= 1}
        if len(readings) > 1:
            raise InputError(
                f"{self.place}: `{text}` under `{column}` may be {min(readings):g} or "
                f"{max(readings):g}; write it with a decimal point and no thousands separator"
            )
        if not readings or (column == "standard_error" and min(readings) < 0):
            what = {"rounds": "a count", "standard_error": "a number from 0 on"}.get(column)
            raise InputError(f"{self.place}: `{column}` must be {what or 'a number'}, not `{text}`")
        return readings.pop()


def read_reference(path: Path) -> list[Entry]:
    rows, delimiter = _table(path)
    if not rows:
        raise InputError(f"{path} has a header but no rows")
    marks, planners = _decimal_marks(rows, delimiter), dict[str, str]()
    entries: dict[tuple[str, str, str], Entry] = {}
    for row in rows:
        cells = row.cells
        mean, error, rounds = (row.number(column, marks) for column in _NEEDED[3:])
        bases = [row.number(column, marks) for column in ("noop", "random") if cells.get(column)]
        spelling = _narrow(cells["planner"]).casefold().rstrip(".")
        planner = planners.setdefault(spelling, cells["planner"])
        if planner != cells["planner"]:
            raise InputError(
                f"{row.place}: the planner `{cells['planner']}` is spelled `{planner}` above; "
                "make the two names equal, or clearly different"
            )
        key = cells["domain"], re.sub(r"^(\d+)[.,]0+$", r"\1", cells["instance"]), planner
        entry = Entry(
            *key, Estimate(mean, error, int(rounds)), max(bases, default=None),
            cells.get("method") or _NO_METHOD,
        )  # fmt: skip
        if entries.setdefault(key, entry) != entry:
            raise InputError(f"{row.place}: a second, different row for {' '.join(key)}")
    return list(entries.values())


def _table(path: Path) -> tuple[list[_Row], str]:
    """The rows below the header, which is wherever the needed columns are; and the delimiter."""
    text, nearest = read_text(path, guess=False).replace("\0", ""), list(_NEEDED)
    for delimiter in ",;\t":
        lines = _lines(text, delimiter, path)
        for _, cells in lines:
            names = [re.sub(r"[\s_-]+", "_", _narrow(cell).casefold()) for cell in cells]
            names = ["noop" if name == "no_op" else name for name in names]
            if not (missing := [name for name in _NEEDED if name not in names]):
                return list(_rows(lines, names)), delimiter
            nearest = min(nearest, missing, key=len)
    if not text.strip():
        raise InputError(f"{path} is empty")
    raise InputError(f"{path} has no column {', '.join(f'`{name}`' for name in nearest)}")


def _lines(text: str, delimiter: str, path: Path) -> Iterator[tuple[str, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield f"{path}:{reader.line_num}", [_plain(cell) for cell in cells]
    except csv.Error as error:
        raise InputError(f"{path}:{reader.line_num}: {error}") from None


def _rows(lines: Iterator[tuple[str, list[str]]], names: list[str]) -> Iterator[_Row]:
    for place, values in lines:
        cells = dict(zip(names, values + [""] * len(names), strict=False))
        cells |= {name: _narrow(cells[name]) for name in cells.keys() - {"planner", "method"}}
        if not any(values) or values[0].startswith("```"):
            continue
        if any(values[len(names) :]):
            raise InputError(
                f"{place}: more cells than the header has; quote a cell that holds the separator"
            )
        if missing := [name for name in _NEEDED if not cells[name]]:
            raise InputError(
                f"{place}: `{missing[0]}` is empty; fill it in, or remove a row of units or totals"
            )
        yield _Row(place, cells)


def _plain(cell: str) -> str:
    return " ".join(unicodedata.normalize("NFC", _NOT_TEXT.sub("", cell)).split())


def _narrow(cell: str) -> str:
    """Full-width digits and the like as ASCII. Free text keeps its symbols."""
    return unicodedata.normalize("NFKC", cell)


def _decimal_marks(rows: list[_Row], delimiter: str) -> str:
    """The one that some figure shows; else a point beside commas; else either."""
    texts = [row.cells[column] for row in rows for column in _FIGURES if row.cells.get(column)]
    fits = [[mark for mark in _NUMBERS if _read(text, mark) is not None] for text in texts]
    shown = {marks[0] for marks in fits if len(marks) == 1}
    if len(shown) == 1:
        return shown.pop()
    has_commas = any("," in text for text in texts)
    return "." if delimiter == "," and not has_commas else ".,"


def _read(text: str, mark: str) -> float | None:
    text = re.sub(r"(?<=\d) (?=\d{3})", "", text.replace("\u2212", "-"))
    text = re.sub(r"^\((.*)\)$|^(.*)-$", lambda found: f"-{found[1] or found[2]}", text)
    if not _NUMBERS[mark].fullmatch(text):
        return None
    try:
        value = float(text.replace("," if mark == "." else ".", "").replace(",", "."))
    except ValueError:
        return None
    return value if math.isfinite(value) else None
