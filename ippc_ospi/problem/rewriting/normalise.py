"""Rewrite expressions that rddlsim accepts into equal ones that pyRDDLGym accepts too."""

from typing import Any

from pyRDDLGym.core.parser.expr import Expression

from ippc_ospi.problem.expressions import (
    CONSTRAINT_SECTIONS,
    bound_variables,
    is_random,
    names_in,
    number,
)
from ippc_ospi.problem.semantics import Difference
from ippc_ospi.problem.source import Word


def normalise_expressions(domain: Any, is_rddlsim: bool, found: list[Difference]) -> None:
    _without_missing_values(domain, is_rddlsim, found)
    for cpf in domain.cpfs[1]:
        cpf.expr = _normalised(cpf.expr, {name: name for name in cpf.pvar[1][1] or ()}, {})
    domain.reward = _normalised(domain.reward, {}, {})
    # pyRDDLGym has no values for derived or intermediate fluents when it checks constraints, so
    # they are spelt out.
    derived = {fluent.name for fluent in domain.pvariables if fluent.is_derived_fluent()}
    inner = derived | {f.name for f in domain.pvariables if f.is_intermediate_fluent()}
    definitions = {
        cpf.pvar[1][0]: cpf
        for cpf in domain.cpfs[1]
        if cpf.pvar[1][0] in inner and not is_random(cpf.expr)
    }
    for section in CONSTRAINT_SECTIONS:
        setattr(domain, section, _normalised(getattr(domain, section), {}, definitions))
    for fluent in domain.pvariables:
        if fluent.name in derived:
            fluent.fluent_type = "interm-fluent"  # the same to pyRDDLGym, less a warning


def _without_missing_values(domain: Any, is_rddlsim: bool, found: list[Difference]) -> None:
    """rddlsim checks an action before it computes intermediate fluents, and refuses it unless the
    other operands settle the precondition. Otherwise only those that draw have no value yet."""
    inner = {fluent.name for fluent in domain.pvariables if fluent.is_intermediate_fluent()}
    drawn = {cpf.pvar[1][0] for cpf in domain.cpfs[1] if is_random(cpf.expr)}

    def uses(expression: Expression, names: set[str]) -> list[str]:
        return [name for name in names_in(expression) if name in names]

    def assuming(formula: Expression, worst: bool) -> Expression:
        tag, parts = formula[0], formula.args
        if tag in ("~", "^", "&", "|", "=>"):
            flips = [tag in ("~", "=>"), False]
            sides = (
                assuming(side, worst != flip) for side, flip in zip(parts, flips, strict=False)
            )
            return Expression((tag, tuple(sides)))
        if tag in ("forall", "exists"):
            return Expression((tag, (*parts[:-1], assuming(parts[-1], worst))))
        return number(worst) if uses(formula, inner if is_rddlsim else inner & drawn) else formula

    for formulas in (domain.preconds, domain.constraints):
        for index, formula in enumerate(formulas):
            for name in uses(formula, inner)[:1]:
                text = "rddlsim refuses an action if it needs an intermediate fluent to check it"
                found.append(Difference(name, f"{text}; write its definition there", "reading"))
                formulas[index] = assuming(formula, worst=False)


def _normalised(part: Any, scope: dict[str, str], definitions: dict[str, Any]) -> Any:
    """`scope` maps each variable as written to its name in the result.

    A name that is in use but hidden stays in it under a number, which no variable can match.
    """
    if isinstance(part, Expression):
        if part.etype in (("randomvar", "KronDelta"), ("randomvar", "DiracDelta")):
            # pyRDDLGym refuses these around an enum.
            return _normalised(part.args[0], scope, definitions)
        if part[0] == "+" and len(part.args) == 1 and scope:  # and a plus sign among variables
            return _normalised(part.args[0], scope, definitions)
        if part.etype[0] == "pvar" and (inlined := _inlined(part, scope, definitions)):
            return inlined
        for variable, _ in bound_variables(part):
            # pyRDDLGym does not let an inner variable hide an outer one.
            name = str(variable)
            while name in scope.values():
                name += "*"
            scope = scope | {f"{len(scope)}": scope.get(variable, ""), variable: name}
        return Expression((part[0], _normalised(part[1], scope, definitions)))
    if isinstance(part, tuple | list):
        return type(part)([_normalised(item, scope, definitions) for item in part])
    if isinstance(part, Word) and part in scope:
        return Word.at(scope[part], part.source, part.offset)
    return part


def _inlined(
    fluent: Expression, scope: dict[str, str], definitions: dict[str, Any]
) -> Expression | None:
    name, arguments = fluent.args
    if name not in definitions:
        return None
    head, terms = definitions[name].pvar[1][1] or [], _normalised(arguments or [], scope, {})
    if len(head) != len(terms) or not all(isinstance(term, str) for term in terms):
        return None
    taken = {f"{index}": variable for index, variable in enumerate(scope.values())}
    others = {other: cpf for other, cpf in definitions.items() if other != name}
    return _normalised(definitions[name].expr, taken | dict(zip(head, terms, strict=True)), others)
