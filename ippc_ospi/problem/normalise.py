"""Rewrite expressions that rddlsim accepts into equal ones that pyRDDLGym accepts too."""

from typing import Any

from pyRDDLGym.core.parser.expr import Expression

from ippc_ospi.problem.expressions import CONSTRAINT_SECTIONS, bound_variables
from ippc_ospi.problem.source import Word


def normalise_expressions(domain: Any) -> None:
    for cpf in domain.cpfs[1]:
        cpf.expr = _normalised(cpf.expr, {name: name for name in cpf.pvar[1][1] or ()})
    for section in ("reward", *CONSTRAINT_SECTIONS):
        setattr(domain, section, _normalised(getattr(domain, section), {}))


def _normalised(part: Any, scope: dict[str, str]) -> Any:
    """`scope` maps each variable as written to its name in the result."""
    if isinstance(part, Expression):
        if part.etype in (("randomvar", "KronDelta"), ("randomvar", "DiracDelta")):
            return _normalised(part.args[0], scope)  # pyRDDLGym refuses these around an enum
        # pyRDDLGym does not let an inner variable hide an outer one.
        inner = {v: f"{scope[v]}*" if v in scope else v for v, _ in bound_variables(part)}
        return Expression((part[0], _normalised(part[1], scope | inner)))
    if isinstance(part, tuple | list):
        return type(part)([_normalised(item, scope) for item in part])
    if isinstance(part, Word) and part in scope:
        return Word.at(scope[part], part.source, part.offset)
    return part
