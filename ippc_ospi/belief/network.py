"""A POMDP's two-slice Bayesian network, as a filter needs it: with the observation given.

Whatever is observed without noise is replaced by its observed value wherever it is used. A fluent
that then reads nothing uncertain is *known*, and the draws that led only to an observation can be
integrated out of its likelihood.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from ippc_ospi.belief.censoring import logarithm_of
from ippc_ospi.belief.likelihood import Fit, fit_of
from ippc_ospi.problem import Layout
from ippc_ospi.simulator.analysis.support import Supports, draws_in, group_numbers, overlap
from ippc_ospi.simulator.compiler.graph import CHANCE, FALSE, STATE
from ippc_ospi.simulator.compiler.grounding import range_of_fluent
from ippc_ospi.simulator.compiler.operations import Range
from ippc_ospi.simulator.compiler.program import Program
from ippc_ospi.simulator.ground_model import GroundModel


@dataclass(frozen=True)
class Evidence:
    """One observation, or the fact that the round has not ended."""

    row: int | None  # of the observation
    sample: int  # the node that draws it
    fit: Fit | None  # of the observed value, if it has a closed form
    is_noisy: bool  # whether it has draws of its own


class TwoSliceNetwork:
    """Which uncertain fluents and draws each successor and observation depends on."""

    def __init__(self, ground: GroundModel) -> None:
        assert ground.dynamics
        self.ground, self.graph, dynamics = ground, ground.graph, ground.dynamics
        g, problem = self.graph, ground.problem
        self.inputs = self._inputs("state", problem.states, 0)
        # A program takes the observation as further rows of the action.
        self.observed = self._inputs("action", problem.observations, problem.actions.size)
        given, samples = self._with_observations_given()
        self.successor = [given.get(node, node) for node in dynamics.successor]
        goes_on = g.not_(given.get(dynamics.terminal, dynamics.terminal))

        readers = Counter(d for sample in set(samples) for d in draws_in(g, [sample]))
        readers.update(draws_in(g, [*self.successor, goes_on]))
        has_gone_on = Evidence(None, goes_on, Fit(logarithm_of(g, goes_on), mass=goes_on), False)
        self.evidence = [has_gone_on] * (dynamics.terminal != FALSE)
        for sample, row in {sample: row for row, sample in enumerate(samples)}.items():
            noise = [draw for draw in draws_in(g, [sample]) if readers[draw] == 1]
            found = fit_of(g, sample, self.observed[row], noise, ground.distributions.normals)
            self.evidence.append(Evidence(row, sample, found, bool(noise)))

        self.uncertain = self._uncertain_rows()
        draws = draws_in(g, [*self.successor, *(e.sample for e in self.evidence)])
        self.supports = Supports(g, draws)  # each uncertain row of the current state is a bit
        for row in self.uncertain:
            self.supports.add_inputs([self.inputs[row]])

    def causes(self, row: int) -> int:
        """The support of a fluent's next value."""
        return self.supports[self.successor[row]]

    @cached_property
    def readers(self) -> dict[int, list[int]]:
        """For each uncertain row, the evidence that reads its next value."""
        cones = [set(self.supports.cone(evidence.sample)) for evidence in self.evidence]
        return {
            row: [j for j, cone in enumerate(cones) if self.successor[row] in cone]
            for row in self.uncertain
        }

    def evidence_near(self, rows: Sequence[int]) -> list[int]:
        """All that shares a cause with these fluents: their readers, and then the closest first."""
        causes = reduce(int.__or__, map(self.causes, rows))
        readers = {j for row in rows for j in self.readers[row]}
        shares = [overlap(self.supports[evidence.sample], causes) for evidence in self.evidence]
        near = [j for j, share in enumerate(shares) if share]
        return sorted(near, key=lambda j: (j not in readers, -shares[j]))

    @cached_property
    def components(self) -> tuple[np.ndarray, np.ndarray]:
        """Numbers for the parts that stay independent, by uncertain row and by evidence."""
        rows = [self.causes(row) | self.supports[self.inputs[row]] for row in self.uncertain]
        numbers = group_numbers(rows + [self.supports[e.sample] for e in self.evidence])
        return numbers[: len(rows)], numbers[len(rows) :]

    def program(self, outputs: list[int], given: Sequence[int] = ()) -> Program:
        """It takes states, and actions with the observations stacked under them. Under those come
        the values of any nodes that are `given`."""
        g, coding, first = self.graph, self.ground.coding, self.ground.problem.actions.size
        more = range(len(self.observed) + len(given))
        rows = {first + j: len(coding.layout_rows) + j for j in more}
        places = enumerate(given, first + len(self.observed))
        inputs = {node: g.input("action", row, g[node].range) for row, node in places}
        above = [node for node in g.cone(outputs, CHANCE) if node not in inputs] if given else []
        replaced = g.substituted(inputs, above)
        outputs = [replaced.get(node, node) for node in outputs]
        return Program(self.graph, np.float64, [], outputs, coding.batch_row | rows)

    def _inputs(self, source: str, layout: Layout, first: int) -> list[int]:
        ranges = (range_of_fluent(layout.fluent_at(row)) for row in range(layout.size))
        return [self.graph.input(source, first + row, values) for row, values in enumerate(ranges)]

    def _with_observations_given(self) -> tuple[dict[int, int], list[int]]:
        """What each node becomes, and each observation's own expression given the others."""
        g, dynamics = self.graph, self.ground.dynamics
        assert dynamics
        rows = {node: row for row, node in enumerate(dynamics.observation)}
        given, own = dict[int, int](), dict[int, int]()
        for node in g.cone([*dynamics.successor, *rows, dynamics.terminal], STATE | CHANCE):
            g.deadline.enforce()
            operands = tuple(given.get(operand, operand) for operand in g[node].operands)
            given[node] = own[node] = (
                node if operands == g[node].operands else g.rebuilt(node, operands)
            )
            if node in rows:
                given[node] = self._within(self.observed[rows[node]], g[node].range)
        return given, [own.get(node, node) for node in dynamics.observation]

    def _within(self, node: int, values: Range) -> int:
        """Its users were simplified for that range, whatever a server may send."""
        g = self.graph
        if values.integral and not g[node].range.integral:
            node = g.apply("round", node)
        if values.low > g[node].range.low:
            node = g.apply("max", node, g.constant(values.low))
        if values.high < g[node].range.high:
            node = g.apply("min", node, g.constant(values.high))
        return node

    def _uncertain_rows(self) -> list[int]:
        """Those that a draw can reach, in any number of steps."""
        g, users = self.graph, dict[int, list[int]]()
        for node in g.cone(self.successor, STATE):
            for operand in g[node].operands:
                users.setdefault(operand, []).append(node)
        for row, node in enumerate(self.successor):
            users.setdefault(node, []).append(self.inputs[row])
        reached, pending = set[int](), [n for n in self.successor if g[n].depends & CHANCE]
        while pending:
            if (node := pending.pop()) not in reached:
                reached.add(node)
                pending += users.get(node, ())
        return [row for row, node in enumerate(self.successor) if node in reached]
