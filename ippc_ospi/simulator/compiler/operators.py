"""RDDL's operators, functions and aggregations in terms of a graph's operations."""

from functools import partial, reduce

import numpy as np

from ippc_ospi.simulator.compiler.graph import FALSE, ONE, TRUE, ZERO, Graph

_RENAMED = {
    "*": "mul", "/": "div", "==": "eq", "<=>": "eq", "<": "lt", "<=": "le",
    "div": "floordiv", "fmod": "mod",
}  # fmt: skip


def operator(g: Graph, name: str, *operands: int) -> int:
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
        case "log":
            return g.apply("div", g.apply("ln", a), g.apply("ln", b))
        case "gamma":
            return g.apply("exp", g.apply("lngamma", a))
        case "hypot":
            return g.apply("sqrt", g.add(g.apply("mul", a, a), g.apply("mul", b, b)))
    return g.apply(_RENAMED.get(name, name), *operands)


def aggregate(g: Graph, name: str, terms: np.ndarray) -> int:
    match name:
        case "sum":
            return g.add(*terms[terms != ZERO].tolist())
        case "exists":
            return g.or_(*terms[terms != FALSE].tolist())
        case "forall":
            return g.and_(*terms[terms != TRUE].tolist())
        case "prod":
            return reduce(partial(g.apply, "mul"), terms[terms != ONE].tolist(), ONE)
        case "avg":
            return g.apply("div", g.add(*terms.tolist()), g.constant(len(terms)))
        case "minimum" | "maximum":
            return reduce(partial(g.apply, name[:3]), terms.tolist())
    best, position = int(terms[0]), ZERO  # argmin or argmax; the first wins a tie
    for index, term in enumerate(terms.tolist()[1:], start=1):
        better = g.apply("lt", *((best, term) if name == "argmax" else (term, best)))
        best, position = g.select(better, term, best), g.select(better, g.constant(index), position)
    return position
