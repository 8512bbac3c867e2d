"""The problem projected on a few integers or enums that depend on each other, such as coordinates.

Relaxed one by one, they would pass through walls. So their joint values are listed, as in a pattern
database, with each boolean that they read taken to be free.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ippc_ospi.simulator.compiler.graph import Graph
from ippc_ospi.simulator.compiler.program import program_of

_MOST_CASES, _MOST_TRANSITIONS = 64, 80_000
Point = tuple[float, ...]


class Move(NamedTuple):
    """An atom, and the values of other fluents under which it is taken."""

    atom: int | None
    context: tuple[tuple[int, bool], ...]  # the literals under which it happens


class Projection(NamedTuple):
    """The reachable joint values of those fluents, and where each move leads."""

    points: np.ndarray  # (fluents, points) the joint values that can be reached
    moves: list[Move]
    targets: np.ndarray  # (points, moves) the point to which each leads


def project(
    g: Graph, inputs: Sequence[int], start: Point, successors: Mapping[int | None, Sequence[int]]
) -> Projection | None:
    """`successors` has those of `inputs` under each atom, and under none. None if too large."""
    moves, steps = list[Move](), []
    for atom, outputs in successors.items():
        context = _context(g, inputs, outputs)
        if 2 ** len(context) > _MOST_CASES:
            return None
        cases = list(itertools.product((False, True), repeat=len(context)))
        moves += [Move(atom, tuple(zip(context, case, strict=True))) for case in cases]
        steps.append((program_of(g, [*inputs, *context], outputs), np.array(cases).T))
    numbers, targets = {start: 0}, list[list[int]]()
    while fresh := list(itertools.islice(numbers, len(targets), None)):
        g.deadline.enforce()
        if len(numbers) * len(moves) > _MOST_TRANSITIONS:
            return None
        points, found = np.array(fresh).T, []
        for step, given in steps:
            batch = np.vstack([np.tile(points, given.shape[1]), given.repeat(len(fresh), axis=1)])
            found.append(step(batch)[1].reshape(len(inputs), -1, len(fresh)))
        for reached in np.hstack(found).T.tolist():
            targets.append([numbers.setdefault(tuple(own), len(numbers)) for own in reached])
    return Projection(np.array(list(numbers)).T, moves, np.array(targets))


def _context(g: Graph, inputs: Sequence[int], outputs: Sequence[int]) -> list[int]:
    """The coins that the outputs read, and the largest booleans that read none of the inputs."""
    readers = set(inputs)
    for node in g.cone(outputs):
        if g[node].operation != "bernoulli" and not readers.isdisjoint(g[node].operands):
            readers.add(node)
    context, seen, pending = [], set(inputs), list(outputs)
    while pending:
        if (node := pending.pop()) not in seen and g[node].operation != "constant":
            seen.add(node)
            if g[node].range.is_boolean and node not in readers:
                context.append(node)
            else:
                pending += g[node].operands
    return context
