"""Ground pyRDDLGym's lifted expressions into a graph.

An expression grounds to an array of nodes with one axis for each variable in scope. An axis
has length 1 where the expression ignores that variable, so shared work is done once.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
from pyRDDLGym.core.parser.expr import Expression

from ippc_ospi.problem import Layout, Problem
from ippc_ospi.problem.differences import may_be_zero_by_chance
from ippc_ospi.problem.expressions import bare, bound_variables, chain, is_random
from ippc_ospi.problem.layout import Fluent
from ippc_ospi.simulator.compiler import matrices
from ippc_ospi.simulator.compiler.distributions import Distributions
from ippc_ospi.simulator.compiler.graph import FALSE, SINGULARITY, TRUE, ZERO, Graph, NotCompilable
from ippc_ospi.simulator.compiler.operations import ANY_INTEGER, ANY_REAL, Range
from ippc_ospi.simulator.compiler.operators import aggregate, operator

_MAX_TERMS = 20_000_000
_MATRIX = {
    "cholesky": matrices.cholesky,
    "inverse": matrices.inverse,
    "pinverse": matrices.pseudo_inverse,
}
_MAX_DENSE = 256  # in a larger product, a constant 0 hides even an infinity: that keeps it sparse
_MAX_UNFACTORED = 100_000  # terms of a count
_NODE_BITS = 21  # three nodes fit one int64


@dataclass(frozen=True)
class _Scope:
    variables: tuple[str, ...] = ()
    shape: tuple[int, ...] = ()
    branches: tuple[tuple[np.ndarray, bool], ...] = ()  # the `if`s passed: condition and side
    # False where the last bit of a sum changes only the last bit of a reward or a chance.
    is_exact: bool = True

    def widen(self, array: np.ndarray) -> np.ndarray:
        return array.reshape(array.shape + (1,) * (len(self.shape) - array.ndim))

    def inside(self, condition: np.ndarray, side: bool) -> "_Scope":
        return replace(self, branches=(*self.branches, (condition, side)))


def range_of_fluent(fluent: Fluent) -> Range:
    values = {"int": ANY_INTEGER, "real": ANY_REAL}.get(fluent.kind)
    return values or Range(0, fluent.value_count - 1, True)


class Grounder:
    """Turns each lifted expression of a problem into an array of nodes."""

    def __init__(self, problem: Problem, graph: Graph, distributions: Distributions) -> None:
        self.problem, self.model = problem, problem.model
        self.graph, self.distributions = graph, distributions
        self.is_rddlsim = problem.semantics == "rddlsim"
        self._tensors: dict[str, np.ndarray] = {}
        self._inputs = {
            fluent.name: (source, fluent)
            for source, layout in (("state", problem.states), ("action", problem.actions))
            for fluent in layout.fluents
        }

    def formula(self, expression: Expression, is_exact: bool = True) -> int:
        return int(self._ground(expression, _Scope(is_exact=is_exact)).item())

    def rows(self, layout: Layout, suffix: str = "") -> list[int]:
        """A node for each row of `layout`; with the suffix `'`, for its next value."""
        return [n for f in layout.fluents for n in self._tensor(f.name + suffix).ravel().tolist()]

    def _tensor(self, name: str) -> np.ndarray:
        if name not in self._tensors:
            if name in self.model.cpfs:
                self._tensors[name] = self._cpf(name)
            elif name in self._inputs:
                self._tensors[name] = self._input(name)
            else:
                self._tensors[name] = self._constants(self.problem.initial_values[name])
        return self._tensors[name]

    def _cpf(self, name: str) -> np.ndarray:
        head, expression = self.model.cpfs[name]
        scope = self._extended(_Scope(), head)
        return np.broadcast_to(self._ground(expression, scope), scope.shape)

    def _input(self, name: str) -> np.ndarray:
        source, fluent = self._inputs[name]
        rows, values = range(fluent.rows.start, fluent.rows.stop), range_of_fluent(fluent)
        return np.reshape([self.graph.input(source, row, values) for row in rows], fluent.shape)

    def _constants(self, numbers: Any) -> np.ndarray:
        if np.ndim(numbers) == 0:
            return np.array(self.graph.constant(numbers))
        distinct, positions = np.unique(numbers, return_inverse=True)
        self.graph.reserve(len(distinct))
        nodes = np.array([self.graph.constant(number) for number in distinct.tolist()])
        return nodes[positions.ravel()].reshape(np.shape(numbers))

    def _extended(self, scope: _Scope, variables: Sequence[tuple[str, str]]) -> _Scope:
        sizes = [len(self.model.type_to_objects[kind]) for _, kind in variables]
        if math.prod((*scope.shape, *sizes)) > _MAX_TERMS:
            raise NotCompilable(f"an expression has more than {_MAX_TERMS:,} ground terms")
        names = [name for name, _ in variables]
        return replace(scope, variables=(*scope.variables, *names), shape=(*scope.shape, *sizes))

    def _map(self, build: Callable[..., int], *operands: np.ndarray) -> np.ndarray:
        """`build` on each combination of nodes, called once for each distinct one."""
        if all(operand.size == 1 for operand in operands):  # as in a rule with no variables
            node = build(*(int(operand.item()) for operand in operands))
            return np.array(node).reshape([1] * max(operand.ndim for operand in operands))
        packed = np.asarray(reduce(lambda high, low: high << _NODE_BITS | low, operands))
        distinct, positions = np.unique(packed, return_inverse=True)
        self.graph.reserve(len(distinct))
        shifts = _NODE_BITS * np.arange(len(operands))[::-1]
        combinations = (distinct[:, None] >> shifts & (2**_NODE_BITS - 1)).tolist()
        nodes = np.array([build(*combination) for combination in combinations])
        return nodes[positions.ravel()].reshape(packed.shape)

    def _each(self, build: Callable[..., int], scope: _Scope, *operands: np.ndarray) -> np.ndarray:
        """`build` for every combination of objects in scope, as a draw needs."""
        self.graph.reserve(math.prod(scope.shape))
        columns = [np.broadcast_to(operand, scope.shape).ravel().tolist() for operand in operands]
        return np.reshape([build(*row) for row in zip(*columns, strict=True)], scope.shape)

    def _ground(self, expression: Expression, scope: _Scope) -> np.ndarray:
        (family, name), arguments = expression.etype, expression.args
        match family:
            case "constant":
                return scope.widen(self._constants(arguments))
            case "pvar" if name in self.model.variable_types:
                indices = [self._term(argument, scope) for argument in arguments[1] or ()]
                return scope.widen(self._lookup(self._tensor(name), indices))
            case "pvar":
                return self._term(name, scope)
            case "boolean" if self.is_rddlsim and name != "~":
                return self._rddlsim_connective(expression, scope)
            case "arithmetic" if name == "*":
                return self._product(arguments[0], arguments[1], scope)
            case "arithmetic" | "boolean" | "relational" | "func":
                scope = scope if family == "arithmetic" else replace(scope, is_exact=True)
                return self._apply(name, *(self._ground(argument, scope) for argument in arguments))
            case "aggregation" if name == "sum" and self._is_large_count(expression, scope):
                return self._factored_count(expression, scope)
            case "aggregation":
                scope = replace(scope, is_exact=True) if name.startswith("arg") else scope
                terms = self._terms(expression, arguments[-1], scope)
                rows = terms.reshape(-1, terms.shape[-1])
                reduced = partial(aggregate, self.graph, name, self.is_rddlsim, scope.is_exact)
                nodes = [reduced(row) for row in rows]
                return np.reshape(nodes, terms.shape[:-1])
            case "control" if name == "if":
                return self._if(arguments[0], arguments[1], arguments[2], scope)
            case "control":
                return self._switch(arguments[0], arguments[1:], scope)
            case "randomvar":
                return self._random(expression, scope)
            case "randomvector":
                return self._random_vector(name, arguments[0][0], arguments[1], scope)
            case "matrix" if name == "det":
                terms = self._terms(expression, arguments[-1], scope)
                squares = terms.reshape(-1, *[math.isqrt(terms.shape[-1])] * 2)
                nodes = [matrices.determinant(self.graph, square) for square in squares]
                return np.reshape(nodes, terms.shape[:-1])
            case "matrix":
                return self._matrix(name, arguments[0], arguments[1], scope)
        raise NotCompilable(f"it uses `{name}`")

    def _apply(self, name: str, *operands: np.ndarray) -> np.ndarray:
        return self._map(partial(operator, self.graph, name, self.is_rddlsim), *operands)

    def _rddlsim_connective(self, expression: Expression, scope: _Scope) -> np.ndarray:
        """rddlsim evaluates the operands to look for a short cut and, failing that, again."""
        name = expression.etype[1]
        operands = chain(expression)[: 2 if name in ("=>", "<=>") else None]
        first = [self._ground(operand, scope) for operand in operands]
        result = reduce(partial(self._apply, name), first)
        if name == "<=>" or not any(map(is_random, operands)):
            return result
        pairs = zip(operands, first, strict=True)
        second = [self._ground(e, scope) if is_random(e) else known for e, known in pairs]
        again = reduce(partial(self._apply, name), second)
        return self._apply("|" if name == "=>" else name, result, again)

    def _product(self, left: Expression, right: Expression, scope: _Scope) -> np.ndarray:
        g, sides = self.graph, [self._ground(left, scope), self._ground(right, scope)]
        if self.is_rddlsim:  # a factor that is not 0 is drawn again
            for i, factor in enumerate((left, right)):
                if may_be_zero_by_chance(factor):
                    again = self._ground(factor, scope)
                    sides[i] = self._map(g.select, sides[i], again, np.array(ZERO))
            return self._apply("*", *sides)
        if not any(g[node].depends & SINGULARITY for s in sides for node in np.unique(s).tolist()):
            return self._apply("*", *sides)
        # pyRDDLGym skips the second factor only if the first is 0 for all objects at once.
        first, second = sides[::-1] if right.etype[0] in ("constant", "pvar") else sides
        is_evaluated = g.or_(*np.unique(first).tolist())
        is_large = math.prod(np.broadcast_shapes(first.shape, second.shape)) > _MAX_DENSE

        def product(a: int, b: int) -> int:
            if is_large and ZERO in (a, b):
                return ZERO
            return g.select(is_evaluated, g.multiply_strictly(a, b), ZERO)

        return self._map(product, first, second)

    def _term(self, term: str | Expression, scope: _Scope) -> np.ndarray:
        if isinstance(term, Expression):
            return self._ground(term, scope)
        if term not in scope.variables:
            return scope.widen(self._constants(self.model.object_to_index[bare(term)]))
        axis = scope.variables.index(term)
        return scope.widen(self._constants(np.arange(scope.shape[axis]).reshape([1] * axis + [-1])))

    def _lookup(self, tensor: np.ndarray, indices: list[np.ndarray]) -> np.ndarray:
        """`tensor[indices]`, where an index may itself depend on the state."""
        numbers = []
        for axis, index in enumerate(indices):
            distinct, positions = np.unique(index, return_inverse=True)
            nodes = [self.graph[node] for node in distinct.tolist()]
            if any(node.operation != "constant" for node in nodes):
                cases, fixed = [], list(indices)
                for number in range(tensor.shape[axis]):
                    fixed[axis] = self._constants(number).reshape([1] * index.ndim)
                    cases.append(self._lookup(tensor, fixed))
                return self._indexed(index, cases)
            values = np.array([int(node.value) for node in nodes])
            numbers.append(values[positions.ravel()].reshape(index.shape))
        return np.asarray(tensor[tuple(numbers)])

    def _indexed(self, index: np.ndarray, cases: list[np.ndarray]) -> np.ndarray:
        """`cases[index]`. Constants make a table, however many they are."""
        g, rows = self.graph, np.stack(np.broadcast_arrays(index, *cases), axis=-1)
        if any(g[node].operation != "constant" for node in np.unique(rows[..., 1:]).tolist()):
            return self._cases(index, dict(enumerate(cases[1:], start=1)), cases[0])
        flat = rows.reshape(-1, len(cases) + 1).tolist()
        tables = [g.table(own, [g[node].value for node in entries]) for own, *entries in flat]
        return np.reshape(tables, rows.shape[:-1])

    def _cases(
        self, index: np.ndarray, cases: dict[int, np.ndarray], otherwise: np.ndarray
    ) -> np.ndarray:
        for number, case in cases.items():
            matches = self._map(partial(self.graph.apply, "eq", self.graph.constant(number)), index)
            otherwise = self._map(self.graph.select, matches, case, otherwise)
        return otherwise

    def _terms(self, binder: Expression, body: Expression, scope: _Scope) -> np.ndarray:
        """`body` with the binder's variables gathered into one last axis."""
        inner, outer = self._extended(scope, bound_variables(binder)), len(scope.shape)
        terms = self._ground(body, inner)
        terms = np.broadcast_to(terms, terms.shape[:outer] + inner.shape[outer:])
        return terms.reshape((*terms.shape[:outer], -1))

    def _is_large_count(self, total: Expression, scope: _Scope) -> bool:
        body, inner = total.args[-1], self._extended(scope, bound_variables(total))
        is_large = math.prod(inner.shape) > _MAX_UNFACTORED
        return is_large and body[0] in ("^", "&") and not is_random(body)

    def _factored_count(self, total: Expression, scope: _Scope) -> np.ndarray:
        """The sum of `a ^ b`, each first summed over the variables that the other ignores."""
        inner, outer = self._extended(scope, bound_variables(total)), len(scope.shape)
        sides = [self._ground(side, inner) for side in total.args[-1].args]
        count = partial(aggregate, self.graph, "sum", self.is_rddlsim, False)

        def summed(nodes: np.ndarray, axis: int) -> np.ndarray:
            shape = (*nodes.shape[:axis], inner.shape[axis], *nodes.shape[axis + 1 :])
            totals = np.apply_along_axis(count, axis, np.broadcast_to(nodes, shape))
            return np.expand_dims(totals, axis)

        shared = []
        for axis in range(outer, len(inner.shape)):
            if ignoring := [i for i in (0, 1) if sides[i].shape[axis] == 1]:
                sides[1 - ignoring[0]] = summed(sides[1 - ignoring[0]], axis)
            else:
                shared.append(axis)
        terms = reduce(summed, shared, self._apply("*", *sides))
        return terms.reshape(terms.shape[:outer])

    def _if(
        self, test: Expression, then: Expression, otherwise: Expression, scope: _Scope
    ) -> np.ndarray:
        if then.etype == otherwise.etype == ("randomvar", "Bernoulli"):
            # One draw serves both branches: cheaper, and sibling actions stay correlated.
            chance = Expression(("if", (test, then.args[0], otherwise.args[0])))
            return self._ground(Expression(("randomvar", ("Bernoulli", (chance,)))), scope)
        condition = self._ground(test, scope)
        if np.all(condition == TRUE) or np.all(condition == FALSE):
            return self._ground(then if condition.flat[0] == TRUE else otherwise, scope)
        return self._map(
            self.graph.select,
            condition,
            self._ground(then, scope.inside(condition, True)),
            self._ground(otherwise, scope.inside(condition, False)),
        )

    def _switch(self, subject: Expression, branches: Sequence[Any], scope: _Scope) -> np.ndarray:
        if self.is_rddlsim and "default" in (kinds := [kind for kind, _ in branches]):
            branches = branches[: kinds.index("default") + 1]
        cases = {
            self.model.object_to_index[bare(body[0])]: self._ground(body[1], scope)
            for kind, body in branches
            if kind == "case"
        }
        defaults = [self._ground(body, scope) for kind, body in branches if kind == "default"]
        otherwise = defaults[0] if defaults else cases.popitem()[1]
        return self._cases(self._ground(subject, scope), cases, otherwise)

    def _random(self, expression: Expression, scope: _Scope) -> np.ndarray:
        name, arguments, draws = expression.etype[1], expression.args, self.distributions
        if name == "Bernoulli":
            chance = self._ground(arguments[0], replace(scope, is_exact=False))
            return self._each(draws.bernoulli, scope, chance, self._reached(scope))
        if name.endswith("Discrete(p)"):
            weights = list(np.moveaxis(self._terms(expression, arguments[-1][0], scope), -1, 0))
        elif name.endswith("Discrete"):
            given = {
                bare(value): self._ground(weight, scope) for _, (value, weight) in arguments[1:]
            }
            weights = [given[value] for value in self.model.type_to_objects[arguments[0][1]]]
        else:
            parameters = [self._ground(argument, scope) for argument in arguments]
            first, second = (*parameters, scope.widen(np.array(ZERO)))[:2]
            operands = (first, second, self._reached(scope))
            return self._each(partial(draws.sample, name), scope, *operands)
        chances, are_chances = (self._reached(scope), *weights), not name.startswith("Unnorm")
        return self._each(lambda at, *row: draws.discrete(row, at, are_chances), scope, *chances)

    def _matrix(self, name: str, pair: list[str], body: Expression, scope: _Scope) -> np.ndarray:
        """`pair` is the variables of the rows and of the columns."""
        axes = [scope.variables.index(variable) for variable in pair]
        entries = np.moveaxis(self._ground(body, scope), axes, (-2, -1))
        entries = np.broadcast_to(entries, (*entries.shape[:-2], *(scope.shape[a] for a in axes)))
        results = [_MATRIX[name](self.graph, entries[i]) for i in np.ndindex(entries.shape[:-2])]
        return np.moveaxis(np.reshape(results, entries.shape), (-2, -1), axes)

    def _random_vector(
        self, name: str, variable: str, fluents: Sequence[Expression], scope: _Scope
    ) -> np.ndarray:
        """One draw for all the objects of `variable`, which a `_` in `fluents` runs over."""
        axis = scope.variables.index(variable)
        size, parameters = scope.shape[axis], []
        outer = (*scope.shape[:axis], 1, *scope.shape[axis + 1 :])
        for fluent, terms in (expression.args for expression in fluents):
            named = [f"_{i}" if term == "_" else term for i, term in enumerate(terms or ())]
            blanks = [term for term in named if term.startswith("_")]
            inner = _Scope((*scope.variables, *blanks), (*outer, *[size] * len(blanks)))
            nodes = self._ground(Expression(("pvar_expr", (fluent, named))), inner)
            parameters.append(np.broadcast_to(nodes, inner.shape))
        vectors = [
            matrices.draw_vector(self.distributions, name, *(p[i] for p in parameters))
            for i in np.ndindex(outer)
        ]
        return np.swapaxes(np.reshape(vectors, (*outer, size)), axis, -1)[..., 0]

    def _reached(self, scope: _Scope) -> np.ndarray:
        reached = scope.widen(np.array(TRUE))
        for condition, side in scope.branches:
            taken = condition if side else self._map(self.graph.not_, condition)
            reached = self._map(self.graph.and_, reached, scope.widen(taken))
        return reached
