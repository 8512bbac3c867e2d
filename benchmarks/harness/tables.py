"""Markdown tables, and the marks that say which of two figures is significantly higher."""

from collections.abc import Iterable, Sequence

from ippc_ospi.estimates import Estimate
from ippc_ospi.experiments.report.formats import to_markdown
from ippc_ospi.experiments.report.tables import Table

_MARKS = {1: " ▲", 0: "", -1: " ▼"}


def table(header: Sequence[str], rows: Iterable[Sequence[object]], labels: int = 1) -> str:
    cells = [["" if cell is None else str(cell) for cell in row] for row in rows]
    return to_markdown(Table("", list(header), cells, labels))


def sign(ours: Estimate | None, theirs: Estimate) -> int:
    """A failure loses."""
    return (ours - theirs).sign if ours else -1


def marked(text: object, own_sign: int) -> str:
    return f"{text}{_MARKS[own_sign]}"


def tally(signs: Sequence[int]) -> str:
    above, below = signs.count(1) or "none", signs.count(-1) or "none"
    return f"above on {above} of {len(signs)}, and below on {below}"
