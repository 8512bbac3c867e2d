"""The generative model of a POMDP over histories: a hidden state and a belief in every column.

The state follows the problem's own dynamics, so rewards are exact however rough the filter is.
The belief follows from the actions and observations alone, and is all that a policy, a value or the
set of legal actions depends on. A column whose hidden rows are blank draws them from its belief.
"""

import contextlib
import copy
import dataclasses
from functools import cached_property

import numpy as np

from ippc_ospi.belief.filters import Filter
from ippc_ospi.belief.filters.factored import FactoredFilter
from ippc_ospi.belief.filters.forward import ForwardFilter
from ippc_ospi.belief.filters.kalman import KalmanFilter
from ippc_ospi.belief.filters.particle import ParticleFilter
from ippc_ospi.belief.network import TwoSliceNetwork
from ippc_ospi.belief.particles import ParticleUpdate
from ippc_ospi.belief.summary import DEVIATION, Summary
from ippc_ospi.deadline import NEVER, Deadline, OutOfTime
from ippc_ospi.simulator import ActionSpace, Simulator, Transitions, noise
from ippc_ospi.simulator.analysis.forecast import forecast_nodes
from ippc_ospi.simulator.analysis.relevance import irrelevant_reals
from ippc_ospi.simulator.batches import columns
from ippc_ospi.simulator.compiler.graph import ACTION, ZERO, NotCompilable
from ippc_ospi.simulator.compiler.operations import CHANCE_RANGE

_FILTER_SHARE = 0.7  # of the time left for compiling
_FEWEST_WORLD_STATES = 256
_PROBES = 12
_DRAWING_SALT = 0x7FFF0000


