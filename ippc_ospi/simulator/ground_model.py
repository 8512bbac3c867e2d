"""A problem as ground expressions, with the actions that cannot matter taken out."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ippc_ospi.deadline import NEVER, Deadline, OutOfTime
from ippc_ospi.problem import Problem
from ippc_ospi.simulator.actions.coding import ActionCoding
from ippc_ospi.simulator.actions.constraints import Constraints, Variable
from ippc_ospi.simulator.compiler.distributions import Distributions
from ippc_ospi.simulator.compiler.graph import ACTION, CHANCE, STATE, TRUE, Graph, NotCompilable
from ippc_ospi.simulator.compiler.grounding import Grounder

NO_TIME = "the clock is too short to compile it"
_GROUNDING_SHARE = 0.6
_NODES_A_FLUENT, _SECONDS_A_CPF = 5, 1.5e-4  # in a typical domain
_MAX_INTEGER_ATOMS = 32  # an integer action with more values is treated like a real


@dataclass(frozen=True)
class Dynamics:
    """The nodes that one step computes."""

    reward: int
    successor: list[int]  # a node for each row of the next state
    observation: list[int]  # likewise; none if the state is observed
    terminal: int  # whether the next state ends the round
    termination: int  # the same, leaving out broken invariants

    @property
    def nodes(self) -> list[int]:
        return [self.reward, *self.successor, *self.observation, self.terminal]

    @classmethod
    def of(cls, grounder: Grounder) -> "Dynamics":
        g, problem = grounder.graph, grounder.problem
        # What is all but sure to fail is not begun, since failing takes as long as succeeding.
        g.reserve(_NODES_A_FLUENT * (problem.states.size + problem.actions.size))
        if _SECONDS_A_CPF * problem.states.size > g.deadline.seconds_left:
            raise NotCompilable(NO_TIME)
        successor = grounder.rows(problem.states, "'")
        ends = wanted = g.or_(*map(grounder.formula, problem.model.terminations))
        if problem.semantics == "pyrddlgym":  # whose rounds also end on a broken invariant
            ends = g.or_(ends, g.not_(g.and_(*map(grounder.formula, problem.model.invariants))))
        advanced = dict(zip(grounder.rows(problem.states), successor, strict=True))
        advanced = g.substituted(advanced, g.cone([ends, wanted]))
        reward = grounder.formula(problem.model.reward, is_exact=False)
        ends, wanted = advanced.get(ends, ends), advanced.get(wanted, wanted)
        if ends != wanted:  # most invariants only repeat the limits to which a CPF clips
            parts = g.parts(ends, "or", STATE | ACTION | CHANCE)
            ends = g.or_(*(part for part in parts if not _is_refuted(g, part)))
        return cls(reward, successor, grounder.rows(problem.observations), ends, wanted)


def _is_refuted(g: Graph, condition: int) -> bool:
    """Whether it is a comparison that the ranges of its sides rule out."""
    is_negated = g[condition].value == (1, 0)
    test = g[g[condition].operands[0] if is_negated else condition]
    if test.operation not in ("le", "lt"):
        return False
    lesser, greater = (g[side].range for side in test.operands[:: -1 if is_negated else 1])
    is_strict = (test.operation == "lt") != is_negated
    return lesser.low >= greater.high if is_strict else lesser.low > greater.high


class GroundModel:
    """`dynamics` and `preconditions` are None where only pyRDDLGym can evaluate them."""

    def __init__(
        self,
        problem: Problem,
        distributions: Callable[[Graph], Distributions] = Distributions,
        deadline: Deadline = NEVER,
    ) -> None:
        self.problem = problem
        self.dynamics: Dynamics | None = None
        self.preconditions: list[int] | None = None
        self.obstacle: str | None = None  # why not
        self._limits: list[tuple[dict[Variable, float], int]] = []
        for with_dynamics in (True, False):
            self.graph = Graph()
            self.distributions = distributions(self.graph)
            grounder = Grounder(problem, self.graph, self.distributions)
            # The dynamics must leave time to lower them, or else to ground the preconditions alone.
            seconds = deadline.seconds_left * (_GROUNDING_SHARE if with_dynamics else 1)
            try:
                with self.graph.until(deadline.within(seconds, grace=0)):
                    dynamics = Dynamics.of(grounder) if with_dynamics else None
                    self.preconditions = [grounder.formula(p) for p in problem.model.preconditions]
                    self.constraints = self._analyse(self.preconditions)
                self.dynamics = dynamics
                break
            except (NotCompilable, OutOfTime) as error:
                self.obstacle, self.preconditions = self.obstacle or str(error) or NO_TIME, None
        else:
            self.graph = Graph()
            self.constraints = self._analyse([])
        self.coding = self._code_actions()

    @property
    def preconditions_round(self) -> bool:
        """Whether their answer may hang on the order in which fractions are added."""
        nodes = [self.graph[node] for node in self.graph.cone(self.preconditions or ())]
        return any(node.operation == "add" and not node.range.integral for node in nodes)

    def with_preconditions(self, preconditions: list[int]) -> "GroundModel":
        """The same actions under stricter preconditions."""
        result = copy.copy(self)
        result.preconditions = preconditions
        result.constraints = Constraints(self.graph, self.problem.actions, self.constraints.values)
        for precondition in preconditions:
            result.constraints.require(self.graph.truth(precondition))
        result.constraints.sums += self._limits
        return result

    def _analyse(self, preconditions: Sequence[int]) -> Constraints:
        layout, g = self.problem.actions, self.graph
        domains = {row: range(n) for row, n in enumerate(layout.value_counts.tolist()) if n}

        def read() -> Constraints:
            defaults = layout.defaults.tolist()
            values = {r: [v for v in domain if v != defaults[r]] for r, domain in domains.items()}
            constraints = Constraints(g, layout, values)
            for precondition in preconditions:
                constraints.require(g.truth(precondition))
            return constraints

        constraints, discrete = read(), len(domains)
        for row in constraints.lower.keys() & constraints.upper.keys():
            low, high = g[constraints.lower[row]].range.low, g[constraints.upper[row]].range.high
            if layout.fluent_at(row).kind == "int" and high - low <= _MAX_INTEGER_ATOMS:
                domains[row] = range(math.ceil(low), math.floor(high) + 1)
        return constraints if len(domains) == discrete else read()

    def _code_actions(self) -> ActionCoding:
        layout, g, constraints = self.problem.actions, self.graph, self.constraints
        possible = {row: constraints.possible(row) for row in constraints.values}
        forbidden = {row for row, values in possible.items() if not values}
        rows = [row for row in range(layout.size) if row not in forbidden]
        roots = [*(self.preconditions or ()), *(self.dynamics.nodes if self.dynamics else ())]
        cone = g.cone(roots, ACTION)
        inputs = {g[node].value: node for node in cone if g[node].operation == "action"}
        if fixed := {inputs[r]: g.constant(layout.defaults[r]) for r in forbidden & inputs.keys()}:
            self.replace(g.substituted(fixed, cone))
        if self.dynamics:
            rows = [row for row in rows if row in inputs]

        atoms = [(row, value) for row in rows for value in possible.get(row, ())]
        # Limits that no precondition states. The first is one value at a time.
        several = [row for row in rows if len(possible.get(row, ())) > 1]
        self._limits = [({(row, v): 1.0 for v in possible[row]}, TRUE) for row in several]
        if atoms and self.problem.max_concurrent_actions < len(rows):
            each: dict[Variable, float] = dict.fromkeys(atoms, 1)
            self._limits.append((each, g.constant(self.problem.max_concurrent_actions)))
        constraints.sums += self._limits
        counts = np.concatenate([self.problem.states.value_counts, layout.value_counts])
        are_bytes = np.all((counts > 0) & (counts <= 256))
        dtype = np.uint8 if are_bytes and not self.problem.is_partially_observed else np.float64
        numerics = [row for row in rows if row not in possible]
        none = {g.constant(-math.inf), g.constant(math.inf)}
        unbounded = {r for r in numerics if none & {constraints.lower[r], constraints.upper[r]}}
        return ActionCoding(layout, atoms, numerics, forbidden, dtype, unbounded)

    def replace(self, nodes: dict[int, int]) -> None:
        self.preconditions = self.preconditions and [nodes.get(n, n) for n in self.preconditions]
        if self.dynamics:
            reward, *rows, terminal = [nodes.get(n, n) for n in self.dynamics.nodes]
            size = len(self.dynamics.successor)
            termination = nodes.get(self.dynamics.termination, self.dynamics.termination)
            self.dynamics = Dynamics(reward, rows[:size], rows[size:], terminal, termination)
