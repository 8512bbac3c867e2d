"""Grids for real action fluents, where the states are few although the actions are not."""

import math

import numpy as np

from ippc_ospi.exact import Unsolvable
from ippc_ospi.exact.actions import Grids
from ippc_ospi.exact.solution import Lookup
from ippc_ospi.simulator.actions.levels import covering_levels
from ippc_ospi.simulator.analysis.components import decompose, whole
from ippc_ospi.simulator.compiler.graph import ACTION
from ippc_ospi.simulator.ground_model import GroundModel

_POINTS = 256  # for the real fluents of one component together
_FEWEST_POINTS = 16  # for each
_FURTHEST = 1e6  # from its default, where a fluent has no bound


def first_grids(model: GroundModel) -> Grids:
    """Over each fluent's whole range. Empty if no action is real."""
    g, layout, coding, dynamics = model.graph, model.problem.actions, model.coding, model.dynamics
    assert dynamics is not None
    reals = coding.layout_rows[coding.numeric_rows[~coding.is_integer]].tolist()
    if not reals:
        return {}
    if any(g[node].depends & ACTION and not g[node].range.integral for node in dynamics.successor):
        raise Unsolvable("both its actions and its states are real-valued")
    is_hidden = model.problem.is_partially_observed
    components = [whole(model)] if is_hidden else decompose(model).components
    grids = {}
    for component in components:
        rows = [row for row in component.action_rows if row in reals]
        for row in rows:
            if (count := math.floor(_POINTS ** (1 / len(rows)) + 1e-9)) < _FEWEST_POINTS:
                raise Unsolvable(f"it has {len(rows)} real-valued actions that bear on each other")
            default = layout.defaults[row]
            low = max(g[model.constraints.lower[row]].range.low, default - _FURTHEST)
            high = min(g[model.constraints.upper[row]].range.high, default + _FURTHEST)
            grids[row] = covering_levels(low, high, default, count, finest=1e-6 * (high - low))
    return grids


def refined_grids(grids: Grids, lookup: Lookup) -> Grids:
    """As many points again, around those that were best in some state."""
    result = {}
    for row, grid in grids.items():
        (fluent,), (component,) = np.nonzero(lookup.action_rows == row)
        own = lookup.best[:, slice(*lookup.first_states[component : component + 2])]
        used = np.unique(np.searchsorted(grid, lookup.actions[fluent, np.unique(own[own >= 0])]))
        splits = max(len(grid) // max(len(used), 1), 2)
        places = used[:, None] + np.arange(-splits, splits + 1) / splits
        result[row] = np.interp(np.unique(places.round(9)), np.arange(len(grid)), grid)
    return result
