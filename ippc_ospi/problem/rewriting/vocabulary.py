"""A tree's types and their values, and conversions between them as new non-fluents."""

import re
from collections.abc import Iterable
from typing import Any, TypeAlias

from pyRDDLGym.core.parser.expr import Expression
from pyRDDLGym.core.parser.pvariable import PVariable
from pyRDDLGym.core.parser.rddl import RDDL

from ippc_ospi.problem.expressions import bare, call

Term: TypeAlias = str | Expression


class Vocabulary:
    """Of a tree whose types have been flattened."""

    def __init__(self, tree: RDDL) -> None:
        self.tree = tree
        self.fluents = {fluent.name: fluent for fluent in tree.domain.pvariables}
        # For each type, each value's name in the tree by its name as written.
        self.values = {
            kind: {name.partition("#")[0]: name for name in names}
            for kind, names in tree.domain.types
        }
        self._first_type = {n: kind for kind, names in reversed(self.values.items()) for n in names}

    def type_of(self, name: str, expected: str | None = None) -> str | None:
        """Of a value as written. If several types have it, the expected one."""
        is_expected = expected in self.values and bare(name) in self.values[expected]
        return expected if is_expected else self._first_type.get(bare(name))

    def resolved(self, name: str, kind: str) -> str:
        """As the tree must spell it. It stays the same `Word` if that is how it was written."""
        inner = self.values.get(kind, {}).get(bare(name), bare(name))
        return name if inner == bare(name) else f"@{inner}"

    def is_numeric(self, kind: str | None) -> bool:
        """rddlsim computes with enum values such as `@2`."""
        return kind in self.values and all(re.fullmatch(r"-?\d+", n) for n in self.values[kind])

    def as_number(self, term: Term, kind: str) -> Expression:
        entries = (([inner], int(name)) for name, inner in self.values[kind].items())
        return call(self._table(f"number:{kind}", "int", [kind], 0, entries), term)

    def as_type(self, term: Term, kind: str, wanted: str) -> Expression:
        """The value of the same name in another type."""
        names = self.values[wanted]
        entries = (([inner], names[n]) for n, inner in self.values[kind].items() if n in names)
        first = next(iter(names.values()))
        return call(self._table(f"as:{kind}:{wanted}", wanted, [kind], first, entries), term)

    def same_name(self, terms: list[Term], left: str, right: str) -> Expression:
        names = self.values[right]
        entries = (([i, names[n]], True) for n, i in self.values[left].items() if n in names)
        table = self._table(f"same:{left}:{right}", "bool", [left, right], False, entries)
        return call(table, *terms)

    def _table(
        self,
        name: str,
        kind: str,
        parameters: list[str],
        default: Any,
        entries: Iterable[tuple[list[str], Any]],
    ) -> str:
        if name not in self.fluents:
            self.fluents[name] = PVariable(name, "non-fluent", kind, parameters, default)
            self.tree.domain.pvariables.append(self.fluents[name])
            self.tree.non_fluents.init_non_fluent += [((name, at), value) for at, value in entries]
        return name
