"""A step of the simulator run backwards: how the reward to come varies with what went before."""

import math
from collections.abc import Mapping

import numpy as np

from ippc_ospi.simulator.actions.numeric import UNBOUNDED_STRETCH
from ippc_ospi.simulator.compiler.graph import ONE, ZERO, Graph, NotCompilable
from ippc_ospi.simulator.compiler.operations import ANY_REAL
from ippc_ospi.simulator.compiler.program import Program
from ippc_ospi.simulator.gradients.reverse_mode import adjoints
from ippc_ospi.simulator.ground_model import GroundModel

_MAX_NODES = 25_000
_WIDTH = 0.05  # of a relaxed comparison, in mean deviations of its margin
_GROWTH = 16  # nodes that differentiating one may add, which must leave room in the graph


class StepGradients:
    """Carries the gradient in a successor back to the state and the action."""

    def __init__(self, model: GroundModel, widths: Mapping[int, float] | None = None) -> None:
        """Raises `NotCompilable` if no numeric action has a gradient, or the model is too large.

        The comparisons in `widths` are relaxed.
        """
        coding, layout = model.coding, model.problem.states
        g, dynamics = model.graph, model.dynamics
        if dynamics is None or not len(coding.numeric_rows):
            raise NotCompilable("it has no compiled numeric action")
        size = len(g.cone(dynamics.nodes))
        if size > _MAX_NODES:
            raise NotCompilable("its gradients would take too long to compile")
        g.reserve(_GROWTH * size)
        numbers = [row for row in range(layout.size) if not layout.value_counts[row]]
        states = {g.input("state", row, ANY_REAL): row for row in numbers}
        rows = coding.layout_rows[coding.numeric_rows].tolist()
        actions = {g.input("action", row, ANY_REAL): row for row in rows}

        # The gradients at the next state come in as further rows of the state.
        seeds = [(dynamics.reward, ONE)] + [
            (dynamics.successor[row], g.input("state", layout.size + row, ANY_REAL))
            for row in numbers
        ]
        direct = adjoints(g, seeds, states | actions, widths)
        of_reward = adjoints(g, seeds[:1], states | actions, widths)
        if {direct[action] for action in actions} == {ZERO} or set(of_reward.values()) == {ZERO}:
            raise NotCompilable("it has no gradient")
        by_score, seeds = [], [(state, direct[state]) for state in states]
        for action, row in actions.items():
            bounds = model.constraints.lower[row], model.constraints.upper[row]
            default = g.constant(coding.layout.defaults[row])
            score, *by_bound = _through_scores(g, action, direct[action], default, *bounds)
            by_score.append(score)
            seeds += zip(bounds, by_bound, strict=True)
        by_row = {states[node]: gradient for node, gradient in adjoints(g, seeds, states).items()}
        outputs = [by_row.get(row, ZERO) for row in range(layout.size)] + by_score
        self._program = Program(g, np.float64, (), outputs, coding.batch_row)

    def __call__(
        self, states: np.ndarray, actions: np.ndarray, keys: np.ndarray, ahead: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Gradients by the rows of the state, and by the numeric fluents' scores.

        They are those of the reward plus a value of the successor, whose gradients are `ahead`.
        """
        gradients = self._program(np.vstack([states, ahead]), actions, keys)[1]
        return gradients[: len(states)], gradients[len(states) :]


def relaxation_widths(
    model: GroundModel, states: np.ndarray, actions: np.ndarray, keys: np.ndarray
) -> dict[int, float]:
    """A width for each comparison of numbers, from how its two sides differ in these steps."""
    g, dynamics = model.graph, model.dynamics
    if dynamics is None or not len(keys) or len(cone := g.cone(dynamics.nodes)) > _MAX_NODES:
        return {}
    comparisons = [
        node
        for node in cone
        if g[node].operation in ("lt", "le")
        and not all(g[side].range.is_byte for side in g[node].operands)
    ]
    margins = [g.apply("sub", *g[node].operands) for node in comparisons]
    found = Program(g, np.float64, (), margins, model.coding.batch_row)(states, actions, keys)[1]
    widths = _WIDTH * np.abs(found - np.median(found, axis=1, keepdims=True)).mean(axis=1)
    return {n: w for n, w in zip(comparisons, widths.tolist(), strict=True) if 0 < w < math.inf}


def _through_scores(
    g: Graph, action: int, gradient: int, default: int, lower: int, upper: int
) -> tuple[int, int, int]:
    """From the gradient by an action to those by its score and its two bounds.

    This follows `numeric_values`. At a bound, only a gradient that leads inwards is the score's.
    """
    f, span = g.apply, g.apply("sub", upper, lower)
    is_bounded = f("lt", span, g.constant(math.inf))
    offset = f("sub", action, f("min", f("max", default, lower), upper))
    stretch = f(
        "mul", g.constant(UNBOUNDED_STRETCH), f("sqrt", g.add(ONE, f("mul", offset, offset)))
    )
    rate = g.select(is_bounded, f("mul", g.constant(0.5), span), stretch)
    at_lower, at_upper = f("le", action, lower), f("le", upper, action)
    is_stuck = g.select(f("lt", gradient, ZERO), at_lower, at_upper)
    share = f("mul", g.not_(at_lower), f("div", f("sub", action, lower), span))
    return (
        g.select(is_stuck, ZERO, f("mul", gradient, rate)),
        f("mul", gradient, g.select(is_bounded, f("sub", ONE, share), at_lower)),
        f("mul", gradient, g.select(is_bounded, share, at_upper)),
    )
