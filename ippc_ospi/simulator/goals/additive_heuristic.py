"""The additive heuristic (Bonet and Geffner 2001), and the helpful actions of its relaxed plan.

The goal that is pursued is the one that gains most for its distance. A relaxed plan does not say
which of two subgoals comes first, so the one higher in the causal graph does: fetching a key moves
the robot, but moving it loses no key. Within a level, a fact that can never be lost comes first.
"""

import heapq
import itertools
from typing import NamedTuple

import numpy as np

from ippc_ospi.kernels import kernel
from ippc_ospi.simulator.batches import columns, hashes
from ippc_ospi.simulator.compiler.program import Program
from ippc_ospi.simulator.goals.relaxation import Kind, Relaxation
from ippc_ospi.simulator.ground_model import GroundModel

FIRST, LATER = 2, 1  # the marks of a helpful atom: for the next subgoal, or for another
_GATE, _FACT, _COMPARISON, _ATOM, _COIN = map(int, Kind)
_SECONDS_AN_EDGE = 6e-9
_FAR = 4  # steps
_FIGURES, _REMEMBERED = 4, 4096


def cautions(horizon: int) -> tuple[float, float]:
    """The steps that a nat of surprisal costs if a failure can be made good, and if it is fatal."""
    return 2.0, 0.6 * horizon


class Guidance(NamedTuple):
    """For a batch of states."""

    distances: np.ndarray  # (batch,) to the goal that is pursued; 0 if there is none
    gains: np.ndarray  # (batch,) of that goal
    prospects: np.ndarray  # (batch,) the gains of all goals that hold or can be reached
    farthest: np.ndarray  # (batch,) the distance of any that actions can reach
    atoms: np.ndarray  # (atoms, batch) their marks
    comparisons: np.ndarray  # (comparisons, batch) those to be met together, if that comes next


class _Arrays(NamedTuple):
    kinds: np.ndarray
    needs: np.ndarray
    levels: np.ndarray
    are_controlled: np.ndarray
    slots: np.ndarray  # of an atom or a comparison, among the marks
    child_starts: np.ndarray
    children: np.ndarray
    parent_starts: np.ndarray
    parents: np.ndarray
    priced: np.ndarray  # vertices
    gains: np.ndarray  # of the first vertices


