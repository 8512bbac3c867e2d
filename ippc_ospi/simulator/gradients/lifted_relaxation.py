"""The lifted relaxation: RDDL evaluated in Torch, to differentiate the next few rewards.

Nothing is ground, and only what the reward reads is computed, so this reaches problems that are
too large to compile. It is a forecast, not a simulator: a draw is replaced by its mean, and a
connective by the polynomial that agrees with it on 0 and 1.

As in grounding, an expression has one axis for each variable in scope.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce

import numpy as np
import torch
from pyRDDLGym.core.parser.expr import Expression
from torch import Tensor

from ippc_ospi.problem import Problem
from ippc_ospi.problem.expressions import bare, bound_variables

_MAX_TERMS = 20_000_000
_Scope = Mapping[str, int]  # the variables, and how many objects each ranges over

_OPERATORS: dict[str, Callable[..., Tensor]] = {
    "+": lambda *terms: reduce(torch.add, terms), "-": lambda a, b=None: -a if b is None else a - b,
    "*": torch.mul, "/": torch.div, "^": torch.mul, "&": torch.mul, "~": lambda a: 1 - a,
    "|": lambda a, b: a + b - a * b, "=>": lambda a, b: 1 - a + a * b,
    "<=>": lambda a, b: 1 - a - b + 2 * a * b,
    "==": torch.eq, "~=": torch.ne, "<": torch.lt, "<=": torch.le, ">": torch.gt, ">=": torch.ge,
    "min": torch.minimum, "max": torch.maximum, "pow": torch.pow, "abs": torch.abs,
    "sqrt": torch.sqrt, "exp": torch.exp, "ln": torch.log, "cos": torch.cos, "sin": torch.sin,
    "tan": torch.tan, "tanh": torch.tanh, "sgn": torch.sign, "round": torch.round,
    "floor": torch.floor, "ceil": torch.ceil,
    "Bernoulli": lambda chance: chance, "Poisson": lambda rate: rate, "Exponential": lambda a: a,
    "Normal": lambda mean, _: mean, "Uniform": lambda low, high: (low + high) / 2,
    "Gamma": torch.mul, "Binomial": torch.mul,
}  # fmt: skip
_AGGREGATIONS: dict[str, Callable[[Tensor, int], Tensor]] = {
    "sum": torch.sum, "avg": torch.mean, "prod": torch.prod, "forall": torch.prod,
    "exists": lambda terms, axis: 1 - (1 - terms).prod(axis),
    "minimum": torch.amin, "maximum": torch.amax,
}  # fmt: skip


class CannotRelax(Exception):
    """An expression is too large, or has no rule here."""


class LiftedRelaxation:
    """From one state and one action on. Every later action is the no-op."""

    def __init__(
        self, problem: Problem, constants: Mapping[str, Tensor], given: Mapping[str, Tensor]
    ) -> None:
        """`constants` is from `constants_of`; `given` has the state and action fluents."""
        self.model, self._constants = problem.model, constants
        self._known = {(name, 0): tensor for name, tensor in given.items()}

    def reward(self, step: int) -> Tensor:
        return self._value(self.model.reward, {}, step)

    def _fluent(self, name: str, step: int) -> Tensor:
        if (name, step) not in self._known:
            if name in self.model.cpfs:
                head, expression = self.model.cpfs[name]
                scope = self._extended({}, head)
                tensor = self._value(expression, scope, step).expand(tuple(scope.values()))
            elif name in self.model.state_fluents:
                tensor = self._fluent(f"{name}'", step - 1)
            else:
                tensor = self._constants[name]
            self._known[name, step] = tensor
        return self._known[name, step]

    def _extended(self, scope: _Scope, variables: Sequence[tuple[str, str]]) -> _Scope:
        wider = {**scope, **{v: len(self.model.type_to_objects[kind]) for v, kind in variables}}
        if math.prod(wider.values()) > _MAX_TERMS or len(wider) != len(scope) + len(variables):
            raise CannotRelax
        return wider

    def _value(self, expression: Expression | str, scope: _Scope, step: int) -> Tensor:
        if isinstance(expression, str):
            return self._object(expression, scope)
        (family, name), arguments = expression.etype, expression.args
        if family == "constant":
            return torch.full([1] * len(scope), float(arguments))
        if family == "pvar":
            if name not in self.model.variable_types:
                return self._object(name, scope)
            return self._lookup(self._fluent(name, step), arguments[1] or [], scope, step)
        if family == "aggregation" and name in _AGGREGATIONS:
            inner, outer = self._extended(scope, bound_variables(expression)), len(scope)
            terms = self._value(arguments[-1], inner, step)
            terms = terms.expand(*terms.shape[:outer], *list(inner.values())[outer:])
            return _AGGREGATIONS[name](terms.flatten(outer), -1)
        if name != "if" and name not in _OPERATORS:
            raise CannotRelax
        operands = [self._value(argument, scope, step) for argument in arguments]
        return (_mixture if name == "if" else _OPERATORS[name])(*operands).float()

    def _lookup(
        self, tensor: Tensor, terms: list[Expression | str], scope: _Scope, step: int
    ) -> Tensor:
        if terms == [variable for variable in scope if variable in terms]:  # the usual case
            return tensor.reshape([size if v in terms else 1 for v, size in scope.items()])
        return tensor[tuple(self._value(term, scope, step).long() for term in terms)]

    def _object(self, term: str, scope: _Scope) -> Tensor:
        if term not in scope:
            return torch.full([1] * len(scope), float(self.model.object_to_index[bare(term)]))
        shape = [size if variable == term else 1 for variable, size in scope.items()]
        return torch.arange(float(scope[term])).reshape(shape)


def constants_of(problem: Problem) -> dict[str, Tensor]:
    """The non-fluents, and the no-op."""
    names = [*problem.model.non_fluents, *problem.model.action_fluents]
    return {name: torch.tensor(np.float32(problem.initial_values[name])) for name in names}


def _mixture(condition: Tensor, then: Tensor, otherwise: Tensor) -> Tensor:
    """A branch that is not taken may be a division by zero."""
    then, otherwise = (side.nan_to_num(0, 0, 0) for side in (then, otherwise))
    return condition * then + (1 - condition) * otherwise
