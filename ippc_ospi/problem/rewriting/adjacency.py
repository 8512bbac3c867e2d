"""Turn aggregations over a large, sparse relation into aggregations over adjacency lists.

    sum_{?y : node} [LINK(?y, ?x) ^ up(?y)]
becomes
    sum_{?k : slot} [HAS(?x, ?k) ^ up(TO(?x, ?k))]

The terms that are left out are neutral, so the meaning stays. The compiler and both referees then
take time and memory for what the instance lists, and not for every pair of objects.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from pyRDDLGym.core.parser.expr import Expression
from pyRDDLGym.core.parser.pvariable import PVariable
from pyRDDLGym.core.parser.rddl import RDDL

from ippc_ospi.problem.expressions import (
    bare,
    bound_variables,
    call,
    descendants,
    formulas,
    names_in,
    rewrite,
    rewrite_domain,
)
from ippc_ospi.problem.fingerprint import AsWritten, Listed

_LARGE = 100_000  # groundings of a relation
_SPARSE = 0.1  # the share of them, at most, that the lists may take


@dataclass(frozen=True)
class _Support:
    """The objects of some variables, outside which a term is neutral."""

    types: dict[str, str]  # by variable, in the order of their names
    objects: set[tuple[str, ...]]


def use_adjacency_lists(tree: RDDL, written: AsWritten) -> None:
    """Rewrite in place a tree whose types are flat, and whose variables hide no others."""
    domain = tree.domain
    lists = _Lists(tree, written.added)
    if lists.relations:
        rewrite_domain(domain, lists.rewritten)
    if written.added:
        used = {name for formula, _ in formulas(domain) for name in names_in(formula)}
        written.removed = {name: r for name, r in lists.relations.items() if name not in used}
        domain.pvariables = [f for f in domain.pvariables if f.name not in written.removed]
        values = tree.non_fluents.init_non_fluent
        values[:] = [value for value in values if value[0][0] not in written.removed]


class _Lists:
    def __init__(self, tree: RDDL, added: set[str]) -> None:
        self._tree, self._added, self._types = tree, added, dict(tree.domain.types)
        self._places = {name: i for names in self._types.values() for i, name in enumerate(names)}
        self.relations: dict[str, tuple[PVariable, Listed]] = {
            fluent.name: (fluent, {})
            for fluent in tree.domain.pvariables
            if fluent.is_non_fluent() and self._size(fluent.param_types or []) > _LARGE
        }
        for (name, arguments), value in tree.non_fluents.init_non_fluent:
            if name in self.relations:
                self.relations[name][1][tuple(map(bare, arguments))] = value

    def rewritten(self, expression: Expression) -> Expression:
        bound = dict(bound_variables(expression))
        if not bound or not (support := self._support_of(expression[0], expression[1][-1])):
            return expression
        if any(part.etype[0] in ("matrix", "randomvector") for part in descendants(expression)):
            return expression  # those name variables in ways of their own
        outer = {name: kind for name, kind in support.types.items() if name not in bound}
        lists = defaultdict[tuple[str, ...], list[dict[str, str]]](list)
        for objects in sorted(support.objects, key=lambda own: [*map(self._places.get, own)]):
            binding = dict(zip(support.types, objects, strict=True))
            lists[tuple(binding[name] for name in outer)].append(binding)
        longest = max(map(len, lists.values()), default=1)
        if longest * self._size([*outer.values()]) > _SPARSE * self._size(
            [*support.types.values()]
        ):
            return expression

        kind = self._new_name()
        slots, variable = [f"{kind}.{slot}" for slot in range(longest)], f"?{kind}"
        self._tree.domain.types.append((kind, slots))
        entries = [
            ([*key, slot], binding)
            for key, bindings in lists.items()
            for slot, binding in zip(slots, bindings, strict=False)
        ]

        def table(values: list[Any], range_: str, default: Any) -> Expression:
            name = self._new_name()
            fluent = PVariable(name, "non-fluent", range_, [*outer.values(), kind], default)
            self._tree.domain.pvariables.append(fluent)
            self._tree.non_fluents.init_non_fluent += [
                ((name, arguments), value)
                for (arguments, _), value in zip(entries, values, strict=True)
            ]
            return call(name, *outer, variable)

        neighbours = {
            name: table([binding[name] for _, binding in entries], own, self._types[own][0])
            for name, own in support.types.items()
            if name in bound
        }

        def substituted(part: Expression) -> Expression:
            if part[0] != "pvar_expr":
                return part
            name, arguments = part.args[0], part.args[1] or []
            if name in self.relations and _are_variables(arguments, support.types):
                fluent, listed = self.relations[name]
                keys = [tuple(binding[term] for term in arguments) for _, binding in entries]
                return table(
                    [listed.get(k, fluent.default) for k in keys], fluent.range, fluent.default
                )
            terms = [neighbours.get(t, t) if isinstance(t, str) else t for t in arguments]
            return neighbours.get(name) or call(name, *terms)

        binders = [(name, own) for name, own in bound.items() if name not in neighbours]
        typed = [("typed_var", binder) for binder in (*binders, (variable, kind))]
        return Expression((expression[0], (*typed, rewrite(expression[1][-1], substituted))))

    def _support_of(self, aggregation: str, body: Expression) -> _Support | None:
        if aggregation in ("sum", "exists"):
            return self._support(body)
        if aggregation not in ("forall", "prod"):
            return None
        tag, parts = body[0], body.args
        if tag == "=>" or (tag == "if" and _is_number(parts[2], 1)) or tag == "~":
            return self._support(parts[0])
        if tag in ("-", "+") and len(parts) == 2 and _is_number(parts[0], 1):
            return self._support(parts[1])
        sides = (self._support_of(aggregation, side) for side in (parts if tag == "|" else ()))
        return next(filter(None, sides), None)

    def _support(self, term: Expression) -> _Support | None:
        """Outside it, the term is 0 or false."""
        tag, parts = term[0], term.args
        if tag in ("^", "&", "*"):
            return next(filter(None, map(self._support, parts)), None)
        if tag == "/" or (tag == "if" and _is_number(parts[2], 0)):
            return self._support(parts[0])
        if tag in ("|", "+", "-"):
            first, last = self._support(parts[0]), self._support(parts[-1])
            is_shared = first and last and first.types == last.types
            return (
                _Support(first.types, first.objects | last.objects)
                if first and last and is_shared
                else None
            )
        if tag != "pvar_expr" or parts[0] not in self.relations:
            return None
        (fluent, listed), arguments = self.relations[parts[0]], parts[1]
        if (
            fluent.default != 0
            or not _are_variables(arguments)
            or len({*arguments}) < len(arguments)
        ):
            return None
        order = sorted(range(len(arguments)), key=arguments.__getitem__)
        objects = {tuple(key[i] for i in order) for key, value in listed.items() if value}
        return _Support({arguments[i]: fluent.param_types[i] for i in order}, objects)

    def _size(self, kinds: list[str]) -> int:
        return math.prod(len(self._types.get(kind, ())) for kind in kinds)

    def _new_name(self) -> str:
        """One that no file can have."""
        self._added.add(name := f"list#{len(self._added)}")
        return name


def _are_variables(terms: list[Any], among: dict[str, str] | None = None) -> bool:
    return all(isinstance(t, str) and (t in among if among else t[0] == "?") for t in terms)


def _is_number(expression: Expression, value: int) -> bool:
    return expression[0] in ("number", "boolean") and expression[1] == value
