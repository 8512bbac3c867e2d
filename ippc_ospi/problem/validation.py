"""Catch wrong names, wrong arguments and oversized problems before pyRDDLGym's model is built.

pyRDDLGym finds most of these faults too, but it cannot say on which line, and it has spent
the memory by then.
"""

import math
from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any

from pyRDDLGym.core.parser.expr import Expression
from pyRDDLGym.core.parser.rddl import RDDL

from ippc_ospi.errors import InputError, suggestion
from ippc_ospi.problem.expressions import bare, bound_variables, children, formulas, names_in
from ippc_ospi.problem.source import error_at

MAX_GROUND_FLUENTS = 8_000_000
MAX_GROUND_TERMS = 200_000_000  # combinations of the variables in scope at one place
MAX_HORIZON = 100_000

_PRIMITIVES = ("bool", "int", "real")
_AGGREGATIONS = ("sum", "prod", "avg", "min", "max", "forall", "exists", "argmin", "argmax")
_FUNCTIONS = dict.fromkeys(
    ("abs", "sgn", "round", "floor", "ceil", "cos", "sin", "tan", "acos", "asin", "atan", "cosh",
     "sinh", "tanh", "exp", "ln", "sqrt", "lngamma", "gamma"), 1,
) | dict.fromkeys(("div", "mod", "fmod", "min", "max", "pow", "log", "hypot"), 2)  # fmt: skip

Scope = dict[str, str]  # variable: type


def check_size(tree: RDDL) -> None:
    """Of a tree whose names have been checked."""
    if tree.instance.horizon > MAX_HORIZON:
        raise error_at(tree.instance.name, f"the horizon is over the limit of {MAX_HORIZON:,}")
    sizes, ground_fluents = {kind: len(names) for kind, names in tree.domain.types}, 0
    fluents = {fluent.name: fluent for fluent in tree.domain.pvariables}
    for name, fluent in fluents.items():
        ground_fluents += math.prod(sizes[kind] for kind in fluent.param_types or ())
        if ground_fluents > MAX_GROUND_FLUENTS:
            raise error_at(
                name,
                f"`{name}` brings the problem to {ground_fluents:,} ground fluents, "
                f"over the limit of {MAX_GROUND_FLUENTS:,}",
            )
    for formula, cpf in formulas(tree.domain):
        head = fluents[cpf.pvar[1][0].rstrip("'")].param_types if cpf else None
        pending = [(formula, math.prod(sizes[kind] for kind in head or ()))]
        while pending:
            expression, terms = pending.pop()
            for variable, kind in bound_variables(expression):
                if (terms := terms * sizes[kind]) > MAX_GROUND_TERMS:
                    limit = f"over the limit of {MAX_GROUND_TERMS:,}"
                    raise error_at(variable, f"this has {terms:,} ground terms, {limit}")
            pending += [(child, terms) for child in children(expression)]


