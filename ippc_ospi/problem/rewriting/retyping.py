"""Give each fluent the type of the values that it really holds.

rddlsim never checks a declared type: an `int` may hold a fraction or an object, and a `bool` a
number. pyRDDLGym checks them all. A tree that it accepts comes out of here unchanged.
"""

from collections import defaultdict
from typing import Any

from pyRDDLGym.core.parser.expr import Expression
from pyRDDLGym.core.parser.rddl import RDDL

from ippc_ospi.problem.expressions import CONSTRAINT_SECTIONS, bare, number
from ippc_ospi.problem.rewriting.elaboration import NUMBERS, Elaboration
from ippc_ospi.problem.rewriting.vocabulary import Vocabulary
from ippc_ospi.problem.semantics import Difference

_PYTHON_TYPES = {"bool": bool, "int": int, "real": float}


def retype(tree: RDDL, powers_are_real: bool, found: list[Difference]) -> None:
    """Rewrite the tree in place. What is plainly wrong is left for `NameCheck` to report."""
    domain, words = tree.domain, Vocabulary(tree)
    facts = (tree.non_fluents.init_non_fluent, tree.instance.init_state)
    written = [len(values) for values in facts]  # the rest will be tables, which need no mending
    declared = {name: fluent.range for name, fluent in words.fluents.items()}
    assigned = defaultdict(list)
    for (name, _), value in (*facts[0], *facts[1]):
        assigned[name].append(value)
    for fluent in domain.pvariables:
        fluent.range = _type_of_values(words, fluent, assigned[fluent.name])

    for _ in range(4 * len(declared) + 1):  # each pass but the last widens a fluent
        elaboration = Elaboration(words, powers_are_real)
        results = [_cpf(elaboration, cpf) for cpf in domain.cpfs[1]]
        if not any(has_widened for _, has_widened in results):
            break
    for cpf, (expression, _) in zip(domain.cpfs[1], results, strict=True):
        cpf.expr = expression
    domain.reward = elaboration.as_number(domain.reward, {})[0]
    for section in CONSTRAINT_SECTIONS:
        setattr(domain, section, [elaboration.visit(e, {})[0] for e in getattr(domain, section)])

    found += elaboration.found
    for name, kind in declared.items():
        fluent = words.fluents[name]
        if fluent.range != kind:
            what = f"values of type {fluent.range} in a fluent of type {kind}"
            found.append(Difference.of_form(name, what, f"declare it as {fluent.range}"))
        fluent.default = _converted(words, fluent.default, fluent.range, kind)
    for values, count in zip(facts, written, strict=True):
        for index, ((name, terms), value) in enumerate(values[:count]):
            if (fluent := words.fluents.get(name)) and len(terms or ()) == fluent.arity:
                terms = terms and [*map(words.resolved, terms, fluent.param_types)]
                value = _converted(words, value, fluent.range, declared[name])
                values[index] = ((name, terms), value)


def _type_of_values(words: Vocabulary, fluent: Any, assigned: list[Any]) -> str:
    values = [fluent.default, *assigned]
    if fluent.range not in _PYTHON_TYPES:
        return fluent.range
    names = {bare(value) for value in values if isinstance(value, str)}
    # Among objects, an integer's default can only be a placeholder.
    if names and all(isinstance(v, str) for v in (assigned if fluent.range == "int" else values)):
        kinds = [kind for kind, known in words.values.items() if names <= known.keys()]
        if kinds and not words.is_numeric(kinds[0]):
            return kinds[0]
    if fluent.range != "real" and any(isinstance(value, float) for value in values):
        return "real"
    return "int" if fluent.range == "bool" and int in map(type, values) else fluent.range


def _cpf(elaboration: Elaboration, cpf: Any) -> tuple[Expression, bool]:
    """Its expression, and whether its fluent had to take another type."""
    words, (name, variables) = elaboration.words, cpf.pvar[1]
    if (fluent := words.fluents.get(name.rstrip("'"))) is None:
        return cpf.expr, False
    scope, wanted = dict(zip(variables or (), fluent.param_types or (), strict=False)), fluent.range
    expression, kind = elaboration.converted(cpf.expr, scope, wanted)
    if (wanted, kind) == ("bool", "bit"):
        what = "0 or 1 as a boolean's value"
        elaboration.found.append(Difference.of_form(name, what, "use connectives or a comparison"))
        return Expression(("~=", (expression, number(0)))), False
    if kind in NUMBERS and wanted in NUMBERS:
        fluent.range = max(wanted, kind, key=NUMBERS.index)
    elif kind in NUMBERS and words.is_numeric(wanted):
        fluent.range = "real" if kind == "real" else "int"
    elif kind in words.values and wanted in NUMBERS and fluent.default is None:
        fluent.range = kind
    return expression, fluent.range != wanted


def _converted(words: Vocabulary, value: Any, kind: str, declared: str) -> Any:
    if value is None:
        return None
    if kind in words.values:
        if isinstance(value, str):
            return words.resolved(value, kind)
        return next(iter(words.values[kind].values())) if kind != declared else value
    if isinstance(value, str):
        is_number = kind != "bool" and words.is_numeric(words.type_of(value))
        return _PYTHON_TYPES[kind](bare(value)) if is_number and kind in _PYTHON_TYPES else value
    return _PYTHON_TYPES[kind](value) if kind != declared else value
