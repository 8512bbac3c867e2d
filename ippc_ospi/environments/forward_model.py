"""The public forward model: legal actions and sampled steps, from any batch of states."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from ippc_ospi.errors import InputError
from ippc_ospi.problem import Problem, load_problem
from ippc_ospi.simulator import Transitions, build_simulator
from ippc_ospi.simulator.noise import random_keys
from ippc_ospi.simulator.spaces import FlatActions, FlatObservations, nearest_legal

Illegal = Literal["replace", "raise"]
Seed = int | np.random.Generator | None


class Steps(NamedTuple):
    """One row for each state that was stepped from."""

    states: np.ndarray  # (batch, state fluents)
    observations: np.ndarray  # (batch, observation columns)
    rewards: np.ndarray
    terminated: np.ndarray
    illegal: np.ndarray  # whether the action was replaced


class ForwardModel:
    """Legal actions and sampled steps, from any batch of states.

    A state is a row of numbers, named by `state_names`. An enum's value is its index there.

    - `problem`: a `Problem`, or what `load_problem` takes.
    - `illegal`: "replace" takes the nearest legal action, and "raise" raises `InputError`.
    """

    def __init__(self, problem: Any, *more: Any, illegal: Illegal = "replace") -> None:
        if illegal not in ("replace", "raise"):
            raise InputError(f'`illegal` must be "replace" or "raise", not {illegal!r}')
        self.problem = problem if isinstance(problem, Problem) else load_problem(problem, *more)
        self._simulator, self._illegal = build_simulator(self.problem), illegal
        self._observations = FlatObservations(self.problem, with_time=False)
        self._actions, self._rng = FlatActions.of(self._simulator), np.random.default_rng()
        self.observation_space, self.action_space = self._observations.space, self._actions.space
        self.observation_names, self.action_names = self._observations.names, self._actions.names
        self.state_names = tuple(self.problem.states.keys)

    def __getstate__(self) -> dict[str, Any]:
        """A copy compiles the problem again."""
        return {k: v for k, v in vars(self).items() if k not in ("_simulator", "_actions")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._simulator = build_simulator(self.problem)
        self._actions = FlatActions.of(self._simulator)

    def initial_states(self, count: int = 1) -> np.ndarray:
        """So many copies of the initial state."""
        return np.tile(self.problem.initial_state.astype(float), (count, 1))

    def states_from(self, dictionaries: Iterable[Mapping[str, Any]]) -> np.ndarray:
        """From pyRDDLGym's names and values. A fluent that is left out takes its default."""
        rows = [self.problem.states.from_dict(values) for values in dictionaries]
        return np.array(rows, float).reshape(len(rows), len(self.state_names))

    def describe(self, action: Any) -> dict[str, Any]:
        """The fluents that one action sets, with pyRDDLGym's names."""
        layout, column = self.problem.actions, self._actions.decode([action], 1)[:, 0]
        vector = self._simulator.coding.to_vector(column)
        return layout.to_dict(vector, layout.changed_rows(vector))

    def observe(self, states: Any) -> np.ndarray:
        """What an environment would show in each state, unless the state is hidden."""
        if self.problem.is_partially_observed:
            raise InputError("the state is hidden, so an observation comes only from `step`")
        return self._observations(self._batch(states), np.empty(0))

    def action_masks(self, states: Any) -> np.ndarray:
        """Which discrete actions are legal in each state, in the environments' layout."""
        if (masks := self._actions.masks(self._batch(states))) is None:
            raise InputError(
                "actions with numbers have no mask; use `is_legal` or `sample_actions`"
            )
        return masks

    def is_legal(self, states: Any, actions: Any) -> np.ndarray:
        """Whether each action is legal in the state of its row."""
        batch = self._batch(states)
        return self._simulator.violations(batch, self._actions.decode(actions, batch.shape[1])) == 0

    def sample_actions(self, states: Any, seed: Seed = None) -> np.ndarray:
        """A random legal action for each state."""
        batch = self._batch(states)
        found = self._simulator.legal_actions.sample(batch, self._generator(seed))
        if len(stuck := np.setdiff1d(np.arange(batch.shape[1]), found.owners)):
            raise InputError(f"no legal action was found for the state in row {stuck[0]}")
        return self._actions.encode(found.actions)

    def step(self, states: Any, actions: Any, seed: Seed = None) -> Steps:
        """Sample one step for each row. With one seed, a row meets the same noise whatever its
        action. The result has `states`, `observations`, `rewards`, `terminated` and `illegal`."""
        step, illegal = self._advance(self._batch(states), actions, self._generator(seed))
        seen = step.observations if self.problem.is_partially_observed else step.states
        observations = self._observations(seen, np.empty(0))
        return Steps(
            step.states.T.astype(float), observations, step.rewards, step.terminal, illegal
        )

    def _advance(
        self, states: np.ndarray, actions: Any, rng: np.random.Generator,
        ignored: np.ndarray | None = None,
    ) -> tuple[Transitions, np.ndarray]:  # fmt: skip
        """From an inner batch. With no legal action a round ends, as it does for the referees."""
        simulator, count = self._simulator, states.shape[1]
        chosen = self._actions.decode(actions, count)
        if self._actions.are_legal(states, actions, chosen):
            return simulator.step(states, chosen, random_keys(rng, count)), np.zeros(count, bool)
        legal, is_illegal, is_stuck = nearest_legal(simulator, states, chosen)
        is_illegal = is_illegal if ignored is None else is_illegal & ~ignored
        if self._illegal == "raise" and is_illegal.any():
            row = is_illegal.argmax()
            action = simulator.coding.describe(chosen[:, row])
            raise InputError(f"`{action}` is illegal in row {row}")
        step = simulator.step(states, legal, random_keys(rng, count))
        if is_stuck.any():
            step.states[:, is_stuck] = states[:, is_stuck]
            step.rewards[is_stuck], step.terminal[is_stuck] = 0, True
        return step, is_illegal

    def _generator(self, seed: Seed) -> np.random.Generator:
        return self._rng if seed is None else np.random.default_rng(seed)

    def _batch(self, states: Any) -> np.ndarray:
        layout = self.problem.states
        try:
            rows = np.asarray(states, float)
        except (TypeError, ValueError):
            raise InputError("states must be an array of numbers; see `states_from`") from None
        if rows.ndim != 2 or rows.shape[1] != layout.size:
            raise InputError(f"states must have the shape (n, {layout.size}), not {rows.shape}")
        is_whole = layout.per_row([fluent.kind != "real" for fluent in layout.fluents]) > 0
        is_wrong = (layout.value_counts > 0) & ~((rows >= 0) & (rows < layout.value_counts))
        if (is_wrong := is_wrong | (is_whole & (rows != np.floor(rows)))).any():
            row, column = np.argwhere(is_wrong)[0]
            raise InputError(
                f"{rows[row, column]:g} in row {row} is not a value of `{layout.keys[column]}`"
            )
        return np.ascontiguousarray(rows.T, self._simulator.dtype)
