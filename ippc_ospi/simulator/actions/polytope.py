"""The legal actions of a state as a polytope: bounds on each fluent, and limits on weighted sums.

Equalities, narrow bands, and integers that only sums bound are then no special cases. The
preconditions that are not linear are left to the caller, and all of them have the last word.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import partial, reduce

import numpy as np

from ippc_ospi.simulator.actions import projection
from ippc_ospi.simulator.actions.projection import Regions, Shape
from ippc_ospi.simulator.analysis.components import action_limit, conjuncts
from ippc_ospi.simulator.analysis.linear import Inequality, inequalities
from ippc_ospi.simulator.compiler.graph import ZERO, Graph
from ippc_ospi.simulator.compiler.program import Program
from ippc_ospi.simulator.ground_model import GroundModel

_MARGIN = 1e-9  # by which a sum of reals keeps inside its limit, against the referee's rounding


class Polytope:
    """Its variables are the rows of a batch of actions."""

    def __init__(self, model: GroundModel) -> None:
        g, coding, layout = model.graph, model.coding, model.problem.actions
        conditions = conjuncts(g, model.preconditions or ())
        if limit := action_limit(model):
            conditions.append(g.apply("le", g.add(*limit.terms), g.constant(limit.limit)))
        self.other_conditions: list[int] = []
        sums, bounds = list[Inequality](), defaultdict[tuple[int, bool], list[int]](list)
        for condition in conditions:
            found = inequalities(g, condition)
            if found is None or not all(
                own.form.weights.keys() <= coding.batch_row.keys() for own in found
            ):
                self.other_conditions.append(condition)
                continue
            for inequality in found:
                if bound := _as_bound(g, inequality):
                    bounds[bound[:2]].append(bound[2])
                elif inequality.form.weights:
                    sums.append(inequality)
        rows, counts = coding.layout_rows.tolist(), layout.value_counts
        is_whole = np.array([layout.fluent_at(row).kind != "real" for row in rows], bool)

        def tightest(row: int, is_upper: bool) -> int:
            widest = (
                (counts[row] - 1 if is_upper else 0)
                if counts[row]
                else (2 * is_upper - 1) * math.inf
            )
            tighter = partial(g.apply, "min" if is_upper else "max")
            return reduce(tighter, bounds[row, is_upper], g.constant(widest))

        members = [[coding.batch_row[row] for row in own.form.weights] for own in sums]
        self.shape = _shape(members, is_whole, sums)
        is_exact = np.array([is_whole[rows].all() for rows in members], np.bool_)
        self._margins = _MARGIN * ~(is_exact | self.shape.is_equality)
        parts = (
            [tightest(row, False) for row in rows],
            [tightest(row, True) for row in rows],
            [g.apply("sub", ZERO, own.form.offset) for own in sums],
            [weight for own in sums for weight in own.form.weights.values()],
        )
        self._program = Program(g, coding.dtype, (), [node for part in parts for node in part])
        self._splits = np.cumsum([len(part) for part in parts[:-1]])
        self._defaults = coding.defaults.astype(float)
        is_number = counts[coding.layout_rows] == 0
        self.has_numeric_sums = bool(np.isin(self.shape.variables, coding.numeric_rows).any())
        self._numbers = is_number

    def regions(self, states: np.ndarray) -> Regions:
        lower, upper, limits, weights = (
            np.ascontiguousarray(part.T)
            for part in np.split(self._program(states)[1], self._splits)
        )
        return projection.tidied(self.shape, Regions(lower, upper, limits, weights), self._margins)

    def projected(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """About the nearest points. Only numbers move, unless that is not enough."""
        points = np.array(actions.T, float, order="C")
        projection.project_all(self.shape, self.regions(states), points, self._numbers)
        return np.ascontiguousarray(points.T)

    def resampled(
        self, states: np.ndarray, actions: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """With each number drawn anew between the bounds that the sums imply, and projected."""
        regions, points = self.regions(states), np.array(actions.T, float, order="C")
        projection.propagate_all(self.shape, regions)
        # A point drawn from the whole box would nearly always be projected onto a sum's limit.
        rest = self._defaults.clip(regions.lower, regions.upper)
        with np.errstate(invalid="ignore"):
            drawn = regions.lower + rng.random(points.shape) * (regions.upper - regions.lower)
            drawn = rest + (drawn - rest) * rng.random((len(points), 1))
        np.copyto(points, drawn, where=self._numbers & np.isfinite(drawn))
        whole = np.floor(points + rng.random(points.shape))
        np.copyto(points, whole, where=self.shape.is_whole)
        projection.project_all(self.shape, regions, points, self._numbers)
        return np.ascontiguousarray(points.T)


def _as_bound(g: Graph, inequality: Inequality) -> tuple[int, bool, int] | None:
    """If it is on one fluent: its row, whether it is an upper bound, and the bound."""
    (row, weight), *others = inequality.form.weights.items() or [(0, ZERO)]
    if others or not (g[weight].range.low > 0 or g[weight].range.high < 0):
        return None
    bound = g.apply("div", g.apply("sub", ZERO, inequality.form.offset), weight)
    return row, g[weight].range.low > 0, bound


def _shape(members: Sequence[list[int]], is_whole: np.ndarray, sums: list[Inequality]) -> Shape:
    variables = np.array([variable for own in members for variable in own], np.int64)
    sizes = np.array([len(own) for own in members], np.int64)
    order = np.argsort(variables, kind="stable")
    return Shape(
        starts=np.append(0, sizes.cumsum()),
        variables=variables,
        sums=np.arange(len(members)).repeat(sizes),
        first_uses=np.searchsorted(variables[order], np.arange(len(is_whole) + 1)),
        uses=order,
        is_whole=is_whole,
        is_equality=np.array([own.is_equality for own in sums], bool),
    )
