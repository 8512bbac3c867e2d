"""Walk and rebuild pyRDDLGym's expressions, which nest tuples, lists and `Expression`s."""

from collections.abc import Callable, Iterator
from typing import Any

from pyRDDLGym.core.parser.cpf import CPF
from pyRDDLGym.core.parser.expr import Expression
from pyRDDLGym.core.parser.pvariable import PVariable

from ippc_ospi.problem.source import Word

CONSTRAINT_SECTIONS = ("preconds", "constraints", "invariants", "terminals")
_SEQUENCES = (tuple, list)


def children(expression: Expression) -> list[Expression]:
    found = list[Expression]()
    _gather(expression[1], found)
    return found


def _gather(part: Any, found: list[Expression]) -> None:
    if isinstance(part, Expression):
        found.append(part)
    elif isinstance(part, _SEQUENCES):
        for item in part:
            _gather(item, found)


def descendants(expression: Expression) -> Iterator[Expression]:
    """Itself and all below it, from left to right, in time that does not grow with their depth."""
    pending = [expression]
    while pending:
        yield (expression := pending.pop())
        pending += children(expression)[::-1]


def bound_variables(expression: Expression) -> list[tuple[str, str]]:
    """The (variable, type) pairs that an aggregation or a `Discrete_{...}` introduces."""
    parts = expression.args if isinstance(expression.args, _SEQUENCES) else ()
    return [part[1] for part in parts if isinstance(part, tuple) and part[0] == "typed_var"]


def rewrite(part: Any, change: Callable[[Expression], Expression]) -> Any:
    """A copy with `change` applied to every expression, innermost first."""
    if isinstance(part, Expression):
        return change(Expression((part[0], rewrite(part[1], change))))
    if isinstance(part, _SEQUENCES):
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


def first_word(part: Any) -> Word | None:
    """Somewhere to point at."""
    if isinstance(part, Expression):
        part = (part[1], part[0])
    elif isinstance(part, PVariable | CPF):
        part = list(vars(part).values())
    if isinstance(part, tuple | list):
        return next(filter(None, map(first_word, part)), None)
    return part if isinstance(part, Word) else None


def chain(connective: Expression) -> list[Expression]:
    """Its operands as rddlsim sees them: `a ^ (b ^ c)` has three."""
    return [
        operand
        for side in connective.args
        for operand in (chain(side) if getattr(side[0], "is_chained", False) else [side])
    ]


def is_random(expression: Expression) -> bool:
    """Whether it draws anything itself. A fluent that it reads was drawn once, beforehand."""
    return any(part[0] in ("randomvar", "randomvector") for part in descendants(expression))


def number(value: float) -> Expression:
    return Expression(("boolean" if isinstance(value, bool) else "number", value))


def call(name: str, *arguments: str | Expression) -> Expression:
    """A fluent, a variable or a literal."""
    return Expression(("pvar_expr", (name, list(arguments) or None)))


def default_of(fluent: PVariable) -> Expression:
    is_literal = isinstance(fluent.default, str)
    return call(f"@{bare(fluent.default)}") if is_literal else number(fluent.default or False)


def names_in(expression: Expression) -> Iterator[str]:
    """Each fluent, variable or literal that is an operand in it."""
    return (part[1][0] for part in descendants(expression) if part[0] == "pvar_expr")
