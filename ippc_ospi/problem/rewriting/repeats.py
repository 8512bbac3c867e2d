"""An object or enum value that one list names twice. rddlsim's sums and products count it twice."""

from collections import Counter
from functools import partial

from pyRDDLGym.core.parser.expr import Expression
from pyRDDLGym.core.parser.rddl import RDDL

from ippc_ospi.problem.expressions import (
    bare,
    bound_variables,
    call,
    first_word,
    number,
    rewrite_domain,
)
from ippc_ospi.problem.semantics import Difference

_OPERATORS = {"sum": ("+", 0), "prod": ("*", 1)}  # and their neutral elements


def remove_repeats(tree: RDDL, found: list[Difference]) -> None:
    """Rewrite the tree in place."""
    repeats: dict[str, list[str]] = {}
    for kind, names in (*tree.domain.types, *tree.non_fluents.objects):
        if isinstance(names, list) and (extra := Counter(names) - Counter(set(names))):
            repeats[kind], names[:] = list(extra.elements()), dict.fromkeys(names)
            what = f"`{repeats[kind][0]}` listed twice, and counts it twice in a sum"
            found.append(Difference.of_form(first_word(kind) or "", what, "list it once"))
    if repeats:
        rewrite_domain(tree.domain, partial(_with_extra_terms, repeats))


def _with_extra_terms(repeats: dict[str, list[str]], aggregation: Expression) -> Expression:
    tag, variables = aggregation[0], bound_variables(aggregation)
    if tag not in _OPERATORS or not any(kind in repeats for _, kind in variables):
        return aggregation
    (operator, neutral), total = _OPERATORS[tag], aggregation.args[-1]
    for variable, kind in reversed(variables):
        over, term = ("typed_var", (variable, kind)), total
        total = Expression((tag, (over, term)))
        for name in repeats.get(kind, ()):
            is_repeat = Expression(("==", (call(variable), call(f"@{bare(name)}"))))
            again = Expression(("if", (is_repeat, term, number(neutral))))
            total = Expression((operator, (total, Expression((tag, (over, again))))))
    return total
