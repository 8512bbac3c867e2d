"""The goals of a problem: the conditions under which its reward is higher."""

from collections import defaultdict

from ippc_ospi.simulator.analysis.terms import weighted_terms
from ippc_ospi.simulator.compiler.graph import ONE, Graph

Literal = tuple[int, bool]  # a boolean node, and the value that is wanted of it


def goals_of(g: Graph, reward: int) -> dict[Literal, float]:
    """Each with the least that a step gains by it."""
    gains, pending = defaultdict[int, float](float), [(reward, 1.0)]
    while pending:
        root, factor = pending.pop()
        for node, weight in weighted_terms(g, root).items():
            operation, operands, value, values, _ = g[node]
            weight *= factor
            if operation == "table" and (value[-1] - value[0]) and not _is_test(g, node):
                pending.append((operands[0], weight * (value[-1] - value[0]) / (len(value) - 1)))
            elif values.is_boolean:
                gains[node] += weight
            elif operation == "select":
                then, otherwise = (g[side].range for side in operands[1:])
                lead = max(then.low - otherwise.high, 0) + min(then.high - otherwise.low, 0)
                gains[operands[0]] += weight * lead
                pending += [(side, weight) for side in operands[1:]]
    return {(node, gain > 0): abs(gain) for node, gain in gains.items() if gain and node != ONE}


def _is_test(g: Graph, table: int) -> bool:
    """As opposed to a negation or a price."""
    return g[table].range.is_boolean and len(g[table].value) > 2
