"""Importance sampling of a step's draws, guided by the observation that followed.

Drawn blindly, no particle would meet a sharp reading or a rare jump. So rare coins come up more
often, and continuous draws come mostly from their posterior in a linearised model (Doucet, Godsill
and Andrieu, 2000). The weights undo both. Each particle is still one that the dynamics can produce.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ippc_ospi.belief.censoring import IMPOSSIBLE
from ippc_ospi.belief.network import TwoSliceNetwork
from ippc_ospi.simulator.analysis.support import connected, draws_in
from ippc_ospi.simulator.compiler.graph import CHANCE, ONE, ZERO, Graph

_MOST_COINS, _MOST_DRAWS = 8, 6  # of evidence that shares any; with more, they are drawn blindly
_RARE_SHARE = 0.15  # of the particles, in which some rare coin comes up
# The share of the particles that are drawn blindly, in case the model is far from linear. It is the
# second where the log-evidence is so high that those would fit well enough anyway.
_BLIND_SHARES, _EASY_EVIDENCE = (0.15, 0.9), -1.5
_STEP = 1e-3  # of a finite difference
_UNIFORM_SPREAD = 0.35  # of the normal that stands in for a uniform draw


def guided(network: TwoSliceNetwork, outputs: list[int]) -> tuple[list[int], dict[int, int]]:
    """The outputs on guided draws, and a log-weight to add to some pieces of evidence."""
    g, evidence = network.graph, network.evidence
    moving = set(draws_in(g, network.successor))
    causes = [[d for d in draws_in(g, [own.sample]) if d in moving] for own in evidence]
    bits = {draw: 1 << place for place, draw in enumerate(moving)}
    floors, normals, weights = dict[int, float](), dict[int, int](), dict[int, int]()
    groups = [sorted(group) for group in connected([sum(bits[d] for d in own) for own in causes])]
    coins = [
        sorted({d for j in group for d in causes[j] if g[d].operation == "bernoulli"})
        for group in groups
    ]
    for own in coins:
        floors |= dict.fromkeys(own, _RARE_SHARE / len(own)) if 0 < len(own) <= _MOST_COINS else {}
    for group in groups:
        fits = [evidence[j].fit for j in group]
        residuals = [fit.residual for fit in fits if fit and g[fit.residual].depends & CHANCE]
        draws = _continuous(network, residuals, moving)
        if 0 < len(draws) <= _MOST_DRAWS:
            values, weights[group[0]] = _Posterior(network, draws, floors).given(residuals)
            normals |= values
    given, ratios = _substituted(g, outputs, normals, floors)
    for group, own in zip(groups, coins, strict=True):
        terms = [ratios[coin] for coin in own if coin in ratios]
        weights[group[0]] = g.add(weights.get(group[0], ZERO), *terms)
    return given, weights


class _Draw(NamedTuple):
    node: int
    is_uniform: bool  # or else a standard normal


def _continuous(network: TwoSliceNetwork, residuals: list[int], moving: set[int]) -> list[_Draw]:
    """The draws of the dynamics that these read."""
    g, normals = network.graph, network.ground.distributions.normals
    cone = g.cone(residuals, CHANCE)
    bells = [node for node in cone if node in normals and set(draws_in(g, [node])) <= moving]
    free = moving - set(draws_in(g, bells))
    flat = [node for node in cone if node in free and g[node].operation == "uniform"]
    return [*(_Draw(node, False) for node in bells), *(_Draw(node, True) for node in flat)]


def _substituted(
    g: Graph, roots: Sequence[int], values: dict[int, int], floors: dict[int, float]
) -> tuple[list[int], dict[int, int]]:
    """The roots with those values, and with coins no rarer than their floors. Also the log-weight
    of each such coin."""
    f, given, ratios = g.apply, dict(values), dict[int, int]()
    for node in g.cone(roots, CHANCE):
        operands = [given.get(operand, operand) for operand in g[node].operands]
        if node in floors:
            (chance,), floor = operands, floors[node]
            is_open = g.and_(f("lt", ZERO, chance), f("lt", chance, ONE))
            raised = f("min", f("max", chance, g.constant(floor)), g.constant(1 - floor))
            operands = [g.select(is_open, raised, chance)]
        if node not in values:
            given[node] = node if tuple(operands) == g[node].operands else g.rebuilt(node, operands)
        if node in floors and operands != [chance]:
            heads = f("div", chance, raised)
            tails = f("div", f("sub", ONE, chance), f("sub", ONE, raised))
            ratios[node] = g.select(is_open, f("ln", g.select(given[node], heads, tails)), ZERO)
    return [given.get(root, root) for root in roots], ratios


class _Posterior:
    """Of some draws as standard normals, by a Kalman update for one residual after another."""

    def __init__(
        self, network: TwoSliceNetwork, draws: list[_Draw], floors: dict[int, float]
    ) -> None:
        self._graph, self._fresh = network.graph, network.ground.distributions
        self._draws, self._floors, size = draws, floors, len(draws)
        self._means, self._samples = [ZERO] * size, [self._normal() for _ in draws]
        self._covariance = [[ONE if i == j else ZERO for i in range(size)] for j in range(size)]

    def given(self, residuals: list[int]) -> tuple[dict[int, int], int]:
        """A new node for each draw, and the log-weight."""
        g, f, number = self._graph, self._graph.apply, self._graph.constant
        lines = self._linearised(residuals)
        evidence = g.add(*(self._update(offset, slopes) for offset, slopes in lines))
        is_hard = f("lt", evidence, number(_EASY_EVIDENCE))

        def by_share(function: Callable[[float], float]) -> int:
            return g.select(is_hard, *(number(function(share)) for share in _BLIND_SHARES))

        is_blind = self._fresh.bernoulli(by_share(float))
        values, standard, inside, ratio = {}, [], [], ZERO
        for (node, is_uniform), sample in zip(self._draws, self._samples, strict=True):
            values[node] = value = g.select(is_blind, node, self._value(sample, is_uniform))
            if is_uniform:
                inside += [f("lt", ZERO, value), f("lt", value, ONE)]
                values[node] = f("min", f("max", value, number(1e-12)), number(1 - 1e-12))
                value = f("div", f("sub", value, number(0.5)), number(_UNIFORM_SPREAD))
                scale = number(-math.log(_UNIFORM_SPREAD * math.tau**0.5))
                ratio = g.add(ratio, scale, self._bell(value))
            standard.append(value)
        fits = [self._bell(g.add(offset, self._dot(slopes, standard))) for offset, slopes in lines]
        ratio = f("sub", g.add(ratio, *fits), evidence)  # of the posterior's density to the prior's
        blind, led = by_share(math.log), g.add(ratio, by_share(lambda share: math.log1p(-share)))
        gap = f("sub", ZERO, f("abs", f("sub", blind, led)))
        mixture = g.add(f("max", blind, led), f("ln", g.add(ONE, f("exp", gap))))
        return values, g.select(g.and_(*inside), f("sub", ZERO, mixture), number(IMPOSSIBLE))

    def _linearised(self, residuals: list[int]) -> list[tuple[int, list[int]]]:
        """Each one's value at the draws' means, and its slopes. A failure leaves it flat."""
        g = self._graph

        def at(moved: int | None) -> list[int]:
            values = {
                node: self._value(g.constant(_STEP * (place == moved)), is_uniform)
                for place, (node, is_uniform) in enumerate(self._draws)
            }
            return _substituted(g, residuals, values, self._floors)[0]

        def finite(node: int) -> int:
            return g.select(g.apply("lt", g.apply("abs", node), g.constant(1e100)), node, ZERO)

        def slope(first: int, second: int) -> int:
            return finite(g.apply("mul", g.apply("sub", second, first), g.constant(1 / _STEP)))

        offsets, moved = at(None), [at(place) for place in range(len(self._draws))]
        return [
            (finite(offset), [slope(offset, own[j]) for own in moved])
            for j, offset in enumerate(offsets)
        ]

    def _update(self, offset: int, slopes: list[int]) -> int:
        """The residual is to be a standard normal. Returns the logarithm of its evidence."""
        g, f = self._graph, self._graph.apply
        moves = [self._dot(row, slopes) for row in self._covariance]
        variance = g.add(ONE, f("max", self._dot(moves, slopes), ZERO))
        gains = [f("div", move, variance) for move in moves]
        surprise = g.add(offset, self._dot(slopes, self._means))
        error = g.add(offset, self._dot(slopes, self._samples), self._normal())
        self._means = self._less(self._means, gains, surprise)
        self._samples = self._less(self._samples, gains, error)
        rows = zip(self._covariance, moves, strict=True)
        self._covariance = [self._less(row, gains, move) for row, move in rows]
        spread = f("sqrt", variance)
        return f("sub", self._bell(f("div", surprise, spread)), f("ln", spread))

    def _value(self, standard: int, is_uniform: bool) -> int:
        g = self._graph
        spread = g.apply("mul", standard, g.constant(_UNIFORM_SPREAD))
        return g.add(g.constant(0.5), spread) if is_uniform else standard

    def _normal(self) -> int:
        return self._fresh.sample("Normal", ZERO, ONE)

    def _bell(self, x: int) -> int:
        g = self._graph
        return g.apply("mul", g.constant(-0.5), g.apply("mul", x, x))

    def _dot(self, first: Sequence[int], second: Sequence[int]) -> int:
        g = self._graph
        return g.add(*(g.apply("mul", a, b) for a, b in zip(first, second, strict=True)))

    def _less(self, vector: Sequence[int], direction: Sequence[int], amount: int) -> list[int]:
        f, pairs = self._graph.apply, zip(vector, direction, strict=True)
        return [f("sub", entry, f("mul", step, amount)) for entry, step in pairs]