class BeliefSimulator(Simulator):
    """Steps a hidden state and the filter that tracks it, as one state of an MDP."""

    def __init__(self, world: Simulator, deadline: Deadline = NEVER) -> None:
        self._world, self.summary, ground = world, Summary(world.problem), world.ground
        self.particle_update, self.filter = _filters(world, self.summary, deadline)
        if ground.preconditions:
            certain = [self._certainly(ground.graph.truth(node)) for node in ground.preconditions]
            ground = ground.with_preconditions(certain)
        super().__init__(ground, deadline)
        self.hidden_rows, self.visible = world.problem.states.size, self.summary.layout
        first = self.hidden_rows + self.summary.marginals.size
        self.observation_rows = slice(first, self.hidden_rows + self.visible.size)
        self.initial_state = self.filter.of_particles(world.initial_state)
        self.engine, self.reward_range = (
            f"{world.engine}, with {self.filter.name}",
            world.reward_range,
        )
        self.step_cost = world.step_cost + self.filter.cost + 2e-9 * len(self.initial_state)
        self._keeps_hidden = True

    def step(self, states: np.ndarray, actions: np.ndarray, keys: np.ndarray) -> Transitions:
        step = self.world.step(self.hidden_states(states, keys), actions, keys)
        successors = self.filter.update(states, actions, step.observations)
        uncertain = self.filter.uncertain
        successors[uncertain] = step.states[uncertain] if self._keeps_hidden else np.nan
        return dataclasses.replace(step, states=successors)

    @property
    def world(self) -> Simulator:
        return self._world

    def world_states(self, particles: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        copies = np.tile(particles, -(-_FEWEST_WORLD_STATES // particles.shape[1]))
        return self.hidden_states(copies, noise.random_keys(rng, copies.shape[1]))

    def revealed(self, states: np.ndarray) -> np.ndarray:
        hidden = states[: self.hidden_rows].T
        result = np.hstack([self.filter.of_particles(state[:, None]) for state in hidden])
        result[self.observation_rows] = states[self.observation_rows]
        return result

    def are_absorbing(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """As far as a few random actions can tell."""
        world, suspects = self.world, np.arange(states.shape[1])
        result, rewards = np.zeros(len(suspects), bool), np.full(len(suspects), np.nan)
        for _ in range(_PROBES):  # most are cleared by the first
            hidden = columns(states[: self.hidden_rows], suspects)
            moves = world.legal_actions.sample(hidden, rng)
            if not (world.ground.dynamics and 0 < len(moves.owners) == len(suspects)):
                return result
            step = world.step(hidden, moves.actions, noise.random_keys(rng, len(suspects)))
            is_same = np.isnan(rewards) | (rewards == step.rewards)
            is_same &= (step.states == hidden).all(axis=0)
            suspects, rewards = suspects[is_same], step.rewards[is_same]
        result[suspects] = True
        return result

    def perceive(self, states: np.ndarray, actions: np.ndarray, percepts: np.ndarray) -> np.ndarray:
        return self.without_hidden(self.filter.update(states, actions, percepts))

    def without_hidden(self, states: np.ndarray) -> np.ndarray:
        blank = states.copy()
        blank[self.filter.uncertain] = np.nan
        return blank

    @cached_property
    def over_histories(self) -> Simulator:
        twin = copy.copy(self)
        twin._keeps_hidden = False
        return twin

    @property
    def informative_rows(self) -> np.ndarray:
        summary = self.summary
        is_constant = (summary.values == DEVIATION) & ~np.isin(summary.rows, self.filter.uncertain)
        is_wanted = ~is_constant & ~np.isin(summary.rows, irrelevant_reals(self.world.ground))
        return np.flatnonzero(np.append(is_wanted, self.filter.needs_observation))

    def forecasts(self, steps: int) -> list[list[int]]:
        """From the state in which each fluent has its likeliest value."""
        g, summary = self.ground.graph, self.summary
        if (summary.values < 0).any():
            return []
        start, marginals = (
            [ZERO] * self.hidden_rows,
            list(zip(summary.rows, summary.values, strict=True)),
        )
        for place, (row, value) in enumerate(marginals):
            is_likely = g.apply(
                "lt", g.constant(0.5), g.input("state", self.hidden_rows + place, CHANCE_RANGE)
            )
            start[row] = g.select(is_likely, g.constant(value), start[row])
        unseen = [ZERO] * self.problem.observations.size
        return [
            [g.apply("eq", state[row], g.constant(value)) for row, value in marginals] + unseen
            for state in forecast_nodes(self.ground, steps, start)
        ]

    def violations(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        if self.ground.preconditions is not None:
            return super().violations(states, actions)
        keys = np.zeros(states.shape[1], np.uint32)  # only the referee can tell, for one state
        return self.world.violations(self.hidden_states(self.without_hidden(states), keys), actions)

    @cached_property
    def useful_actions(self) -> ActionSpace:
        return self._undominated(int(self.filter.cost / 1e-10), self.filter.possibly)

    def hidden_states(self, states: np.ndarray, keys: np.ndarray) -> np.ndarray:
        """(state rows, batch)"""
        hidden, uncertain = states[: self.hidden_rows], self.filter.uncertain
        is_blank = np.isnan(states[uncertain[:1]]).any(axis=0) | (not self._keeps_hidden)
        if len(blank := np.flatnonzero(is_blank)):
            drawn = self.filter.draw(
                columns(states, blank), noise.derive(keys[blank], _DRAWING_SALT, 1)
            )
            hidden = hidden.copy()
            hidden[uncertain[:, None], blank] = drawn
        return hidden

    def _certainly(self, condition: int) -> int:
        """Whether it holds in every state that the belief allows.

        Parts that read only the action are kept apart, so that they can still guide the choice.
        """
        g, required = self.world.ground.graph, []
        for part in g.parts(condition, "and", ACTION):
            options = g.parts(part, "or", ACTION)
            sure = [option for option in options if self.filter.possibly(option) == option]
            doubtful = g.or_(*(option for option in options if option not in sure))
            required.append(g.or_(*sure, g.not_(self.filter.possibly(g.not_(doubtful)))))
        return g.and_(*required)


def _filters(
    world: Simulator, summary: Summary, deadline: Deadline
) -> tuple[ParticleUpdate, Filter]:
    """The best that can be compiled in the time."""
    update, graph = ParticleUpdate(world, None), world.ground.graph
    with (
        contextlib.suppress(NotCompilable, OutOfTime, RecursionError),
        graph.until(deadline.within(_FILTER_SHARE * deadline.seconds_left, grace=0)),
    ):
        if world.ground.dynamics:
            with contextlib.suppress(NotCompilable):
                return update, ForwardFilter(world, summary)
            network = TwoSliceNetwork(world.ground)
            with contextlib.suppress(NotCompilable):
                return update, KalmanFilter(network, summary)
            update = ParticleUpdate(world, network)
            return update, FactoredFilter(network, summary)
    return update, ParticleFilter(update, summary)