class NameCheck:
    """Checks a tree whose types have been flattened."""

    def __init__(self, tree: RDDL) -> None:
        self.tree = tree
        self.types: dict[str, list[str]] = dict(tree.domain.types)
        self.type_of = {name: kind for kind, names in self.types.items() for name in names}
        self.fluents = {fluent.name: fluent for fluent in tree.domain.pvariables}
        self.fluents |= {f"{n}'": f for n, f in self.fluents.items() if f.is_state_fluent()}

    def run(self) -> None:
        self._declarations()
        for expression, cpf in formulas(self.tree.domain):
            self._expression(expression, self._head(*cpf.pvar[1]) if cpf else {})
        initial = (*self.tree.non_fluents.init_non_fluent, *self.tree.instance.init_state)
        for (name, arguments), value in initial:
            self._call(name, arguments or [], {})
            self._value(name, value)
        _check_order(self.tree.domain.cpfs[1])

    def _declarations(self) -> None:
        defined = {cpf.pvar[1][0] for cpf in self.tree.domain.cpfs[1]}
        for fluent in self.tree.domain.pvariables:
            if fluent.range not in _PRIMITIVES:
                self._known_types([fluent.range])
            if fluent.default is not None:
                self._value(fluent.name, fluent.default)
            self._known_types(fluent.param_types or [])
        for cpf in self.tree.domain.cpfs[1]:
            self._head(*cpf.pvar[1])
        for fluent in self.tree.domain.pvariables:
            head = fluent.name + "'" * fluent.is_state_fluent()
            if not (fluent.is_non_fluent() or fluent.is_action_fluent() or head in defined):
                raise error_at(fluent.name, f"`{head}` is not defined in `cpfs`")

    def _known_types(self, kinds: Sequence[str]) -> None:
        for kind in kinds:
            if kind not in self.types:
                raise error_at(kind, f"unknown type `{kind}`{suggestion(kind, self.types)}")

    def _value(self, name: str, value: Any) -> None:
        kind = self.fluents[name].range
        if kind in _PRIMITIVES:
            fits = isinstance(value, {"bool": bool, "int": int, "real": float}[kind])
        else:
            fits = isinstance(value, str) and self.type_of.get(bare(value)) == kind
        if not fits:
            raise error_at(name, f"`{name}` is of type {kind} and cannot be `{value}`")

    def _head(self, name: str, variables: list[str] | None) -> Scope:
        scope = dict(zip(variables or [], self._parameters(name, variables or []), strict=True))
        if self.fluents[name].is_non_fluent() or self.fluents[name].is_action_fluent():
            raise error_at(name, f"`{name}` is a non-fluent or an action, and cannot have a CPF")
        if len(scope) < len(variables or []):
            raise error_at(name, f"the head of `{name}` has one variable twice")
        return scope

    def _parameters(self, name: str, arguments: Sequence[Any]) -> list[str]:
        if name not in self.fluents:
            raise error_at(name, f"unknown fluent `{name}`{suggestion(name, self.fluents)}")
        kinds = self.fluents[name].param_types or []
        if len(kinds) != len(arguments):
            raise _wrong_count(name, len(kinds), len(arguments))
        return kinds

    def _call(self, name: str, arguments: Sequence[Any], scope: Scope) -> None:
        for argument, kind in zip(arguments, self._parameters(name, arguments), strict=True):
            is_term = isinstance(argument, str) and argument != "_"
            if is_term and (actual := self._term_type(argument, scope)) != kind:
                message = f"`{name}` needs a `{kind}` here, but `{argument}` is a `{actual}`"
                raise error_at(argument, message)

    def _term_type(self, term: str, scope: Scope) -> str:
        known, what = (scope, "variable") if term[0] == "?" else (self.type_of, "object")
        if bare(term) not in known:
            raise error_at(term, f"unknown {what} `{term}`{suggestion(bare(term), known)}")
        return known[bare(term)]

    def _expression(self, expression: Expression, scope: Scope) -> None:
        family, name = expression.etype
        if family == "pvar":
            if name[0] in "?@" or (name in self.type_of and name not in self.fluents):
                self._term_type(name, scope)
            else:
                self._call(name, expression.args[1] or [], scope)
        elif family == "func":
            if name not in _FUNCTIONS:
                raise error_at(name, f"unknown function `{name}`{suggestion(name, _FUNCTIONS)}")
            if len(expression.args) != _FUNCTIONS[name]:
                raise _wrong_count(name, _FUNCTIONS[name], len(expression.args))
        elif family == "UNKOWN":  # pyRDDLGym's spelling
            name = expression[0]
            raise error_at(name, f"unknown aggregation `{name}`{suggestion(name, _AGGREGATIONS)}")
        if variables := bound_variables(expression):
            scope = scope | dict(variables)
            self._known_types([kind for _, kind in variables])
        for child in children(expression):
            self._expression(child, scope)


def _check_order(cpfs: list[Any]) -> None:
    try:
        TopologicalSorter({cpf.pvar[1][0]: names_in(cpf.expr) for cpf in cpfs}).prepare()
    except CycleError as error:
        cycle = error.args[1][::-1]
        path = " needs ".join(f"`{name}`" for name in cycle)
        message = f"{path}: a fluent cannot depend on itself within a step, even for other objects"
        raise error_at(cycle[0], message) from None


def _wrong_count(name: str, expected: int, actual: int) -> InputError:
    return error_at(
        name, f"`{name}` takes {expected} argument{'s' * (expected != 1)}, got {actual}"
    )
