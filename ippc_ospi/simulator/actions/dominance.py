"""Find the states in which a joint action is dominated.

It is if the action with one atom fewer is legal, has the same successors and earns no less.
Leaving such actions out loses no value, and in many states it leaves few choices or only one.
"""

import math
from collections.abc import Callable, Sequence

from ippc_ospi.simulator.actions.coding import ActionCoding
from ippc_ospi.simulator.actions.listed import Joint, Specialiser
from ippc_ospi.simulator.analysis.terms import difference
from ippc_ospi.simulator.compiler.graph import CHANCE, FALSE, TRUE, ZERO, Graph
from ippc_ospi.simulator.compiler.grounding import range_of_fluent
from ippc_ospi.simulator.ground_model import GroundModel


def without_dominated(
    graph: Graph,
    coding: ActionCoding,
    legal: dict[Joint, int],
    outcome: Sequence[int],
    possibly: Callable[[int], int],
) -> dict[Joint, int]:
    """Narrow `legal`. `outcome` is the reward's node, then the next state's and any observation's.

    `possibly` turns a condition on the state into one on what the agent knows.
    """
    specialise, compare = Specialiser(graph, coding, outcome), _Comparison(graph)
    outcomes = {joint: specialise(joint) for joint in legal}
    useful = {}
    for joint, (reward, *successor) in outcomes.items():
        conditions = [legal[joint]]
        for smaller in {tuple(a for a in joint if a != atom) for atom in joint} & legal.keys():
            other_reward, *other_successor = outcomes[smaller]
            changes = map(compare.may_differ, successor, other_successor)
            gains = compare.may_exceed(reward, other_reward)
            conditions.append(
                graph.or_(graph.not_(legal[smaller]), *map(possibly, (gains, *changes)))
            )
        useful[joint] = graph.and_(*conditions)
    return useful


def without_idling(model: GroundModel, useful: dict[Joint, int]) -> dict[Joint, int]:
    """Drop the no-op where it surely changes nothing and earns the least that any step can.

    Whatever would follow it is worth at least as much a step sooner. It stays if it is alone.
    """
    g, layout, dynamics = model.graph, model.problem.states, model.dynamics
    assert dynamics is not None
    least = g[dynamics.reward].range.low
    if () not in useful or not -math.inf < least <= 0:  # a round that ends sooner earns 0
        return useful
    reward, *successor = Specialiser(g, model.coding, [dynamics.reward, *dynamics.successor])(())
    rows = range(layout.size)
    state = [g.input("state", row, range_of_fluent(layout.fluent_at(row))) for row in rows]
    compare = _Comparison(g)
    pays = compare.may_exceed(reward, g.constant(least))
    changes = map(compare.may_differ, successor, state)
    is_alone = g.not_(g.or_(*(offered for joint, offered in useful.items() if joint)))
    return useful | {(): g.and_(useful[()], g.or_(pays, is_alone, *changes))}


class _Comparison:
    """Conditions on the state alone. Each errs only towards true."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._known: dict[tuple[int, int], int] = {}

    def may_exceed(self, a: int, b: int) -> int:
        excess = difference(self.graph, a, b)
        if self.graph[excess].depends & CHANCE:
            return self.may_differ(a, b)
        return self.graph.apply("lt", ZERO, excess)

    def may_differ(self, a: int, b: int) -> int:
        if a == b:
            return FALSE
        if (a, b) not in self._known:
            self._known[a, b] = self._may_differ(a, b)
        return self._known[a, b]

    def _may_differ(self, a: int, b: int) -> int:
        g = self.graph
        if not (g[a].depends | g[b].depends) & CHANCE:
            return g.not_(g.apply("eq", a, b))
        if self._are_alike(a, b) and g[a].operation not in ("and", "or", "select"):
            return g.or_(*map(self.may_differ, g[a].operands, g[b].operands))
        for node, other in ((a, b), (b, a)):
            if branches := self._branches(node):
                condition, *sides = branches
                return g.select(condition, *[self.may_differ(side, other) for side in sides])
        return TRUE

    def _are_alike(self, a: int, b: int) -> bool:
        x, y = self.graph[a], self.graph[b]
        return (x.operation, x.value, len(x.operands)) == (y.operation, y.value, len(y.operands))

    def _branches(self, node: int) -> tuple[int, int, int] | None:
        """A random node as `if condition then x else y`, with a condition that is not random."""
        g, (operation, operands, *_) = self.graph, self.graph[node]
        certain = [operand for operand in operands if not g[operand].depends & CHANCE]
        random = [operand for operand in operands if g[operand].depends & CHANCE]
        if random and certain and operation == "and":
            return g.and_(*certain), g.and_(*random), FALSE
        if random and certain and operation == "or":
            return g.or_(*certain), TRUE, g.or_(*random)
        if random and operation == "select" and operands[0] in certain:
            return operands[0], operands[1], operands[2]
        return None
