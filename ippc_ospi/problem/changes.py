"""Other values for a problem's non-fluents, initial state and limits: `--set` and `--data`.

They are written into the RDDL text, so every referee, server and worker plays the same problem.
"""

import math
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from ippc_ospi.errors import InputError, suggestion
from ippc_ospi.problem.expressions import bare
from ippc_ospi.problem.model import CHANGED_FROM, Problem
from ippc_ospi.problem.source import Source
from ippc_ospi.problem.syntax.editing import Assignments, edited
from ippc_ospi.spreadsheets import Row, narrow, read_number, read_sheet

_LIMITS = {"horizon": "int", "discount": "real", "max-nondef-actions": "int"}
_SECTIONS = {"non-fluent": "non-fluents", "state-fluent": "init-state"}
_TRUTHS = {"true": True, "false": False, "1": True, "0": False, "yes": True, "no": False}
_MOST_GROUNDINGS = 100_000  # that one name without arguments may set


@dataclass(frozen=True)
class _Settable:
    name: str
    section: str | None  # None for a limit
    types: tuple[str, ...]
    kind: str


def parse_setting(text: str) -> tuple[str, str]:
    """`NAME=VALUE` as a key and a value. A name alone means true."""
    name, has_value, value = text.partition("=")
    return name.strip(), value.strip() if has_value else "true"


def parse_key(key: str) -> tuple[str, tuple[str, ...]]:
    """`RATE(a, b)` as a name and its objects."""
    if not (parts := re.fullmatch(r"([\w-]+)(?:\((.*)\))?", "".join(key.split()))):
        raise InputError(f"cannot read `{key}`; write it like 'alive(x1, y2)=false'")
    return parts[1], tuple(text.lstrip("@$") for text in parts[2].split(",")) if parts[2] else ()


def changed_sources(
    problem: Problem, values: Mapping[str, Any], tables: Iterable[str | os.PathLike[str]]
) -> list[Source]:
    """`values` come after the `tables`, and so override them."""
    changes = _Changes(problem)
    for table in tables:
        changes.read(Path(table))
    for key, value in values.items():
        try:
            changes.set(*parse_key(key), str(value))
        except InputError as error:
            raise InputError(f"cannot set {key}={value}: {error}") from None
    *others, last = edited(problem.sources, problem.name, changes.sections, changes.limits)
    origin = problem.changed_from or problem.fingerprint_without_invariants
    return [*others, Source(last.name, f"{last.text}\n{CHANGED_FROM}{origin}\n")]


