"""A user's own policy, written as a plain Python function from a `State` to an action."""

import functools
from collections.abc import Callable, Hashable, ItemsView, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ippc_ospi.choice.ldcf import EVERY_ACTION
from ippc_ospi.errors import InputError
from ippc_ospi.policies import Policy
from ippc_ospi.policies.baselines import NoopPolicy
from ippc_ospi.problem.layout import Value
from ippc_ospi.simulator import Proposals, Simulator
from ippc_ospi.simulator.batches import columns, distinct, hashes
from ippc_ospi.simulator.spaces import nearest_legal


class _Fluents(Mapping[str, Value]):
    """A read-only, hashable dictionary with pyRDDLGym's names, such as `alive___x1__y2`."""

    _values: dict[str, Value]

    def __init__(self, simulator: Simulator, column: np.ndarray) -> None:
        self._simulator, self.column = simulator, column

    def __getitem__(self, key: str) -> Value:
        return self._values[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def items(self) -> ItemsView[str, Value]:
        return self._values.items()

    def __len__(self) -> int:
        return len(self._values)

    def __hash__(self) -> int:
        return hash(self.column.tobytes())


class Action(_Fluents):
    """A read-only dictionary of the action fluents that are away from their defaults."""

    @functools.cached_property
    def _values(self) -> dict[str, Value]:  # type: ignore[override]
        layout, vector = (
            self._simulator.problem.actions,
            self._simulator.coding.to_vector(self.column),
        )
        return layout.to_dict(vector, layout.changed_rows(vector))

    def __repr__(self) -> str:
        return self._simulator.coding.describe(self.column)

    @classmethod
    def of(cls, simulator: Simulator, values: Mapping[str, Any]) -> "Action":
        if isinstance(values, Action):
            return values
        vector = simulator.problem.actions.from_dict(values)
        return cls(simulator, simulator.coding.from_vector(vector))


class State(_Fluents):
    """What a user's function receives: a read-only dictionary of every state fluent, or else of the
    belief's summary, with the attribute `steps_to_go`. The planner builds it."""

    def __init__(
        self, simulator: Simulator, policy: Policy, column: np.ndarray, steps_to_go: int,
        values: dict[str, Value] | None = None,
    ) -> None:  # fmt: skip
        # `values` are given where many states are read at once.
        super().__init__(simulator, simulator.without_hidden(column))
        self._values = values or simulator.visible.to_dict(_shown(simulator, self.column))
        self._policy, self.steps_to_go = policy, int(steps_to_go)

    def __repr__(self) -> str:
        return f"{{{self._simulator.visible.describe(_shown(self._simulator, self.column))}}}"

    @functools.cached_property
    def actions(self) -> list[Action]:
        """Legal actions, the base policy's first. In a large space, only those near it."""
        if not self.steps_to_go:
            return []
        batch = self.column[:, None], np.array([self.steps_to_go])
        found = self._policy.propose(*batch, EVERY_ACTION)
        return [Action(self._simulator, column) for column in found.actions.T]


def states_of(
    simulator: Simulator, policy: Policy, batch: np.ndarray, steps_to_go: np.ndarray
) -> list[State]:
    values = simulator.visible.to_dicts(_shown(simulator, batch))
    parts = zip(batch.T, steps_to_go.tolist(), values, strict=True)
    return [State(simulator, policy, *own) for own in parts]


def _shown(simulator: Simulator, states: np.ndarray) -> np.ndarray:
    return states[simulator.hidden_rows :][: simulator.visible.size]


def legal_actions(
    simulator: Simulator, state: State, values: Iterable[Mapping[str, Any]], who: str
) -> list[Action]:
    actions = list(dict.fromkeys(Action.of(simulator, action) for action in values))
    for action in actions:
        if simulator.violations(state.column[:, None], action.column[:, None])[0]:
            raise InputError(f"the {who} chose `{action}`, which is illegal in the state {state}")
    return actions


def batch_of(simulator: Simulator, actions: list[Action]) -> np.ndarray:
    return np.column_stack([simulator.coding.noop(0), *(action.column for action in actions)])


@dataclass(frozen=True)
class HandCodedPolicy(Policy):
    """Calls the user's function for each distinct state of a batch."""

    simulator: Simulator
    function: Callable[[State], Mapping[str, Any]]

    def propose(self, states: np.ndarray, steps_to_go: np.ndarray, count: int) -> Proposals:
        """An illegal answer is an error where rivals are asked for, as at a search's root. In a
        rollout it is replaced, since a departure can lead to states that nobody foresaw."""
        wanted, everyone = self._actions(states, steps_to_go), np.arange(len(steps_to_go))
        own, is_illegal, is_stuck = nearest_legal(self.simulator, states, wanted)
        if count == 1:
            owners = everyone[~is_stuck]
            return Proposals(columns(own, owners), owners, np.zeros_like(owners))
        for column in np.flatnonzero(is_illegal)[:1]:
            state = State(self.simulator, self, states[:, column], steps_to_go[column])
            legal_actions(
                self.simulator, state, [Action(self.simulator, wanted[:, column])], "policy"
            )
        others = NoopPolicy(self.simulator).propose(states, steps_to_go, count)
        is_new = (others.actions != own[:, others.owners]).any(axis=0)
        found, ranks = np.zeros(len(everyone), int), np.zeros(len(is_new), int)
        for place in np.flatnonzero(is_new):
            found[others.owners[place]] += 1
            ranks[place] = found[others.owners[place]]
        kept = np.flatnonzero(is_new & (ranks < count))
        kept = kept[np.argsort(ranks[kept], kind="stable")]
        return Proposals(
            np.hstack([own, others.actions[:, kept]]),
            np.append(everyone, others.owners[kept]),
            np.append(0 * everyone, ranks[kept]),
        )

    def _actions(self, states: np.ndarray, steps_to_go: np.ndarray) -> np.ndarray:
        """Python is slow, so the function is called once for all equal columns."""
        simulator, shown = self.simulator, self.simulator.without_hidden(states)
        numbers, new = distinct(np.empty(0, np.uint64), hashes(shown, steps_to_go))
        asked = states_of(simulator, NoopPolicy(simulator), columns(shown, new), steps_to_go[new])
        known: dict[Hashable, Action] = {}
        answers = [self._action(self.function(state), known) for state in asked]
        return columns(batch_of(simulator, answers), numbers)

    def _action(self, values: Mapping[str, Any], known: dict[Hashable, Action]) -> Action:
        """Many states get the same answer, which is read once."""
        try:
            action = known.get(items := tuple(values.items()))
        except TypeError:  # a value may be an array
            return Action.of(self.simulator, values)
        if action is None:
            action = known[items] = Action.of(self.simulator, values)
        return action
