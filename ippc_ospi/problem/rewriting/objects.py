"""Rewrite object types, subtypes included, as the flat enums that pyRDDLGym handles best.

As an enum, an object may be named in an expression and be the value of any fluent.
A subtype's objects join its topmost ancestor, and a new non-fluent says which belong to it.
"""

from dataclasses import dataclass
from functools import reduce

from pyRDDLGym.core.parser.expr import Expression
from pyRDDLGym.core.parser.pvariable import PVariable
from pyRDDLGym.core.parser.rddl import RDDL

from ippc_ospi.errors import suggestion
from ippc_ospi.problem.expressions import (
    bare,
    bound_variables,
    children,
    first_word,
    formulas,
    names_in,
    rewrite_domain,
)
from ippc_ospi.problem.semantics import Difference
from ippc_ospi.problem.source import error_at

# What an aggregation's body becomes for an object outside the subtype.
_NEUTRAL = {
    "sum": ("number", 0),
    "prod": ("number", 1),
    "exists": ("boolean", False),
    "forall": ("boolean", True),
    "max": ("number", -(2**62)),
    "min": ("number", 2**62),
}


def flatten_types(tree: RDDL, found: list[Difference]) -> dict[str, tuple[str, ...]]:
    """Rewrite the tree in place. Returns each type's values as rddlsim spells them."""
    domain = tree.domain
    enums = {name: tuple(values) for name, values in domain.types if isinstance(values, list)}
    parents = {name: parent for name, parent in domain.types if name not in enums}
    _drop_unusable_fluents(tree, parents, found)
    used = _used_types(tree)
    # An ancestor that nothing mentions can be forgotten, which spares most guards.
    lineage = {name: [t for t in _ancestry(name, parents) if t in used] for name in parents}

    members: dict[str, list[str]] = {name: [] for name in parents if name in used}
    for kind, names in tree.non_fluents.objects:
        if kind not in parents:
            raise error_at(kind, f"`{kind}` is not an object type{suggestion(kind, parents)}")
        for ancestor in lineage[kind]:
            members[ancestor] = list(dict.fromkeys(members[ancestor] + names))
    for kind, names in members.items():
        if not names:
            raise error_at(kind, f"type `{kind}` has no objects; list them in an `objects` section")

    roots = {kind: lineage[kind][-1] for kind in members if lineage[kind][-1] != kind}
    if roots:
        _Subtypes(roots).remove_from(tree, members)
    spellings = enums | {kind: tuple(names) for kind, names in members.items() if kind not in roots}
    domain.types, seen = [], _bare_fluents(tree)
    for kind, names in spellings.items():
        # pyRDDLGym lets a name mean only one thing, so a later meaning gets a suffix.
        if shared := [name for name in names if bare(name) in seen]:
            what = f"`{shared[0]}` with two meanings"
            found.append(
                Difference.of_form(first_word([shared[0], kind]) or "", what, "rename one")
            )
        domain.types.append((kind, [bare(n) + (f"#{kind}" if n in shared else "") for n in names]))
        seen.update(map(bare, names))
    tree.non_fluents.objects = []
    return spellings


def _drop_unusable_fluents(tree: RDDL, parents: dict[str, str], found: list[Difference]) -> None:
    """A fluent over a type without objects has no groundings. A sum over one is still a fault."""
    listed = [kind for kind, _ in tree.non_fluents.objects if kind in parents]
    empty = parents.keys() - {ancestor for kind in listed for ancestor in _ancestry(kind, parents)}
    dropped = {f.name for f in tree.domain.pvariables if empty.intersection(f.param_types or ())}
    if dropped:
        what, domain = "a fluent over a type without objects", tree.domain
        found += [Difference.of_form(name, what, "give it one") for name in sorted(dropped)]
        domain.pvariables = [fluent for fluent in domain.pvariables if fluent.name not in dropped]
        domain.cpfs[1][:] = [c for c in domain.cpfs[1] if c.pvar[1][0].rstrip("'") not in dropped]


def _bare_fluents(tree: RDDL) -> set[str]:
    """Those that an expression names without arguments, as it might name an object."""
    names = {name for formula, _ in formulas(tree.domain) for name in names_in(formula)}
    return names & {fluent.name for fluent in tree.domain.pvariables if not fluent.param_types}


def _ancestry(name: str, parents: dict[str, str]) -> list[str]:
    chain = [name]
    while (parent := parents[chain[-1]]) != "object":
        if parent not in parents:
            raise error_at(parent, f"`{parent}` is not an object type{suggestion(parent, parents)}")
        if parent in chain:
            raise error_at(parent, f"type `{parent}` is its own ancestor")
        chain.append(parent)
    return chain


def _used_types(tree: RDDL) -> set[str]:
    fluents = tree.domain.pvariables
    used = {kind for fluent in fluents for kind in (fluent.range, *(fluent.param_types or ()))}
    pending = [expression for expression, _ in formulas(tree.domain)]
    while pending:
        expression = pending.pop()
        used.update(kind for _, kind in bound_variables(expression))
        pending += children(expression)
    return used


@dataclass(frozen=True)
class _Subtypes:
    roots: dict[str, str]  # subtype: its topmost ancestor

    def remove_from(self, tree: RDDL, members: dict[str, list[str]]) -> None:
        domain = tree.domain
        for fluent in domain.pvariables:
            variables = [(f"?x{i}", kind) for i, kind in enumerate(fluent.param_types or ())]
            if fluent.is_action_fluent() and (inside := self._membership(variables)):
                domain.preconds.append(self._default_outside(fluent, variables, inside))
            fluent.range = self.roots.get(fluent.range, fluent.range)
            fluent.param_types = [self.roots.get(kind, kind) for _, kind in variables] or None
        rewrite_domain(domain, self._guarded)
        for kind, root in self.roots.items():
            domain.pvariables.append(PVariable(f"is:{kind}", "non-fluent", "bool", [root], False))
            facts = [((f"is:{kind}", [name]), True) for name in members[kind]]
            tree.non_fluents.init_non_fluent += facts

    def _membership(self, variables: list[tuple[str, str]]) -> Expression | None:
        tests = [
            Expression(("pvar_expr", (f"is:{kind}", [variable])))
            for variable, kind in variables
            if kind in self.roots
        ]
        return reduce(lambda a, b: Expression(("^", (a, b))), tests) if tests else None

    def _widened(self, variables: list[tuple[str, str]]) -> list[tuple[str, tuple[str, str]]]:
        return [("typed_var", (name, self.roots.get(kind, kind))) for name, kind in variables]

    def _guarded(self, expression: Expression) -> Expression:
        variables = bound_variables(expression)
        inside = self._membership(variables)
        if inside is None:
            return expression
        if expression[0] not in _NEUTRAL:
            raise error_at(variables[0][0], f"`{expression[0]}` over a subtype is not supported")
        body = Expression(
            ("if", (inside, expression.args[-1], Expression(_NEUTRAL[expression[0]])))
        )
        return Expression((expression[0], (*self._widened(variables), body)))

    def _default_outside(
        self, action: PVariable, variables: list[tuple[str, str]], inside: Expression
    ) -> Expression:
        value = Expression(("pvar_expr", (action.name, [name for name, _ in variables])))
        if isinstance(action.default, str):
            default = Expression(("pvar_expr", (f"@{bare(action.default)}", None)))
        else:
            default = Expression(("number", action.default + 0))
        body = Expression(("|", (inside, Expression(("==", (value, default))))))
        return Expression(("forall", (*self._widened(variables), body)))
