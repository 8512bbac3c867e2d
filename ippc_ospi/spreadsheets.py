"""CSV files, however a person or a spreadsheet has saved them; and text that is safe in one."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from babel.numbers import parse_decimal

from ippc_ospi.errors import InputError
from ippc_ospi.files import read_text

_NOT_TEXT = re.compile(r"\x1b\[[0-9;]*m|[\x00-\x08\x0e-\x1f]")  # it must not reach a terminal
_LOCALES = {".": "en", ",": "de"}  # one for each decimal mark


@dataclass(frozen=True)
class Row:
    """The cells of one line, and its place for error messages."""

    place: str  # the file and the line
    cells: list[str]  # as many as the header has


@dataclass(frozen=True)
class Sheet:
    """The header of a CSV file and the rows below it."""

    header: Row
    rows: list[Row]
    delimiter: str

    def decimal_marks(self, figures: Iterable[str]) -> str:
        """The one that some figure shows; else a point beside commas; else either."""
        texts = list(figures)
        fits = [[mark for mark in _LOCALES if _read(text, mark) is not None] for text in texts]
        shown = {marks[0] for marks in fits if len(marks) == 1}
        if len(shown) == 1:
            return shown.pop()
        has_commas = any("," in text for text in texts)
        return "." if self.delimiter == "," and not has_commas else ".,"


def read_sheet(path: Path, lacks: Callable[[list[str]], list[str]]) -> Sheet:
    """The header is the first row that `lacks` no column."""
    text, nearest = read_text(path, "strict"), lacks([])
    for delimiter in ",;\t":
        lines = _lines(text, delimiter, path)
        for header in lines:
            if not (missing := lacks(header.cells)):
                if not (rows := list(_rows(lines, len(header.cells)))):
                    raise InputError(f"{path} has a header but no rows")
                return Sheet(header, rows, delimiter)
            nearest = min(nearest, missing, key=len)
    if not text.strip():
        raise InputError(f"{path} is empty")
    raise InputError(f"{path} has no column {', '.join(nearest)}")


def read_number(
    text: str, marks: str, where: str, accepts: Callable[[float], bool] = lambda number: True
) -> float | None:
    """None if it is none that it `accepts`. `marks` are the decimal marks that the file may be
    using, and `where` begins the message if they give two readings."""
    readings = {x for mark in marks if (x := _read(narrow(text), mark)) is not None and accepts(x)}
    if len(readings) > 1:
        raise InputError(
            f"{where} may be {min(readings):g} or {max(readings):g}; "
            "write it with a decimal point and no thousands separator"
        )
    return readings.pop() if readings else None


def narrow(cell: str) -> str:
    """Full-width digits and the like as ASCII."""
    return unicodedata.normalize("NFKC", cell)


def inert(text: str) -> str:
    """As a cell that no spreadsheet would run as a formula."""
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _lines(text: str, delimiter: str, path: Path) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield Row(f"{path}:{reader.line_num}", [_plain(cell) for cell in cells])
    except csv.Error as error:
        raise InputError(f"{path}:{reader.line_num}: {error}") from None


def _rows(lines: Iterator[Row], width: int) -> Iterator[Row]:
    for line in lines:
        if not any(line.cells):
            continue
        if any(line.cells[width:]):
            raise InputError(
                f"{line.place}: more cells than the header has; "
                "quote a cell that holds the separator"
            )
        yield Row(line.place, (line.cells + [""] * width)[:width])


def _plain(cell: str) -> str:
    return " ".join(unicodedata.normalize("NFC", _NOT_TEXT.sub("", cell)).split())


def _read(text: str, mark: str) -> float | None:
    digits = re.sub(r"^\+|(?<=\d) (?=\d{3})", "", text.replace("\N{MINUS SIGN}", "-"))
    try:
        value = float(parse_decimal(digits, _LOCALES[mark], strict=True))
    except ValueError:
        return None
    return value if math.isfinite(value) else None
