"""Walk and rebuild pyRDDLGym's expressions, which nest tuples, lists and `Expression`s."""

from collections.abc import Callable, Iterator
from typing import Any

from pyRDDLGym.core.parser.expr import Expression

CONSTRAINT_SECTIONS = ("preconds", "constraints", "invariants", "terminals")


def children(expression: Expression) -> list[Expression]:
    return list(_expressions_in(expression[1]))


def _expressions_in(part: Any) -> Iterator[Expression]:
    if isinstance(part, Expression):
        yield part
    elif isinstance(part, tuple | list):
        for item in part:
            yield from _expressions_in(item)


def bound_variables(expression: Expression) -> list[tuple[str, str]]:
    """The (variable, type) pairs that an aggregation or a `Discrete_{...}` introduces."""
    parts = expression.args if isinstance(expression.args, tuple | list) else ()
    return [part[1] for part in parts if isinstance(part, tuple) and part[0] == "typed_var"]


def rewrite(part: Any, change: Callable[[Expression], Expression]) -> Any:
    """A copy with `change` applied to every expression, innermost first."""
    if isinstance(part, Expression):
        return change(Expression((part[0], rewrite(part[1], change))))
    if isinstance(part, tuple | list):
        return type(part)([rewrite(item, change) for item in part])
    return part


def formulas(domain: Any) -> Iterator[tuple[Expression, Any]]:
    """Every outermost expression of a domain, with its CPF if it has one."""
    for cpf in domain.cpfs[1]:
        yield cpf.expr, cpf
    yield domain.reward, None
    for section in CONSTRAINT_SECTIONS:
        for expression in getattr(domain, section):
            yield expression, None


def rewrite_domain(domain: Any, change: Callable[[Expression], Expression]) -> None:
    for cpf in domain.cpfs[1]:
        cpf.expr = rewrite(cpf.expr, change)
    for section in ("reward", *CONSTRAINT_SECTIONS):
        setattr(domain, section, rewrite(getattr(domain, section), change))


def bare(name: str) -> str:
    """An object's name without the `@` of a literal."""
    return name.removeprefix("@")
