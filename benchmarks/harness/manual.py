"""Put the benchmarks' reports into the manual, between `<!-- NAME -->` and `<!-- end -->`."""

import re
from collections.abc import Mapping
from pathlib import Path

from benchmarks.harness import provenance
from benchmarks.harness.benchmark import Benchmark, Report, Run
from ippc_ospi.errors import InputError
from ippc_ospi.files import write_atomically

_MARKED = re.compile(r"(<!-- (?!end)([\w-]+) -->)(.*?)(<!-- end -->)", re.DOTALL)


def write(runs: Mapping[Benchmark, Run], results: Path, docs: Path) -> None:
    """Nothing is written unless all can be. A text with no marker is printed."""
    parts: Report = {"commit": provenance.commits(results)}
    for benchmark, run in runs.items():
        if not provenance.of(run.folder):
            raise InputError(f"`{benchmark.name}` has not been run")
        try:
            parts |= benchmark.report(run)
        except KeyError as missing:
            raise InputError(f"`{benchmark.name}` lacks {missing}; `run` carries on") from None
    texts = {name: part for name, part in parts.items() if isinstance(part, str)}
    unplaced = dict(texts)

    def filled(found: re.Match[str]) -> str:
        opening, name, old, closing = found.groups()
        unplaced.pop(name, None)
        new = texts.get(name, old)
        return opening + (f"\n{new.strip()}\n" if "\n" in new else new) + closing

    for page in sorted(docs.glob("*.md")):
        text = page.read_text(encoding="utf-8")
        if (changed := _MARKED.sub(filled, text)) != text:
            write_atomically(page, changed.encode())
    for name, part in parts.items():
        if isinstance(part, bytes):
            write_atomically(docs / "images" / name, part)
    print(*(f"{name}:\n\n{text}\n" for name, text in unplaced.items()), sep="\n", end="")
