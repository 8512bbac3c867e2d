"""Infer each expression's type, and spell out what rddlsim leaves implicit."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

from pyRDDLGym.core.parser.expr import Expression

from ippc_ospi.problem.expressions import (
    bare,
    bound_variables,
    call,
    default_of,
    first_word,
    number,
)
from ippc_ospi.problem.rewriting.vocabulary import Term, Vocabulary
from ippc_ospi.problem.semantics import Difference
from ippc_ospi.problem.source import error_at

NUMBERS = ("bool", "bit", "int", "real")  # each holds those before it; a bit is the number 0 or 1
Scope = dict[str, str]  # variable: type
Typed = tuple[Expression, str | None]  # None where a name is unknown

_INTEGRAL = {"sgn", "round", "floor", "ceil", "div", "mod"}
_INTEGRAL |= {"Poisson", "Binomial", "NegativeBinomial", "Geometric", "Multinomial"}
_KEEP_BITS = {"*", "prod", "min", "max", "minimum", "maximum", "abs"}
_KEEP_INTEGERS = {"+", "-", "sum", "pow"}
_NO_POWER = "`^` means `and`, but an operand is a number; for a power, write `pow[x, 2]`"


class Elaboration:
    """Rewrites an expression with its conversions between types made explicit."""

    def __init__(self, words: Vocabulary, powers_are_real: bool) -> None:
        self.words, self._powers_are_real = words, powers_are_real
        self.found: list[Difference] = []

    def visit(self, expression: Expression, scope: Scope, expected: str | None = None) -> Typed:
        """`expected` only tells apart values of the same name in two types."""
        (family, name), tag, arguments = expression.etype, expression[0], expression.args
        match family:
            case "constant":
                return expression, _type_of_constant(arguments)
            case "pvar":
                return self._fluent(expression, scope, expected)
            case "boolean":
                operands, kinds = zip(*(self.visit(a, scope) for a in arguments), strict=True)
                if tag == "^" and {"int", "real"} & set(kinds):
                    raise error_at(tag, _NO_POWER)
                return Expression((tag, operands)), "bool"
            case "relational":
                return self._comparison(expression, scope), "bool"
            case "arithmetic" | "func":
                numbers, kinds = zip(*(self.as_number(a, scope) for a in arguments), strict=True)
                body = numbers if family == "arithmetic" else (name, list(numbers))
                return Expression((tag, body)), self._result(name, kinds)
            case "aggregation":
                variables = bound_variables(expression)
                term, kind = self.as_number(arguments[-1], scope | dict(variables))
                kinds_of = {"forall": "bool", "exists": "bool"}
                kinds_of |= dict.fromkeys(("argmin", "argmax"), variables[0][1])
                kind = kinds_of.get(name) or self._result(name, [kind])
                return Expression((tag, (*arguments[:-1], term))), kind
            case "control" if name == "if":
                sides, kind = self._unified(arguments[1:], scope, expected)
                return Expression((tag, (self.visit(arguments[0], scope)[0], *sides))), kind
            case "control":
                return self._switch(expression, scope, expected)
            case "randomvar" if name.endswith("(p)"):
                return expression, bound_variables(expression)[0][1]
            case "randomvar" if name.endswith("Discrete"):
                return self._discrete(expression, scope), arguments[0][1]
            case "randomvar" if all(isinstance(argument, Expression) for argument in arguments):
                parameters = tuple(self.as_number(argument, scope)[0] for argument in arguments)
                kind = "bool" if name == "Bernoulli" else self._result(name, [])
                return Expression((tag, (name, parameters))), kind
        return expression, None if family == "UNKOWN" else self._result(name, [])

    def as_number(self, expression: Expression, scope: Scope) -> Typed:
        return self.converted(expression, scope, "real")

    def converted(self, expression: Expression, scope: Scope, wanted: str) -> Typed:
        """Of the `wanted` type, if rddlsim would take it for one."""
        return self._coerced(self.visit(expression, scope, wanted), wanted)

    def _coerced(self, typed: Typed, wanted: str) -> Typed:
        (expression, kind), words = typed, self.words
        if kind is None or kind not in words.values or kind == wanted:
            return typed
        if wanted in NUMBERS and words.is_numeric(kind):
            self._note(expression, "an enum value as a number", "use a non-fluent for its number")
            return words.as_number(_term(expression), kind), "int"
        if words.values[kind].keys() & words.values.get(wanted, {}).keys():
            return words.as_type(_term(expression), kind, wanted), wanted
        return typed

    def _result(self, operation: str, kinds: Sequence[str | None]) -> str | None:
        if operation in _INTEGRAL:
            return "int"
        if operation not in _KEEP_BITS | _KEEP_INTEGERS or (
            operation == "pow" and self._powers_are_real
        ):
            return "real"
        return _widest(["bit" if operation in _KEEP_BITS else "int", *kinds])

    def _fluent(self, expression: Expression, scope: Scope, expected: str | None) -> Typed:
        (name, terms), words = expression.args, self.words
        if name.startswith("?"):
            return expression, scope.get(name)
        if name.endswith(".default") and (owner := words.fluents.get(name[: -len(".default")])):
            self._note(name, "`.default`", "write the value")
            return self.visit(default_of(owner), scope, owner.range)
        if (fluent := words.fluents.get(name.rstrip("'"))) is None:
            kind = words.type_of(name, expected)
            return call(words.resolved(name, kind)) if kind else expression, kind
        if terms and len(terms) == fluent.arity:
            pairs = zip(terms, fluent.param_types, strict=True)
            expression = call(name, *(self._argument(term, scope, kind) for term, kind in pairs))
        return expression, fluent.range

    def _argument(self, term: Term, scope: Scope, wanted: str) -> Term:
        if isinstance(term, str):
            return _term(self.converted(call(term), scope, wanted)[0])
        return self.converted(term, scope, wanted)[0]

    def _comparison(self, expression: Expression, scope: Scope) -> Expression:
        sides, kind = self._unified(expression.args, scope, None, converts_types=False)
        if kind is None and expression[0] in ("==", "~="):
            left, right = (self.visit(side, scope)[1] for side in expression.args)
            if left and right and left in self.words.values and right in self.words.values:
                self._note(expression, "a comparison across types", "compare within one")
                same = self.words.same_name([*map(_term, sides)], left, right)
                return same if expression[0] == "==" else Expression(("~", (same,)))
        return Expression((expression[0], tuple(sides)))

    def _unified(
        self,
        sides: Sequence[Expression],
        scope: Scope,
        expected: str | None,
        converts_types: bool = True,
    ) -> tuple[list[Expression], str | None]:
        """Alternatives, brought to one type if they can be."""
        typed = [self.visit(side, scope, expected) for side in sides]
        kinds = list(dict.fromkeys(kind for _, kind in typed if kind))
        if any(kind in NUMBERS for kind in kinds):
            typed = [self._coerced(pair, "real") for pair in typed]
            return [side for side, _ in typed], _widest([kind for _, kind in typed])
        for wanted in kinds if len(kinds) > 1 else ():
            again = [self.visit(side, scope, wanted) for side in sides]
            if all(kind == wanted for _, kind in again):
                return [side for side, _ in again], wanted
        if len(kinds) > 1 and converts_types and expected in kinds:
            return [self._coerced(pair, str(expected))[0] for pair in typed], expected
        return [side for side, _ in typed], kinds[0] if len(kinds) == 1 else None

    def _switch(self, expression: Expression, scope: Scope, expected: str | None) -> Typed:
        """pyRDDLGym wants a fluent, and each of its values once. Anything else becomes `if`s."""
        (subject, kind), cases = self.visit(expression.args[0], scope), expression.args[1:]
        labels = [body[0] if tag == "case" else None for tag, body in cases]
        bodies = [body[1] if tag == "case" else body for tag, body in cases]
        bodies, result = self._unified(bodies, scope, expected)
        known = self.words.values.get(kind or "", {})
        names = [bare(label) if isinstance(label, str) else label for label in labels]
        if (
            subject.etype[0] == "pvar" and subject.etype[1][0] not in "?@"
            and all(name is None or name in known for name in names)
            and len(set(names)) == len(names) and (None in names or len(names) == len(known))
        ):  # fmt: skip
            branches = [
                ("case", (self.words.resolved(label, str(kind)), body))
                if label
                else ("default", body)
                for label, body in zip(labels, bodies, strict=True)
            ]
            return Expression((expression[0], (subject, *branches))), result

        self._note(expression[0], "this `switch`", "write it with `if`")
        last = labels.index(None) if None in labels else len(labels) - 1
        chained = bodies[last]
        for label, body in reversed(list(zip(labels[:last], bodies, strict=False))):
            value = call(label) if isinstance(label, str) else label
            test = self._comparison(Expression(("==", (expression.args[0], value))), scope)
            chained = Expression(("if", (test, body, chained)))
        return chained, result

    def _discrete(self, expression: Expression, scope: Scope) -> Expression:
        """pyRDDLGym wants a chance for each value, once."""
        name, (kind, *cases) = expression[1]
        if kind[1] not in self.words.values:
            return expression
        chances: dict[str, Expression] = {}
        for _, (written, chance) in cases:
            if isinstance(chance, str):
                self._note(chance, "`otherwise`", "write out the remaining chance")
                chance = reduce(
                    lambda a, b: Expression(("-", (a, b))), chances.values(), number(1.0)
                )
            else:
                chance = self.as_number(chance, scope)[0]
            label = self.words.resolved(written, kind[1])
            chances[label] = (
                Expression(("+", (chances[label], chance))) if label in chances else chance
            )
        given = set(map(bare, chances))
        if missing := [n for n in self.words.values[kind[1]].values() if n not in given]:
            self._note(name, "a `Discrete` that leaves values out", "give them the chance 0")
        pairs: list[Any] = [*chances.items(), *((f"@{value}", number(0.0)) for value in missing)]
        return Expression(("randomvar", (name, (kind, *(("lconst", pair) for pair in pairs)))))

    def _note(self, place: Term, what: str, remedy: str) -> None:
        self.found.append(Difference.of_form(first_word(place) or "", what, remedy))


def _type_of_constant(value: Any) -> str:
    if isinstance(value, int):
        return "bool" if isinstance(value, bool) else "bit" if value in (0, 1) else "int"
    return "real"


def _widest(kinds: Sequence[str | None]) -> str | None:
    known = [kind for kind in kinds if kind in NUMBERS]
    return max(map(str, known), key=NUMBERS.index) if len(known) == len(kinds) else None


def _term(expression: Expression) -> Term:
    """As an argument, a variable or a literal stands bare."""
    is_bare = expression.etype[0] == "pvar" and expression.etype[1][0] in "?@_"
    return expression.etype[1] if is_bare else expression
