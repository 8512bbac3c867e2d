"""An expression as a sum of terms."""

from collections import Counter, defaultdict
from collections.abc import Callable

import numpy as np

from ippc_ospi.simulator.compiler.graph import ONE, SINGULARITY, ZERO, Graph

Terms = dict[int, float]  # nodes and their weights; a constant is the weight of ONE


def signed_terms(g: Graph, *roots: tuple[int, int]) -> Counter[int]:
    """How often each term is added, less how often it is taken away. Each root has a sign."""
    terms, pending = Counter[int](), list(roots)
    while pending:
        node, sign = pending.pop()
        if g[node].operation == "add":
            pending += [(operand, sign) for operand in g[node].operands]
        elif g[node].operation == "sub":
            pending += [(g[node].operands[0], sign), (g[node].operands[1], -sign)]
        else:
            terms[node] += sign
    return terms


def weighted_terms(
    g: Graph, root: int, is_factor: Callable[[int], bool] = lambda _: False
) -> Terms:
    """The finest linear combination that equals `root`, up to rounding.

    A product is multiplied out where one side is a constant, or a node that `is_factor`.
    """
    terms: Terms = defaultdict(float)
    pending = [(root, 1.0)]
    while pending:
        node, weight = pending.pop()
        if (parts := _linear_parts(g, node, is_factor)) is None:
            terms[node] += weight
        else:
            pending += [(part, weight * factor) for part, factor in parts if factor]
    return {node: weight for node, weight in terms.items() if weight}


def _linear_parts(
    g: Graph, node: int, is_factor: Callable[[int], bool]
) -> list[tuple[int, float]] | None:
    operation, operands, value, *_ = g[node]
    match operation:
        case "constant" if node != ONE:
            return [(ONE, value)]
        case "add":
            return [(operand, 1.0) for operand in operands]
        case "sub":
            return [(operands[0], 1.0), (operands[1], -1.0)]
        case "table" if g[operands[0]].operation == "add" and np.isfinite(value).all():
            slope = value[1] - value[0]  # it may be a count that was scaled
            if np.allclose(value, value[0] + slope * np.arange(len(value)), rtol=1e-12, atol=0):
                return [(operands[0], slope), (ONE, value[0])]
        case "mul" | "div" if not g[node].depends & SINGULARITY:
            for rest, factor in (operands, operands[::-1])[: 2 if operation == "mul" else 1]:
                if g[factor].operation == "constant":
                    return [(rest, g[factor].value ** (1 if operation == "mul" else -1))]
                if is_factor(factor) and len(inner := weighted_terms(g, rest, is_factor)) > 1:
                    return [(g.apply(operation, term, factor), w) for term, w in inner.items()]
        case "select" if is_factor(operands[0]):
            then, otherwise = (weighted_terms(g, side, is_factor) for side in operands[1:])
            if len(then) + len(otherwise) > 1:
                parts = [(g.select(operands[0], term, ZERO), w) for term, w in then.items()]
                return parts + [(g.select(operands[0], ZERO, t), w) for t, w in otherwise.items()]
    return None


def weighted_sum(g: Graph, terms: Terms) -> int:
    return g.add(*(g.apply("mul", g.constant(weight), node) for node, weight in terms.items()))


def total(g: Graph, terms: Counter[int]) -> int:
    return g.apply("sub", g.add(*(+terms).elements()), g.add(*(-terms).elements()))


def difference(g: Graph, a: int, b: int) -> int:
    """`a - b`, with the terms that they share cancelled."""
    return total(g, signed_terms(g, (a, 1), (b, -1)))


def is_guarded_product(g: Graph, node: int) -> bool:
    """The compiler keeps 0 times an infinity at 0. With finite numbers that changes nothing."""
    condition, then, otherwise = g[node].operands
    if otherwise != ZERO or g[then].operation != "mul":
        return False
    tests = {condition, *(g[condition].operands if g[condition].operation == "or" else ())}
    return any(g.truth(factor) in tests for factor in g[then].operands)
