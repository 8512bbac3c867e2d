"""The post-decision state (Powell 2011): cut the step between the action and the draws.

The nodes that depend on no draw, and that a draw or the next state reads, say all there is to say
about the future. So actions can be compared by a known reward and a function of those nodes,
with no sampling. What a step has answered drops out, and actions enter only by their effect.

Where an action sets the odds of a term in a sum, such as a sale, the term's mean counts as known.
Its price is then part of the known reward, and the stock that is expected to be left is an input.
"""

import contextlib
from typing import NamedTuple

from ippc_ospi.simulator.analysis.means import Means
from ippc_ospi.simulator.analysis.terms import Terms, weighted_sum, weighted_terms
from ippc_ospi.simulator.compiler.graph import ACTION, CHANCE, ONE, Graph, NotCompilable
from ippc_ospi.simulator.ground_model import GroundModel

FEW_VALUES = 16  # of an integer, which then stands for every table on it
_LARGEST_TERM = 200  # nodes; the mean of a larger one could take long to compile


class Cut(NamedTuple):
    """The nodes of the post-decision state, and the part of the reward that is known there."""

    nodes: list[int]  # without those that only tell the time
    known_reward: int  # the terms that depend on no draw, and the means of some others
    has_random_reward: bool
    is_stationary: bool  # no fluent tells the time


def post_decision_state(model: GroundModel) -> Cut:
    g, dynamics = model.graph, model.dynamics
    if dynamics is None:
        raise NotCompilable("it has no compiled model")
    means = Means(g, dynamics.nodes)
    known, random = _by_chance(g, dynamics.reward)
    expected = _cheap_means(means, random)
    clocks = set() if model.problem.is_open_ended else clock_rows(model)
    pending, seen, found = [*dynamics.successor, dynamics.terminal], set(), set[int]()
    pending += random.keys() - expected.keys()
    while pending:
        if (node := pending.pop()) in seen:
            continue
        seen.add(node)
        if not g[node].depends & CHANCE:
            found.add(_earliest(g, node))
        elif g[node].operation in ("add", "sub"):  # wherever its known terms are written
            pending += _parts_of_sum(means, node)
        elif g[node].operation in ("and", "or"):
            fixed_parts = [n for n in g[node].operands if not g[n].depends & CHANCE]
            pending += [g.rebuilt(node, fixed_parts), *set(g[node].operands) - set(fixed_parts)]
        else:
            pending += g[node].operands
    distinct = {_direction(g, n): n for n in sorted(found) if not _reads_only(g, n, clocks)}
    nodes = sorted(distinct.values())
    reward = g.add(known, _weighted(g, expected, random))
    return Cut(nodes, reward, bool(random), not clocks)


def clock_rows(model: GroundModel) -> set[int]:
    """The state fluents whose course neither an action nor a draw can change."""
    g, dynamics = model.graph, model.dynamics
    assert dynamics is not None
    rows, earlier = set(range(len(dynamics.successor))), None
    while rows != earlier:
        earlier, rows = rows, {r for r in rows if _reads_only(g, dynamics.successor[r], rows)}
    return rows


def _reads_only(g: Graph, node: int, rows: set[int]) -> bool:
    if g[node].depends & (ACTION | CHANCE):
        return False
    return all(g[n].value in rows for n in g.cone([node]) if g[n].operation == "state")


def _by_chance(g: Graph, total: int) -> tuple[int, Terms]:
    """The known part of a sum, and its random terms."""
    terms = weighted_terms(g, total)
    random = {term: weight for term, weight in terms.items() if g[term].depends & CHANCE}
    return weighted_sum(g, {t: weight for t, weight in terms.items() if t not in random}), random


def _parts_of_sum(means: Means, total: int) -> list[int]:
    """A count of events is all but settled by its mean, which then stands for their chances."""
    g, (known, random) = means.graph, _by_chance(means.graph, total)
    events = {
        t: weight for t, weight in random.items() if g[t].range.is_boolean and abs(weight) == 1
    }
    expected = _cheap_means(means, events)
    count = _weighted(g, expected, events)
    return [g.add(known, count), count, *random.keys() - expected.keys()]


def _cheap_means(means: Means, terms: Terms) -> dict[int, int]:
    """Of those that an action bears on, where that does not slow the argmax."""
    g, found = means.graph, {}
    for term in terms:
        if g[term].depends & ACTION and (size := len(g.cone([term]))) <= _LARGEST_TERM:
            with contextlib.suppress(NotCompilable):
                if len(g.cone([mean := means.mean(term)])) <= 2 * size:
                    found[term] = mean
    return found


def _weighted(g: Graph, means: dict[int, int], weights: Terms) -> int:
    return g.add(*(g.apply("mul", g.constant(weights[t]), mean) for t, mean in means.items()))


def _direction(g: Graph, node: int) -> frozenset[tuple[int, float]]:
    """Equal for sums that differ only by a factor and a constant."""
    terms = {term: weight for term, weight in weighted_terms(g, node).items() if term != ONE}
    return frozenset((term, round(w / terms[min(terms)], 12)) for term, w in terms.items())


def _earliest(g: Graph, node: int) -> int:
    """One that tells as much, so that several functions of it become one input."""
    while True:
        terms = weighted_terms(g, node).keys() - {ONE}
        if len(terms) == 1 and node not in terms:
            (node,) = terms
        elif g[node].operation == "table" and len(g[node].value) <= FEW_VALUES:
            index = g[node].operands[0]
            if g[index].depends & ACTION and len(set(g[node].value)) < len(g[node].value):
                return node  # it hides differences between actions that have no effect
            node = index
        else:
            return node
