"""Write other values into the text of an instance. Every line keeps its number."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from ippc_ospi.problem.library import Header, Library
from ippc_ospi.problem.source import Source

Assignments = dict[tuple[str, tuple[str, ...]], str]  # a value's text, by fluent and objects
_Edit = tuple[int, int, str]  # the start and the end of what goes, and what takes its place
_STATEMENT = re.compile(r"(?<![\w-])~?\s*+([\w-]++)\s*+(?:\(([^()]*+)\))?[^;]*+;")


def edited(
    sources: Sequence[Source], name: str, sections: Mapping[str, Assignments],
    limits: Mapping[str, str],
) -> list[Source]:  # fmt: skip
    """`sections` has the assignments for "non-fluents" and for "init-state"."""
    library = Library(sources)
    instance = next(header for header in library.instances if header.name == name)
    blocks = {
        "init-state": [instance],
        "non-fluents": [*library.non_fluents_of(instance), instance],
    }
    edits = defaultdict[Source, list[_Edit]](list)
    for section, assignments in sections.items():
        for block in blocks[section] if assignments else ():
            is_first = block is blocks[section][0]
            edits[block.source] += _assigning(block, section, assignments, is_first)
    for limit, value in limits.items():
        found = re.search(rf"(?<![\w-]){limit}\s*=[^;]*;", instance.code)
        start, end = found.span() if found else [instance.code.rindex("}")] * 2
        edits[instance.source].append(_within(instance, start, end, f"{limit} = {value};"))
    return [Source(source.name, _applied(source.text, edits[source])) for source in sources]


def _assigning(
    block: Header, section: str, assignments: Assignments, adds: bool
) -> Iterator[_Edit]:
    """Takes out the block's own values for those groundings; if it `adds`, puts the new ones in."""
    keys = {(name, tuple(text.lstrip("@") for text in objects)) for name, objects in assignments}
    text = " ".join(
        f"{name}({', '.join(objects)}) = {value};" if objects else f"{name} = {value};"
        for (name, objects), value in assignments.items()
    )
    if found := re.search(rf"(?<![\w-]){section}\s*\{{([^}}]*)\}}", block.code):
        for statement in _STATEMENT.finditer(block.code, *found.span(1)):
            objects = tuple(re.findall(r"[\w-]+", statement[2] or ""))
            if (statement[1], objects) in keys:
                yield _within(block, *statement.span(), "")
        start = found.end(1)
    else:  # rddlsim wants the sections in order: this one comes last, or before the limits
        limit = re.search(r"(?<![\w-])(max-nondef-actions|horizon|discount)\s*=", block.code)
        start, text = limit.start() if limit else block.code.rindex("}"), f"{section} {{ {text} }};"
    if adds:
        yield _within(block, start, start, f" {text} ")


def _within(block: Header, start: int, end: int, text: str) -> _Edit:
    return block.start + start, block.start + end, text


def _applied(text: str, edits: list[_Edit]) -> str:
    parts, done = [], 0
    for start, end, new in sorted(edits, key=lambda edit: edit[:2]):
        parts += [text[done:start], new, "\n" * text.count("\n", start, end)]
        done = end
    return "".join([*parts, text[done:]])
