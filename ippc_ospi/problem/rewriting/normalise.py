"""Rewrite expressions that rddlsim accepts into equal ones that pyRDDLGym accepts too."""

from typing import Any

from pyRDDLGym.core.parser.expr import Expression

from ippc_ospi.problem.expressions import CONSTRAINT_SECTIONS, bound_variables, is_random
from ippc_ospi.problem.source import Word


def normalise_expressions(domain: Any) -> None:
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


def _normalised(part: Any, scope: dict[str, str], definitions: dict[str, Any]) -> Any:
    """`scope` maps each variable as written to its name in the result.

    A name that is in use but hidden stays in it under a number, which no variable can match.
    """
    if isinstance(part, Expression):
        if part.etype in (("randomvar", "KronDelta"), ("randomvar", "DiracDelta")):
            # pyRDDLGym refuses these around an enum.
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
