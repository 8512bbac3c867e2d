"""A step as a chain of stages, with one draw in each: variable elimination on the ground graph.

Between two stages, all that matters is the few values that later stages still read. Steps that
agree on those share what follows, so the outcomes of the draws add up where they would multiply.
The first stage has no draw, and gives the post-decision state.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ippc_ospi.exact.draws import EnumerableDraws, Outcomes, outcomes_of
from ippc_ospi.simulator.analysis.components import Component
from ippc_ospi.simulator.analysis.terms import Terms, signed_terms, total, weighted_sum
from ippc_ospi.simulator.compiler.graph import CHANCE, FALSE, ZERO, Graph
from ippc_ospi.simulator.compiler.operations import DRAWS
from ippc_ospi.simulator.compiler.program import Program, program_of
from ippc_ospi.simulator.ground_model import GroundModel


def input_nodes(model: GroundModel, source: str, rows: Sequence[int]) -> list[int]:
    """Rows of the "state" or the "action" that the graph already reads."""
    return [model.graph.input(source, row, model.graph[ZERO].range) for row in rows]


@dataclass
class Stage:
    """The part of a step from one draw to the next."""

    graph: Graph
    inputs: list[int]  # the nodes whose values come in
    draw: int | None
    distribution: str
    outputs: list[int]
    reward: Terms  # those that are first known here
    ending: int = FALSE

    @property
    def parameter_count(self) -> int:
        return 1 if self.draw is None else len(self.graph[self.draw].operands)

    def outcomes(self, batch: np.ndarray) -> Outcomes:
        if self.draw is None:
            return Outcomes.certain(batch.shape[1])
        return outcomes_of(self.distribution, self._parameters(batch)[1])

    def __call__(self, batch: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The outputs, the reward, and whether the round ends. The batch's last row is the draw."""
        results = self._program(batch)[1]
        return results[:-2] + 0.0, results[-2], results[-1] != 0  # -0 would hash apart from 0

    @cached_property
    def _parameters(self) -> Program:
        assert self.draw is not None
        return program_of(self.graph, self.inputs, self.graph[self.draw].operands)

    @cached_property
    def _program(self) -> Program:
        inputs = self.inputs if self.draw is None else [*self.inputs, self.draw]
        reward = weighted_sum(self.graph, self.reward)
        return program_of(self.graph, inputs, [*self.outputs, reward, self.ending])


def stages_of(model: GroundModel, component: Component) -> list[Stage]:
    """The first takes the component's state and action. The last gives its next state, followed
    by any observation."""
    g, dynamics, draws = model.graph, model.dynamics, model.distributions
    assert dynamics is not None and isinstance(draws, EnumerableDraws)
    results = [*(dynamics.successor[row] for row in component.state_rows), *dynamics.observation]
    roots = [*results, g.or_(*component.endings), *component.reward]
    order = {g[draw].value: stage for stage, draw in enumerate(_draws_in_order(g, roots), start=1)}
    stage_of = _Stages(g, order)
    roots = _regrouped(g, roots, stage_of)
    results, ending, terms = roots[: len(results)], roots[len(results)], roots[len(results) + 1 :]

    rewards = defaultdict[int, Terms](lambda: defaultdict(float))
    for term, weight in zip(terms, component.reward.values(), strict=True):
        rewards[stage_of(term)][term] += weight
    last_read, drawn = dict.fromkeys([*results, ending], len(order)), dict[int, int]()
    for node in g.cone(roots):
        if g[node].operation in DRAWS:
            drawn[stage_of(node)] = node
        for operand in g[node].operands:
            last_read[operand] = max(last_read.get(operand, 0), stage_of(node))
    variables = [node for node in last_read if g[node].operation != "constant"]

    inputs = input_nodes(model, "state", component.state_rows)
    inputs += input_nodes(model, "action", component.action_rows)
    stages = []
    for number in range(len(order) + 1):
        g.deadline.enforce()
        draw, is_last = drawn.get(number), number == len(order)
        live = [node for node in variables if stage_of(node) <= number < last_read[node]]
        name = "" if draw is None else draws.name_of(draw)
        outputs, ends = (results, ending) if is_last else (live, FALSE)
        stages.append(Stage(g, inputs, draw, name, outputs, rewards[number], ends))
        inputs = outputs
    return stages


class _Stages:
    """The stage in which a node's value becomes known."""

    def __init__(self, g: Graph, order: dict[int, int]) -> None:
        """`order` has the stage of each draw, by its identity."""
        self._graph, self._order, self._known = g, order, dict[int, int]()

    def __call__(self, root: int) -> int:
        g, known, pending = self._graph, self._known, [root]
        while root not in known:
            node = g[pending[-1]]
            if node.operation in DRAWS or not node.depends & CHANCE:
                known[pending.pop()] = self._order[node.value] if node.depends & CHANCE else 0
            elif missing := [operand for operand in node.operands if operand not in known]:
                pending += missing
            else:
                known[pending.pop()] = max(known[operand] for operand in node.operands)
        return known[root]


def _draws_in_order(g: Graph, roots: Sequence[int]) -> list[int]:
    """Depth first, so that the draws of one expression come together and after their parameters."""
    found, seen, pending = [], set[int](), [(root, False) for root in reversed(roots)]
    while pending:
        node, is_finished = pending.pop()
        if is_finished:
            found += [node] * (g[node].operation in DRAWS)
        elif node not in seen and g[node].depends & CHANCE:
            seen.add(node)
            pending += [(node, True), *((n, False) for n in reversed(g[node].operands))]
    return found


def _regrouped(g: Graph, roots: Sequence[int], stage_of: Callable[[int], int]) -> list[int]:
    """The same values, with each sum of integers, `and` and `or` taken stage by stage. Only the
    running total then passes between stages, and not each term."""
    new: dict[int, int] = {}
    for node in g.cone(roots, CHANCE):
        operation, operands = g[node].operation, [new.get(n, n) for n in g[node].operands]
        new[node] = g.rebuilt(node, operands)
        if operation in ("and", "or"):
            running = list[int]()
            for stage in sorted(set(map(stage_of, operands))):
                running = [g.rebuilt(node, running + [n for n in operands if stage_of(n) == stage])]
            new[node] = running[0]
        elif operation in ("add", "sub") and g[node].range.integral:
            terms, new[node] = signed_terms(g, (new[node], 1)), ZERO
            for stage in sorted(set(map(stage_of, terms))):
                # Taken away, since the graph would flatten a sum of sums again.
                own = type(terms)({n: -count for n, count in terms.items() if stage_of(n) == stage})
                new[node] = g.apply("sub", new[node], total(g, own))
    return [new.get(root, root) for root in roots]
