"""Factor the long disjunctions of conjunctions that tools write, by Shannon expansion.

A test that makes no difference drops out. The meaning stays, and the compiler and both referees
have a small formula in place of a truth table.
"""

from collections.abc import Hashable, Iterator
from functools import reduce
from typing import Any

from pyRDDLGym.core.parser.expr import Expression

from ippc_ospi.problem.expressions import CONSTRAINT_SECTIONS, number

_FEWEST_LITERALS, _MOST_TESTS = 200, 100

_Term = frozenset[tuple[int, bool]]  # tests by their numbers, each with the value that it must have
_Formula = Any  # True, False, a test's number, or a tuple of a connective and its operands


def factor_truth_tables(domain: Any) -> None:
    """Rewrite it in place."""
    for cpf in domain.cpfs[1]:
        cpf.expr = _rewritten(cpf.expr)
    for section in ("reward", *CONSTRAINT_SECTIONS):
        setattr(domain, section, _rewritten(getattr(domain, section)))


def _rewritten(part: Any, is_tried: bool = False) -> Any:
    """A disjunction directly inside one that `is_tried` is not tried again."""
    if isinstance(part, tuple | list):
        return type(part)([_rewritten(item, is_tried) for item in part])
    if not isinstance(part, Expression):
        return part
    if part[0] == "|" and not is_tried and (factored := _factored_table(part)):
        return factored
    return Expression((part[0], _rewritten(part[1], part[0] == "|")))


def _factored_table(disjunction: Expression) -> Expression | None:
    numbers, tests, terms = dict[Hashable, int](), list[Expression](), list[_Term]()
    for conjunction in _operands(disjunction, ("|",)):
        literals = []
        for literal in _operands(conjunction, ("^", "&")):
            test = literal.args[0] if literal[0] == "~" else literal
            if (key := _key(test)) is None:
                return None
            if numbers.setdefault(key, len(tests)) == len(tests):
                tests.append(test)
            literals.append((numbers[key], literal[0] != "~"))
        terms.append(frozenset(literals))
    if sum(map(len, terms)) < _FEWEST_LITERALS or len(tests) > _MOST_TESTS:
        return None

    def built(formula: _Formula) -> Expression:
        if isinstance(formula, tuple):
            return Expression((formula[0], tuple(map(built, formula[1:]))))
        # pyRDDLGym notes its findings on each node, so none may stand in two places.
        return number(formula) if isinstance(formula, bool) else _rewritten(tests[formula])

    return built(_expanded(terms))


def _expanded(terms: list[_Term]) -> _Formula:
    if not terms or not all(terms):
        return bool(terms)
    test = min(min(term)[0] for term in terms)
    both = {(test, True), (test, False)}
    yes, no, either = (
        _expanded([term - both for term in terms if term & both == own])
        for own in ({(test, True)}, {(test, False)}, set())
    )
    if repr(yes) == repr(no):  # since True == 1
        return _joined("|", yes, either)
    cases = _joined("^", test, yes), _joined("^", ("~", test), no), either
    return reduce(lambda first, second: _joined("|", first, second), cases)


def _joined(connective: str, first: _Formula, second: _Formula) -> _Formula:
    for constant, other in ((first, second), (second, first)):
        if isinstance(constant, bool):
            return constant if constant == (connective == "|") else other
    return connective, first, second


def _operands(expression: Expression, connectives: tuple[str, ...]) -> Iterator[Expression]:
    pending = [expression]
    while pending:
        if (part := pending.pop())[0] in connectives:
            pending += part.args[::-1]
        else:
            yield part


def _key(test: Expression) -> Hashable:
    """Equal for equal tests. None for one that may draw, or fail to have a value."""
    tag, parts = test[0], test.args
    if tag in ("number", "boolean"):
        return tag, parts
    if tag == "pvar_expr":
        terms = parts[1] or ()
        return (parts[0], *terms) if all(isinstance(term, str) for term in terms) else None
    sides = [*map(_key, parts)] if test.etype[0] == "relational" else [None]
    return None if None in sides else (tag, *sides)
