"""A plain interpreter of RDDL, in either referee's meaning: one ground fluent at a time."""

import contextlib
import itertools
import math
from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np
from pyRDDLGym.core.parser.expr import Expression

from ippc_ospi.errors import InputError
from ippc_ospi.problem import Problem
from ippc_ospi.problem.expressions import bare, bound_variables, chain, first_word
from ippc_ospi.problem.source import error_at
from ippc_ospi.referee.functions import BY_SEMANTICS, DISTRIBUTIONS, FUNCTIONS

Bindings = dict[str, int]  # each variable's object


class Interpreter:
    """Evaluates a problem's expressions directly from their syntax tree."""

    name = "the interpreter"

    def __init__(self, problem: Problem) -> None:
        self.problem, self.model = problem, problem.model
        self._is_rddlsim = problem.semantics == "rddlsim"
        self._functions = FUNCTIONS | BY_SEMANTICS[problem.semantics]
        self._values = {name: np.asarray(t) for name, t in problem.initial_values.items()}
        self._rng = np.random.default_rng()

    def load(self, tensors: dict[str, np.ndarray], rng: np.random.Generator) -> None:
        self._values.update(tensors)
        self._rng = rng

    @np.errstate(all="ignore")
    def holds(self, formula: Expression) -> bool:
        return bool(self._value(formula, {}))

    @np.errstate(all="ignore")
    def advance(self) -> tuple[dict[str, Any], float, bool]:
        """Move on to the next state. Returns every fluent, the reward, and whether it ends."""
        model = self.model
        for name, expression, _ in self.problem.rddl_simulator.cpfs:  # in order of dependence
            head = model.cpfs[name][0]
            values = [self._value(expression, bindings) for bindings in self._bindings(head, {})]
            self._values[name] = np.reshape(np.array(values, float), self._values[name].shape)
        reward = float(self._value(model.reward, {}))
        state = {name: self._values[primed] for name, primed in model.next_state.items()}
        self._values.update(state)
        return self._values, reward, any(map(self.holds, model.terminations))

    def _bindings(self, variables: list[tuple[str, str]], outer: Bindings) -> Iterator[Bindings]:
        names = [name for name, _ in variables]
        ranges = [range(len(self.model.type_to_objects[kind])) for _, kind in variables]
        for objects in itertools.product(*ranges):
            yield outer | dict(zip(names, objects, strict=True))

    def _value(self, expression: Expression | str, bound: Bindings) -> Any:
        if isinstance(expression, str):
            return self._object(expression, bound)
        tag, body = expression[0], expression[1]
        match tag:
            case "pvar_expr" if body[0] in self._values:
                index = tuple([int(self._value(term, bound)) for term in body[1] or ()])
                return self._values[body[0]].item(index)
            case "pvar_expr":
                return self._object(body[0], bound)
            case "number" | "boolean":
                return body
            case "if":
                return self._value(body[1] if self._value(body[0], bound) else body[2], bound)
            case "^" | "&" | "|" | "=>" | "<=>":
                return self._connective(expression, bound)
            case "*":
                return self._product(body[0], body[1], bound)
            case "switch":
                return self._switch(body[0], body[1:], bound)
        family, name = expression.etype
        try:
            if family == "aggregation":
                return self._aggregate(name, expression, bound)
            if family == "randomvar":
                return self._draw(name, expression, bound)
            if name in self._functions:
                return self._functions[name](*[self._value(a, bound) for a in expression.args])
        except (ArithmeticError, ValueError) as error:
            raise error_at(first_word([name, expression]) or "", f"`{name}`: {error}") from None
        message = f"only pyRDDLGym can evaluate `{name}`; set `semantics` to pyrddlgym"
        raise error_at(first_word(expression) or "", message)

    def _object(self, term: str, bound: Bindings) -> int:
        return bound[term] if term in bound else self.model.object_to_index[bare(term)]

    def _glimpse(self, expression: Expression, bound: Bindings) -> Any:
        """rddlsim first looks for an operand that settles the result, and ignores errors there."""
        with contextlib.suppress(InputError):
            return self._value(expression, bound)
        return None

    def _connective(self, expression: Expression, bound: Bindings) -> bool:
        name = expression[0]
        operands = chain(expression) if self._is_rddlsim else list(expression.args)
        if name == "<=>":
            return bool(self._value(operands[0], bound)) == bool(self._value(operands[1], bound))
        # For each operand, the value that settles the result.
        settling = [False, True] if name == "=>" else [name == "|"] * len(operands)
        for evaluate in (self._glimpse, self._value) if self._is_rddlsim else (self._value,):
            for operand, settles in zip(operands, settling, strict=False):
                if (value := evaluate(operand, bound)) is not None and bool(value) == settles:
                    return settling[-1]
        return not settling[-1]

    def _product(self, left: Expression, right: Expression, bound: Bindings) -> float:
        if self._is_rddlsim and any(self._glimpse(side, bound) == 0 for side in (left, right)):
            return 0
        a, b = self._value(left, bound), self._value(right, bound)
        return 0 if not self._is_rddlsim and 0 in (a, b) else a * b

    def _switch(self, subject: Expression, cases: list[Any], bound: Bindings) -> Any:
        value = self._value(subject, bound)
        ordered = cases if self._is_rddlsim else sorted(cases, key=lambda c: c[0] == "default")
        for kind, body in ordered:
            if kind == "default" or self._value(body[0], bound) == value:
                return self._value(body if kind == "default" else body[1], bound)
        raise AssertionError("every value has a case")

    def _aggregate(self, name: str, expression: Expression, bound: Bindings) -> Any:
        every = self._bindings(bound_variables(expression), bound)
        terms = (self._value(expression.args[-1], bindings) for bindings in every)
        if name in ("forall", "exists"):
            return all(terms) if name == "forall" else any(terms)
        values = list(terms)
        if name == "sum" and self._is_rddlsim:
            return reduce(lambda a, b: a + b, values, 0)
        if name == "prod":
            return 0 if self._is_rddlsim and 0 in values else math.prod(values)
        numpy_name = {"avg": "mean", "minimum": "min", "maximum": "max"}.get(name, name)
        return getattr(np, numpy_name)(np.array(values, float)).item()

    def _draw(self, name: str, expression: Expression, bound: Bindings) -> Any:
        arguments = expression.args
        if "Discrete" not in name:
            return DISTRIBUTIONS[name](self._rng, *[self._value(a, bound) for a in arguments])
        if name.endswith("(p)"):
            every = self._bindings(bound_variables(expression), bound)
            chances = dict(enumerate(self._value(arguments[-1][0], inner) for inner in every))
        else:
            cases = [case for _, case in arguments[1:]]
            chances = {self._object(o, bound): self._value(chance, bound) for o, chance in cases}
        total = sum(chances.values())
        if not name.startswith("Unnorm") and not abs(total - 1) < 1e-5:
            raise ValueError(f"the chances add up to {total}")
        left = total * self._rng.random()
        for value, chance in chances.items():
            if (left := left - chance) < 0:
                return value
        return max(chances, key=chances.__getitem__)
