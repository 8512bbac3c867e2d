"""Spell each fluent as it was declared.

rddlsim ignores case, takes `-` for `_`, and passes over a prime on anything but a state fluent.
"""

from collections import Counter

from pyRDDLGym.core.parser.expr import Expression
from pyRDDLGym.core.parser.rddl import RDDL

from ippc_ospi.problem.expressions import bare, rewrite_domain
from ippc_ospi.problem.semantics import Difference
from ippc_ospi.problem.source import Word


def canonical(name: str) -> str:
    return name.replace("-", "_").lower()


def respell(tree: RDDL, found: list[Difference]) -> None:
    """Rewrite the tree in place."""
    domain = tree.domain
    names = [fluent.name for fluent in domain.pvariables]
    names += [f"{fluent.name}'" for fluent in domain.pvariables if fluent.is_state_fluent()]
    counts = Counter(map(canonical, names))
    declared = {canonical(name): name for name in names if counts[canonical(name)] == 1}
    listings = [values for _, values in (*domain.types, *tree.non_fluents.objects)]
    objects = {bare(name) for values in listings if isinstance(values, list) for name in values}

    def spelt(name: str) -> str:
        right = declared.get(canonical(name)) or declared.get(canonical(name).rstrip("'"), name)
        if right == name or name in objects or not isinstance(name, Word):
            return name
        found.append(Difference.of_form(name, f"`{name}` for `{right}`", "spell it as declared"))
        return Word.at(right, name.source, name.offset)

    def respelt(expression: Expression) -> Expression:
        if expression.etype[0] != "pvar":
            return expression
        name, terms = expression.args
        return Expression((expression[0], (spelt(name), terms)))

    rewrite_domain(domain, respelt)
    for cpf in domain.cpfs[1]:
        tag, (name, variables) = cpf.pvar
        cpf.pvar = (tag, (spelt(name), variables))
    for facts in (tree.non_fluents.init_non_fluent, tree.instance.init_state):
        facts[:] = [((spelt(name), terms), value) for (name, terms), value in facts]