class _Changes:
    def __init__(self, problem: Problem) -> None:
        model, written = problem.model, problem.as_written
        self.sections: dict[str, Assignments] = {section: {} for section in _SECTIONS.values()}
        self.limits: dict[str, str] = {}
        self._objects = {
            kind: {bare(name): name for name in names} for kind, names in problem.spellings.items()
        }
        found = [_Settable(name, None, (), kind) for name, kind in _LIMITS.items()]
        found += [
            _Settable(n, _SECTIONS[role], tuple(model.variable_params[n]), model.variable_ranges[n])
            for n, role in model.variable_types.items()
            if role in _SECTIONS and n not in written.added
        ]
        found += [
            _Settable(name, "non-fluents", tuple(fluent.param_types), fluent.range)
            for name, (fluent, _) in written.removed.items()
        ]
        self._settable = {own.name: own for own in found}

    def set(self, name: str, objects: tuple[str, ...], text: str) -> None:
        """With no objects, every grounding."""
        if (own := self._settable.get(name)) is None:
            hint = suggestion(name, self._settable)
            raise InputError(f"`{name}` is no non-fluent, state fluent or limit{hint}")
        literal = self._literal(own, text, ".", f"`{text}`")
        if own.section is None and not objects:
            self.limits[name] = literal
            return
        every = [self._objects[kind].values() for kind in own.types]
        if not objects and math.prod(map(len, every)) > _MOST_GROUNDINGS:
            raise InputError(f"`{name}` has over {_MOST_GROUNDINGS:,} groundings; name one")
        for grounding in [self._grounding(own, objects)] if objects else product(*every):
            self.sections[str(own.section)][name, grounding] = literal

    def read(self, path: Path) -> None:
        """A column for each fluent, beside one for each of their arguments."""
        wanted = ["that is named for a non-fluent or a state fluent"]
        sheet = read_sheet(path, lambda cells: [] if any(map(self._column, cells)) else wanted)
        header, seen = sheet.header, dict[tuple[str, tuple[str, ...]], str]()
        columns = {i: own for i, cell in enumerate(header.cells) if (own := self._column(cell))}
        is_used = [any(row.cells[i] for row in sheet.rows) for i in range(len(header.cells))]
        keys = [i for i, used in enumerate(is_used) if used and i not in columns]
        self._check_columns(header, columns, keys)
        marks = sheet.decimal_marks(narrow(row.cells[i]) for row in sheet.rows for i in columns)
        for row in sheet.rows:
            for place, own in columns.items():
                try:
                    objects = self._objects_in(row, header, own, keys)
                    where = f"`{row.cells[place]}` under `{own.name}`"
                    literal = self._literal(own, row.cells[place], marks, where)
                    if seen.setdefault((own.name, objects), literal) != literal:
                        raise InputError(f"a second, different value of `{own.name}`")
                except InputError as error:
                    raise InputError(f"{row.place}: {error}") from None
                self.sections[str(own.section)][own.name, objects] = literal

    def _column(self, title: str) -> _Settable | None:
        """Case, and `_` or a space for `-`, count only where they tell two fluents apart."""
        fluents = [own for own in self._settable.values() if own.section]
        exact = [own for own in fluents if own.name == title]
        found = exact or [own for own in fluents if _loose(own.name) == _loose(title)]
        return found[0] if len(found) == 1 and (exact or title not in self._objects) else None

    def _check_columns(self, header: Row, columns: dict[int, _Settable], keys: list[int]) -> None:
        for own in columns.values():
            if len(own.types) != len(keys):
                names = [header.cells[i] for i in keys]
                hints = filter(None, (suggestion(name, self._settable) for name in names))
                raise InputError(
                    f"{header.place}: `{own.name}` takes {len(own.types)} object(s), but the "
                    f"columns that name no fluent are {names}{next(hints, '')}"
                )

    def _objects_in(
        self, row: Row, header: Row, own: _Settable, keys: list[int]
    ) -> tuple[str, ...]:
        """Columns that are named for different types may come in any order."""
        by_type = {_loose(header.cells[place]): place for place in keys}
        types = [_loose(kind) for kind in own.types]
        places = [by_type[kind] for kind in types] if sorted(types) == sorted(by_type) else keys
        return self._grounding(own, tuple(narrow(row.cells[p]).lstrip("@$") for p in places))

    def _grounding(self, own: _Settable, objects: tuple[str, ...]) -> tuple[str, ...]:
        if len(objects) != len(own.types):
            raise InputError(f"`{own.name}` takes {len(own.types)} object(s), not {len(objects)}")
        return tuple(map(self._object, own.types, objects))

    def _object(self, kind: str, name: str) -> str:
        if name not in (known := self._objects[kind]):
            raise InputError(f"`{name}` is no `{kind}`{suggestion(name, known)}")
        return known[name]

    def _literal(self, own: _Settable, text: str, marks: str, where: str) -> str:
        """The value as RDDL. It is never the user's own text."""
        if own.kind in self._objects:
            return self._object(own.kind, text.lstrip("@$"))
        if own.kind == "bool" and text.lower() in _TRUTHS:
            return str(_TRUTHS[text.lower()]).lower()
        if own.name == "max-nondef-actions" and text == "pos-inf":
            return text
        is_whole = own.kind == "int"
        number = read_number(text, marks, where, lambda x: x.is_integer() or not is_whole)
        if number is None or own.kind == "bool":
            raise InputError(f"{where} is not a value of type {own.kind}")
        return str(int(number)) if is_whole else np.format_float_positional(number, trim="0")


def _loose(name: str) -> str:
    return re.sub(r"[\s_-]+", "-", narrow(name).casefold())
