"""Reverse-mode differentiation of a graph, into more nodes of the same graph.

A node's adjoint is the derivative of some total with respect to it. Noise is held fixed, a
comparison has no gradient, and rounding is passed through as if it were not there. One rule
is not calculus: an action that `min` or `max` cuts off keeps a gradient that would bring it back.

A *relaxed* comparison is differentiated as if it were a smooth step of some width, and logic as if
it were arithmetic on probabilities. That gradient is biased, but it sees a cliff in the reward.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping

import numpy as np

from ippc_ospi.simulator.compiler.graph import ONE, SINGULARITY, ZERO, Graph


def adjoints(
    graph: Graph,
    seeds: Iterable[tuple[int, int]],
    inputs: Collection[int],
    widths: Mapping[int, float] | None = None,
) -> dict[int, int]:
    """The adjoint of each of `inputs`. A seed is an output and its adjoint.

    The comparisons in `widths` are relaxed.
    """
    widths = widths or {}
    terms: dict[int, list[int]] = defaultdict(list)
    for output, adjoint in seeds:
        terms[output].append(adjoint)
    cone, varying = graph.cone(terms), set(inputs)
    for node in cone:
        is_flat = graph[node].operation in ("lt", "le", "eq") and node not in widths
        is_flat |= graph[node].range.is_boolean and not widths
        if not is_flat and not varying.isdisjoint(graph[node].operands):
            varying.add(node)
    for node in reversed(cone):
        if node in varying and terms[node] and graph[node].operands:
            adjoint = graph.add(*terms[node])
            shares = [*zip(graph[node].operands, _shares(graph, node, adjoint), strict=False)]
            if widths:
                shares += _relaxed_shares(graph, node, adjoint, widths)
            for operand, share in shares:
                if operand in varying:
                    terms[operand].append(share)
    return {node: graph.add(*terms[node]) for node in inputs}


def _shares(g: Graph, node: int, adjoint: int) -> Iterator[int]:
    """What each operand receives of `adjoint`."""
    operation, operands, f = g[node].operation, g[node].operands, g.apply
    match operation:
        case "add" | "round" | "floor" | "ceil":
            yield from [adjoint] * len(operands)
        case "sub":
            yield from (adjoint, f("sub", ZERO, adjoint))
        case "select":
            yield from (ZERO, *_either(g, operands[0], adjoint))
        case "min" | "max":
            frees = f("lt", adjoint, ZERO) if operation == "min" else f("lt", ZERO, adjoint)
            shares = _either(g, f("eq", node, operands[0]), adjoint)
            for operand, share in zip(operands, shares, strict=True):
                yield g.select(frees, adjoint, share) if g[operand].operation == "action" else share
        case "abs":
            yield g.select(f("lt", operands[0], ZERO), f("sub", ZERO, adjoint), adjoint)
        case _:
            for gradient in _partials(g, node):
                share = f("mul", adjoint, gradient)
                low, high, _ = g[gradient].range
                if g[gradient].operation != "constant" and (
                    math.isinf(high - low) or g[gradient].depends & SINGULARITY
                ):  # a branch that is not taken has adjoint 0, but may have an infinite gradient
                    share = f("mul", f("lt", f("abs", share), g.constant(math.inf)), share)
                yield share


def _relaxed_shares(
    g: Graph, node: int, adjoint: int, widths: Mapping[int, float]
) -> Iterator[tuple[int, int]]:
    """What comparisons and conditions receive, by operand."""
    operands, f = g[node].operands, g.apply
    match g[node].operation:
        case "lt" | "le":  # the step is the distribution function of a Cauchy variable
            margin = f("div", f("sub", *operands), g.constant(widths[node]))
            scale = f(
                "mul", g.constant(math.pi * widths[node]), g.add(ONE, f("mul", margin, margin))
            )
            share = f("div", adjoint, scale)
            yield from zip(operands, (f("sub", ZERO, share), share), strict=True)
        case "select":
            jump = f("sub", *operands[1:])
            is_finite = f("lt", f("abs", jump), g.constant(math.inf))
            yield operands[0], f("mul", adjoint, g.select(is_finite, jump, ZERO))
        case "and" | "or":  # an operand matters if no other one settles the result
            settle = [g.not_(o) if g[node].operation == "and" else o for o in operands]
            count = g.add(*settle)
            for operand, own in zip(operands, settle, strict=True):
                yield operand, g.select(f("eq", count, own), adjoint, ZERO)
        case "table":
            slopes = g.table(operands[0], np.gradient(g[node].value).tolist())
            yield operands[0], f("mul", adjoint, slopes)


def _either(g: Graph, condition: int, adjoint: int) -> tuple[int, int]:
    return g.select(condition, adjoint, ZERO), g.select(condition, ZERO, adjoint)


def _partials(g: Graph, node: int) -> list[int]:
    """The derivative of a smooth operation with respect to each operand."""
    operation, operands, f = g[node].operation, g[node].operands, g.apply
    x, y = operands[0], operands[-1]

    def minus(term: int) -> int:
        return f("sub", ZERO, term)

    def inverse(term: int) -> int:
        return f("div", ONE, term)

    def square(term: int) -> int:
        return f("mul", term, term)

    rules = {
        "mul": lambda: [y, x],
        "div": lambda: [inverse(y), minus(f("div", node, y))],
        "pow": lambda: [f("mul", y, f("pow", x, f("sub", y, ONE))), f("mul", node, f("ln", x))],
        "mod": lambda: [ONE, minus(f("floordiv", x, y))],
        "sqrt": lambda: [f("div", g.constant(0.5), node)],
        "exp": lambda: [node],
        "ln": lambda: [inverse(x)],
        "cos": lambda: [minus(f("sin", x))],
        "sin": lambda: [f("cos", x)],
        "tan": lambda: [g.add(ONE, square(node))],
        "acos": lambda: [minus(inverse(f("sin", node)))],
        "asin": lambda: [inverse(f("cos", node))],
        "atan": lambda: [inverse(g.add(ONE, square(x)))],
        "cosh": lambda: [f("sinh", x)],
        "sinh": lambda: [f("cosh", x)],
        "tanh": lambda: [f("sub", ONE, square(node))],
        # These draws are not smooth in their parameters, but their means are.
        "gamma": lambda: [ONE],
        "poisson": lambda: [ONE],
        "binomial": lambda: [y, x],
    }
    return rules[operation]() if operation in rules else []
