"""RDDL's operators, functions and aggregations in terms of a graph's operations."""

from functools import partial, reduce

import numpy as np

from ippc_ospi.problem.differences import PAIRWISE_FROM
from ippc_ospi.simulator.compiler.graph import FALSE, ONE, SINGULARITY, TRUE, ZERO, Graph

_PAIRWISE_BLOCK = 128
_RENAMED = {
    "*": "mul", "/": "div", "==": "eq", "<=>": "eq", "<": "lt", "<=": "le",
    "fmod": "mod",
}  # fmt: skip


def operator(g: Graph, name: str, is_rddlsim: bool, *operands: int) -> int:
    a, b = operands[0], operands[-1]
    match name:
        case "+":
            return g.add(*operands)
        case "-":
            return g.apply("sub", a if len(operands) == 2 else ZERO, b)
        case "^" | "&":
            return g.and_(a, b)
        case "|":
            return g.or_(a, b)
        case "~":
            return g.not_(a)
        case "=>":
            return g.or_(g.not_(a), b)
        case "~=":
            return g.not_(g.apply("eq", a, b))
        case ">" | ">=":
            return g.apply("lt" if name == ">" else "le", b, a)
        case "*" if is_rddlsim and (g[a].depends | g[b].depends) & SINGULARITY:
            is_zero = g.or_(g.apply("eq", a, ZERO), g.apply("eq", b, ZERO))
            return g.select(is_zero, ZERO, g.apply("mul", a, b))
        case "round" if is_rddlsim and not g[a].range.integral:
            return g.apply("floor", g.add(a, g.constant(0.5)))
        case "div" | "mod":
            return _integer_division(g, name, is_rddlsim, a, b)
        case "log":
            return g.apply("div", g.apply("ln", a), g.apply("ln", b))
        case "gamma":
            return g.apply("exp", g.apply("lngamma", a))
        case "hypot":
            return g.apply("sqrt", g.add(g.apply("mul", a, a), g.apply("mul", b, b)))
    return g.apply(_RENAMED.get(name, name), *operands)


def _integer_division(g: Graph, name: str, truncates: bool, a: int, b: int) -> int:
    """By zero it gives 0, as NumPy's does. In rddlsim that is an error, so it must be unused."""
    f, is_zero = g.apply, g.apply("eq", b, ZERO)
    if g[b].range.low <= 0 <= g[b].range.high:
        a, b = g.select(is_zero, ZERO, a), g.select(is_zero, ONE, b)
    operation = "floordiv" if name == "div" else "mod"
    if not truncates or min(g[a].range.low, g[b].range.low) >= 0:
        return f(operation, a, b)
    sign = f("mul", f("sgn", a), f("sgn", b)) if name == "div" else f("sgn", a)
    return f("mul", sign, f(operation, f("abs", a), f("abs", b)))


def _pairwise_sum(g: Graph, terms: list[int]) -> int:
    """In the order of NumPy's pairwise summation."""
    count = len(terms)
    if count < PAIRWISE_FROM:
        return g.add_in_order(*terms)
    if count > _PAIRWISE_BLOCK:
        half = count // 2 - count // 2 % 8
        return g.add(_pairwise_sum(g, terms[:half]), _pairwise_sum(g, terms[half:]))
    whole = count - count % 8
    parts = [g.add_in_order(*terms[first:whole:8]) for first in range(8)]
    while len(parts) > 1:
        parts = [g.add(*pair) for pair in zip(parts[0::2], parts[1::2], strict=True)]
    return g.add_in_order(parts[0], *terms[whole:])


def aggregate(g: Graph, name: str, is_rddlsim: bool, is_exact: bool, terms: np.ndarray) -> int:
    """If `is_exact`, a sum is rounded as the referee's is. Otherwise it may be regrouped."""
    match name:
        case "sum":
            present = terms[terms != ZERO].tolist()
            if not is_exact or len(present) <= 2 or all(g[n].range.integral for n in present):
                return g.add(*present)
            return g.add_in_order(*present) if is_rddlsim else _pairwise_sum(g, terms.tolist())
        case "exists":
            return g.or_(*terms[terms != FALSE].tolist())
        case "forall":
            return g.and_(*terms[terms != TRUE].tolist())
        case "prod":
            return reduce(partial(operator, g, "*", is_rddlsim), terms[terms != ONE].tolist(), ONE)
        case "avg":
            total = aggregate(g, "sum", is_rddlsim, is_exact, terms)
            return g.apply("div", total, g.constant(len(terms)))
        case "minimum" | "maximum":
            return reduce(partial(g.apply, name[:3]), terms.tolist())
    best, position = int(terms[0]), ZERO  # argmin or argmax; the first wins a tie
    for index, term in enumerate(terms.tolist()[1:], start=1):
        better = g.apply("lt", *((best, term) if name == "argmax" else (term, best)))
        best, position = g.select(better, term, best), g.select(better, g.constant(index), position)
    return position