class AdditiveHeuristic:
    """Estimates the distance of each state from its goals."""

    def __init__(self, model: GroundModel) -> None:
        relaxation, g, dtype = Relaxation(model), model.graph, model.coding.dtype
        vertices, self.atom_count = relaxation.vertices, len(model.coding.atoms)
        kinds, needs, levels, are_controlled, slots = np.array(
            [(v.kind, v.need, v.level, v.is_controlled, v.subject) for v in vertices], np.int32
        ).reshape(-1, 5).T.copy()  # fmt: skip
        self.margin_nodes: list[int] = slots[kinds == _COMPARISON].tolist()
        slots[kinds == _COMPARISON] = self.atom_count + np.arange(len(self.margin_nodes))
        prices = {place: v.price for place, v in enumerate(vertices) if v.price is not None}
        counts = [len(v.children) for v in vertices]
        children = np.fromiter(itertools.chain(*(v.children for v in vertices)), np.int32)
        order, every = np.argsort(children, kind="stable"), np.arange(len(vertices) + 1)
        parents = every[:-1].repeat(np.array(counts, int))
        self._arrays = _Arrays(
            kinds, needs, levels, are_controlled, slots, np.cumsum([0, *counts]), children,
            np.searchsorted(children[order], every), parents[order],
            np.array(list(prices), np.int64), np.array(relaxation.gains, float),
        )  # fmt: skip
        self._prices = Program(g, dtype, (), list(prices.values()))
        self._margins = Program(g, dtype, (), self.margin_nodes)
        self._are_facts = kinds[self._arrays.priced] == _FACT
        self.fact_count = int(self._are_facts.sum())
        self.cost = _SECONDS_AN_EDGE * (len(children) + len(vertices))  # for a state

    def solve(
        self, states: np.ndarray, caution: float, tolls: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        """(batch, figures) and (batch, marks), in the order of `Guidance`."""
        prices, arrays = np.ascontiguousarray(self._prices(states)[1].T), self._arrays
        steps = np.zeros(len(arrays.kinds))
        steps[arrays.priced[self._are_facts]] = 1 + tolls
        figures = np.zeros((len(prices), _FIGURES))
        marks = np.zeros((len(prices), self.atom_count + len(self.margin_nodes)), np.uint8)
        _guide(arrays, prices, float(caution), steps, figures, marks)
        return figures, marks

    def has_far_goal(self, states: np.ndarray) -> bool:
        return bool(Guide(self, caution=0)(states).farthest.max() >= _FAR)

    def facts(self, states: np.ndarray) -> np.ndarray:
        """(facts, batch) which hold."""
        return self._prices(states)[1][self._are_facts] == 0

    def margins(self, states: np.ndarray) -> np.ndarray:
        """(comparisons, batch) positive where one fails."""
        return self._margins(states)[1]


class Guide:
    """The heuristic at some costs, with a memory of the latest states."""

    def __init__(
        self, heuristic: AdditiveHeuristic, caution: float, tolls: np.ndarray | float = 0.0
    ) -> None:
        """A coin costs `caution` times its surprisal. A fact costs one step, and its toll."""
        self._heuristic, self._costs = heuristic, (caution, tolls)
        self._known: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def __call__(self, states: np.ndarray) -> Guidance:
        keys, firsts, numbers = np.unique(hashes(states), return_index=True, return_inverse=True)
        known = self._known = {} if len(self._known) > _REMEMBERED else self._known
        is_new = np.array([key not in known for key in keys.tolist()], bool)
        solved: tuple[np.ndarray, ...]
        solved = self._heuristic.solve(columns(states, firsts[is_new]), *self._costs)
        known.update(zip(keys[is_new].tolist(), zip(*solved, strict=True), strict=True))
        if not is_new.all():
            solved = tuple(map(np.array, zip(*map(known.get, keys.tolist()), strict=True)))
        figures, marks = (part[numbers].T for part in solved)
        atoms, comparisons = np.split(marks, [self._heuristic.atom_count])
        return Guidance._make((*figures, atoms, comparisons > 0))


@kernel()
def _guide(
    graph: _Arrays, prices: np.ndarray, caution: float, steps: np.ndarray, figures: np.ndarray,
    marks: np.ndarray,
) -> None:  # fmt: skip
    size = len(graph.kinds)
    costs, ranks, acts = np.empty(size), np.empty(size, np.int32), np.empty(size, np.int32)
    for state in range(len(prices)):
        _settle(graph, prices[state], caution, steps, costs, ranks, acts)
        own, pursued = figures[state], -1
        for goal, gain in enumerate(graph.gains):
            cost = costs[goal]
            if cost < np.inf:
                own[2] += gain
                if acts[goal]:
                    own[3] = max(own[3], cost)
                    if gain * (1 + own[0]) > own[1] * (1 + cost):
                        own[0], own[1], pursued = cost, gain, goal
        if pursued >= 0:
            _mark(graph, pursued, costs, ranks, acts, marks[state])


@kernel()
def _settle(
    graph: _Arrays, prices: np.ndarray, caution: float, steps: np.ndarray, costs: np.ndarray,
    ranks: np.ndarray, acts: np.ndarray,
) -> None:  # fmt: skip
    """Knuth's generalisation of Dijkstra's algorithm. Gives each vertex its cost, its rank in the
    order of settling, and whether reaching it takes any action."""
    size, settled, depth = len(costs), 0, 0
    needs, sums = graph.needs.copy(), steps.copy()
    heap, stack = [(0.0, 0)][:0], np.empty(size, np.int32)
    costs[:], ranks[:], acts[:] = np.inf, size, 0
    for place, vertex in enumerate(graph.priced):
        if prices[place] < np.inf:
            needs[vertex] = 0
            costs[vertex] = prices[place] * (caution if graph.kinds[vertex] == _COIN else 1)
            if costs[vertex] == 0:
                stack[depth], depth = vertex, depth + 1
            else:
                acts[vertex] = graph.are_controlled[vertex]
                heapq.heappush(heap, (costs[vertex], vertex))
    while depth or heap:
        if depth:  # these cost no more than the last one, and so need no heap
            vertex, depth = stack[depth - 1], depth - 1
        else:
            vertex = heapq.heappop(heap)[1]
        ranks[vertex], settled, cost = settled, settled + 1, costs[vertex]
        for edge in range(graph.parent_starts[vertex], graph.parent_starts[vertex + 1]):
            parent = graph.parents[edge]
            if needs[parent]:
                needs[parent] -= 1
                sums[parent] += cost
                acts[parent] |= acts[vertex]
                if not needs[parent]:
                    costs[parent] = sums[parent]
                    if sums[parent] == cost:
                        stack[depth], depth = parent, depth + 1
                    else:
                        heapq.heappush(heap, (costs[parent], parent))


@kernel()
def _mark(
    graph: _Arrays, goal: int, costs: np.ndarray, ranks: np.ndarray, acts: np.ndarray,
    marks: np.ndarray,
) -> None:  # fmt: skip
    """Go back through the relaxed plan, first along the subgoals that come first."""
    subgoals, leaves = np.empty(2 * len(costs) + 1, np.int32), np.empty(len(costs), np.int32)
    is_seen, visits = np.zeros(len(costs), np.bool_), np.full(len(costs), -1, np.int32)
    subgoal, waiting, mark = goal, 0, FIRST
    while subgoal >= 0:
        is_seen[subgoal], first, is_open = True, -1, False
        count = _supporting_leaves(graph, subgoal, ranks, visits, leaves)
        for leaf in leaves[:count]:
            if graph.kinds[leaf] in (_FACT, _COMPARISON) and costs[leaf] > 0:
                is_open = True
                if acts[leaf] and (
                    first < 0
                    or (-graph.levels[leaf], costs[leaf]) < (-graph.levels[first], costs[first])
                ):
                    first = leaf
                if acts[leaf] and graph.kinds[leaf] == _FACT and not is_seen[leaf]:
                    is_seen[leaf], subgoals[waiting], waiting = True, leaf, waiting + 1
        is_numeric = first >= 0 and graph.kinds[first] == _COMPARISON
        for leaf in leaves[:count]:
            is_ready = graph.kinds[leaf] == _ATOM and not is_open
            if is_ready or (graph.kinds[leaf] == _COMPARISON and is_numeric and mark == FIRST):
                marks[graph.slots[leaf]] = max(marks[graph.slots[leaf]], mark)
        if mark == FIRST and first >= 0 and not is_numeric:
            subgoal = first
        else:
            subgoal, waiting, mark = subgoals[waiting - 1] if waiting else -1, waiting - 1, LATER


@kernel()
def _supporting_leaves(
    graph: _Arrays, root: int, ranks: np.ndarray, visits: np.ndarray, leaves: np.ndarray
) -> int:
    """What the root was reached from, looking through gates. Returns how many there are."""
    count, place, leaves[0] = 1, 0, root
    while place < count:
        vertex = leaves[place]
        is_inner = graph.kinds[vertex] == _GATE or (vertex == root and graph.kinds[root] == _FACT)
        if not is_inner:
            place += 1
            continue
        leaves[place], count = leaves[count - 1], count - 1
        children = graph.children[graph.child_starts[vertex] : graph.child_starts[vertex + 1]]
        last = -1  # the rank of the child that completed it
        for _ in range(graph.needs[vertex] if graph.needs[vertex] < len(children) else 0):
            following = len(ranks)
            for child in children:
                following = min(following, ranks[child]) if ranks[child] > last else following
            last = following
        for child in children:
            if (last < 0 or ranks[child] <= last) and visits[child] != root:
                visits[child], leaves[count], count = root, child, count + 1
    return count
