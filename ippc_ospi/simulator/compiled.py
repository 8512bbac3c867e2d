"""The compiled model: the ground graph as one program for the native kernel."""

import contextlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ippc_ospi.deadline import NEVER, Deadline, OutOfTime
from ippc_ospi.problem import Problem, Source, read_problem
from ippc_ospi.problem.semantics import SemanticsSetting
from ippc_ospi.simulator.actions.space import ActionSpace
from ippc_ospi.simulator.analysis.relevance import pruned
from ippc_ospi.simulator.batches import columns
from ippc_ospi.simulator.compiler.graph import CHANCE, NotCompilable
from ippc_ospi.simulator.generative import Simulator, Transitions
from ippc_ospi.simulator.goals.additive_heuristic import AdditiveHeuristic
from ippc_ospi.simulator.gradients.step import StepGradients, relaxation_widths
from ippc_ospi.simulator.ground_model import NO_TIME, GroundModel
from ippc_ospi.simulator.noise import random_keys
from ippc_ospi.simulator.reference import ReferenceSimulator


def build_simulator(problem: Problem, prune: bool = False, deadline: Deadline = NEVER) -> Simulator:
    """Compiled if it can be. With `prune`, real fluents that cannot matter are not simulated."""
    ground = GroundModel(problem, deadline=deadline)
    if ground.dynamics:
        try:
            with ground.graph.until(deadline):
                return CompiledSimulator(pruned(ground) if prune else ground, deadline)
        except OutOfTime:
            ground.dynamics, ground.obstacle = None, NO_TIME
    return ReferenceSimulator(ground, deadline)


@dataclass(frozen=True)
class SimulatorRecipe:
    """Small and picklable, so that a worker process can build a simulator of its own."""

    sources: tuple[Source, ...]
    instance: str
    prune: bool = False
    semantics: SemanticsSetting = "auto"

    def build(self) -> Simulator:
        return build_simulator(
            read_problem(self.sources, self.instance, self.semantics), self.prune
        )


class CompiledSimulator(Simulator):
    """Steps whole batches in native code."""

    def __init__(self, ground: GroundModel, deadline: Deadline = NEVER) -> None:
        super().__init__(ground, deadline)
        assert ground.dynamics
        dynamics = ground.dynamics
        as_bytes = dynamics.successor if self.dtype == np.uint8 else []
        as_reals = [] if self.dtype == np.uint8 else dynamics.successor
        as_reals = [*as_reals, *dynamics.observation, dynamics.reward]
        self._step = self._program([*as_bytes, dynamics.terminal], as_reals)
        self.engine = f"compiled to {len(self._step.code):,} instructions"
        self.step_cost += 5e-11 * len(self._step.code)
        self.reward_range = ground.graph[dynamics.reward].range[:2]
        self.is_deterministic = not any(ground.graph[n].depends & CHANCE for n in dynamics.nodes)

    def step(self, states: np.ndarray, actions: np.ndarray, keys: np.ndarray) -> Transitions:
        as_bytes, as_reals = self._step(states, actions, keys)
        first = len(as_reals) - 1 - self.problem.observations.size
        successors = as_bytes[:-1] if self.dtype == np.uint8 else as_reals[:first]
        return Transitions(successors, as_reals[-1], as_bytes[-1].view(bool), as_reals[first:-1])

    @cached_property
    def gradients(self) -> StepGradients | None:
        with contextlib.suppress(NotCompilable):
            return StepGradients(self.ground)
        return None

    @cached_property
    def goals(self) -> AdditiveHeuristic | None:
        with contextlib.suppress(NotCompilable, RecursionError):
            return AdditiveHeuristic(self.ground)
        return None

    def relaxed_gradients(
        self, states: np.ndarray, rng: np.random.Generator
    ) -> StepGradients | None:
        moves = self.legal_actions.sample(states, rng)
        steps = columns(states, moves.owners), moves.actions, random_keys(rng, len(moves.owners))
        with contextlib.suppress(NotCompilable):
            widths = relaxation_widths(self.ground, *steps)
            return StepGradients(self.ground, widths) if widths else None
        return None

    @cached_property
    def useful_actions(self) -> ActionSpace:
        return self._undominated(len(self._step.code), possibly=lambda condition: condition)
