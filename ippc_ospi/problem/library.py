"""An index of the blocks in many files, to find those of one instance without parsing the rest."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ippc_ospi.errors import InputError
from ippc_ospi.problem.source import Source

_HEADER = re.compile(r"(?<![\w-])(domain|non-fluents|instance)\s++([\w-]++)\s*+\{")
_REFERENCE = re.compile(r"(?<![\w-])(domain|non-fluents)\s*+=\s*+([\w-]++)")


@dataclass(frozen=True, eq=False)
class Header:
    """A top-level block that has been found but not parsed."""

    kind: str
    name: str
    source: Source
    start: int
    offset: int  # of its name
    code: str  # up to the next block, without comments

    @property
    def place(self) -> str:
        return f"{self.source.name}:{self.source.line_at(self.offset)}"


class Library:
    """Finds the domain and the non-fluents that belong to an instance."""

    def __init__(self, sources: Sequence[Source]) -> None:
        self.sources = sources
        self.instances: list[Header] = []
        self._by_name: dict[tuple[str, str], list[Header]] = defaultdict(list)
        self._by_file: dict[tuple[str, str, int], list[Header]] = defaultdict(list)
        self._shared: dict[tuple[str, str], list[Header]] = defaultdict(list)
        for source in sources:
            headers = list(_headers(source))
            own = [header for header in headers if header.kind == "instance"]
            self.instances += own
            for header in headers:
                self._by_name[header.kind, header.name].append(header)
                self._by_file[header.kind, header.name, id(source)].append(header)
                if not own:
                    self._shared[header.kind, header.name].append(header)

    @property
    def instance_names(self) -> list[str]:
        return list(dict.fromkeys(header.name for header in self.instances))

    def sources_for(self, name: str | None) -> Sequence[Source]:
        """The files that an instance needs, so that a fault elsewhere in a folder does not stop
        it. With no name it is the only one. If there is no such instance, all the files."""
        names = self.instance_names if name is None else [name]
        if len(names) == 1 and (found := self._by_name.get(("instance", names[0]))):
            needed = self.sources_of(_only(found))
            return self.sources if name is None else needed
        return self.sources

    def sources_of(self, instance: Header) -> Sequence[Source]:
        """Published instances often reuse names, so a block in the file of another instance
        counts only if there is no other."""
        needed, references = [instance.source], dict(_REFERENCE.findall(instance.code))
        is_complete = True
        for key in references.items():
            own = self._by_file.get((*key, id(instance.source)), [])
            if found := own + self._shared.get(key, []) or self._by_name.get(key):
                needed.append(_only(found).source)
            else:
                is_complete = False
        if is_complete:
            return list(dict.fromkeys(needed))
        # pyRDDLGym takes a lone block, whatever the instance calls it.
        for key in filter(lambda key: key[0] in references, self._shared):
            _only(self._shared[key])
        return list(dict.fromkeys([*needed, *self.sources]))

    def non_fluents_of(self, instance: Header) -> list[Header]:
        """The block that it names, if any, among the sources of a problem that has been read."""
        name = dict(_REFERENCE.findall(instance.code)).get("non-fluents")
        blocks = [own[0] for (kind, _), own in self._by_name.items() if kind == "non-fluents"]
        own = self._by_file.get(("non-fluents", str(name), id(instance.source)))
        return own or self._by_name.get(("non-fluents", str(name))) or blocks[:1] * bool(name)


def _headers(source: Source) -> Iterator[Header]:
    found = list(_HEADER.finditer(code := source.code))
    ends = [match.start() for match in found[1:]] + [len(code)]
    for match, end in zip(found, ends, strict=False):
        yield Header(
            match[1], match[2], source, match.start(), match.start(2), code[match.start() : end]
        )


def _only(namesakes: Sequence[Header]) -> Header:
    """Copies that differ only in comments and spacing are one block."""
    first = namesakes[0]
    for other in namesakes[1:]:
        if "".join(other.code.split()) != "".join(first.code.split()):
            raise ambiguity(first, other)
    return first


def ambiguity(first: Header, other: Header) -> InputError:
    return other.source.error(
        other.offset,
        f"another, different {other.kind} `{other.name}` is at {first.place}; "
        "rename or move one of them, or name only the files that you mean",
    )
