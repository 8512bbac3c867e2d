"""Inputs that pool a fluent's groundings: whether fewer or more of them are about to hold.

A robot that is about to be lost shows in the forecast of only one cell of many, and a network would
have to learn that for each cell. The count of cells that hold it says so for all of them.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.analysis.forecast import forecast_nodes
from ippc_ospi.simulator.compiler.grounding import range_of_fluent
from ippc_ospi.simulator.compiler.program import Program

_LEADS = 3
_MOST_ATOMS, _MOST_FLUENTS = 8, 500  # for forecasts after each atom
_MOST_TRENDS = 32
_LEAST_NEWS = 0.01  # the share of states in which a trend must differ from each other one
_NO_ATOM = -1, 0


class Trend(NamedTuple):
    """Policy files store these. The first step takes the atom, and later ones the no-op."""

    first_row: int  # of a boolean fluent in the state
    direction: int  # 1 for more than now, and -1 for fewer
    lead: int
    action_row: int
    action_value: int


def choose_trends(simulator: Simulator, states: np.ndarray) -> list[Trend]:
    """Those that tell states like these apart."""
    if not (trends := list(_candidates(simulator))):
        return []
    program = Program(simulator.ground.graph, simulator.dtype, trend_nodes(simulator, trends))
    known, chosen = [np.zeros(states.shape[1]), np.ones(states.shape[1])], []
    for trend, holds in zip(trends, program(states)[0], strict=True):
        if (holds != np.array(known)).mean(axis=1).min() > _LEAST_NEWS:
            known.append(holds)
            chosen.append(trend)
    return chosen[:_MOST_TRENDS]


def trend_nodes(simulator: Simulator, trends: Sequence[Trend]) -> list[int]:
    ground, g, layout = simulator.ground, simulator.ground.graph, simulator.problem.states

    @functools.cache
    def forecast(atom: tuple[int, int], lead: int) -> list[int]:
        if lead == 0:
            ranges = (range_of_fluent(layout.fluent_at(row)) for row in range(layout.size))
            return [g.input("state", row, values) for row, values in enumerate(ranges)]
        atoms = simulator.coding.atoms
        action = (atoms.index(atom),) if lead == 1 and atom in atoms else ()
        start = forecast(atom, lead - 1)
        return next(iter(forecast_nodes(ground, 1, start, action)), start)

    def node(trend: Trend) -> int:
        rows = layout.fluent_at(trend.first_row).rows
        now = forecast(_NO_ATOM, 0)[rows]
        later = forecast((trend.action_row, trend.action_value), trend.lead)[rows]
        return g.apply("lt", *(g.add(*now), g.add(*later))[:: trend.direction])

    return [node(trend) for trend in trends]


def _candidates(simulator: Simulator) -> Iterator[Trend]:
    layout, atoms = simulator.problem.states, simulator.coding.atoms
    if simulator.hidden_rows or not simulator.forecasts(1):
        return
    has_few = len(atoms) <= _MOST_ATOMS and layout.size <= _MOST_FLUENTS
    pooled = [f for f in layout.fluents if f.kind == "bool" and np.prod(f.shape) > 1]
    for row, value in (_NO_ATOM, *(atoms if has_few else ())):
        atom = row, int(value)
        for lead in range(1, _LEADS + 1):
            yield from (Trend(f.start, sign, lead, *atom) for f in pooled for sign in (-1, 1))
