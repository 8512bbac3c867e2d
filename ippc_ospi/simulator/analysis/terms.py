"""An expression as a sum of terms."""

from collections import Counter

from ippc_ospi.simulator.compiler.graph import Graph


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


def total(g: Graph, terms: Counter[int]) -> int:
    return g.apply("sub", g.add(*(+terms).elements()), g.add(*(-terms).elements()))


def difference(g: Graph, a: int, b: int) -> int:
    """`a - b`, with the terms that they share cancelled."""
    return total(g, signed_terms(g, (a, 1), (b, -1)))
