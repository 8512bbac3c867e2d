"""A user's own policy, written as a plain Python function from a `State` to an action."""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ippc_ospi.choice.ldcf import EVERY_ACTION
from ippc_ospi.errors import InputError
from ippc_ospi.policies import Policy
from ippc_ospi.policies.baselines import NoopPolicy
from ippc_ospi.problem.layout import Value
from ippc_ospi.simulator import Proposals, Simulator


class _Fluents(Mapping[str, Value]):
    """A read-only, hashable dictionary with pyRDDLGym's names, such as `alive___x1__y2`."""

    def __init__(self, values: dict[str, Value], column: np.ndarray, text: str) -> None:
        self._values, self.column, self._text = values, column, text

    def __getitem__(self, key: str) -> Value:
        return self._values[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __hash__(self) -> int:
        return hash(self.column.tobytes())

    def __repr__(self) -> str:
        return self._text


class Action(_Fluents):
    """The action fluents that are away from their defaults."""

    def __init__(self, simulator: Simulator, column: np.ndarray) -> None:
        layout, vector = simulator.problem.actions, simulator.coding.to_vector(column)
        values = layout.to_dict(vector, layout.changed_rows(vector))
        super().__init__(values, column, simulator.coding.describe(column))

    @classmethod
    def of(cls, simulator: Simulator, values: Mapping[str, Any]) -> "Action":
        if isinstance(values, Action):
            return values
        vector = simulator.problem.actions.from_dict(values)
        return cls(simulator, simulator.coding.from_vector(vector))


class State(_Fluents):
    """Every state fluent, or else the belief's summary, and how many steps the round still has."""

    def __init__(
        self, simulator: Simulator, policy: Policy, column: np.ndarray, steps_to_go: int
    ) -> None:
        layout, column = simulator.visible, simulator.without_hidden(column)
        shown = column[simulator.hidden_rows :][: layout.size]
        super().__init__(layout.to_dict(shown), column, f"{{{layout.describe(shown)}}}")
        self._simulator, self._policy, self.steps_to_go = simulator, policy, int(steps_to_go)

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
    return [State(simulator, policy, *pair) for pair in zip(batch.T, steps_to_go, strict=True)]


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
    simulator: Simulator
    function: Callable[[State], Mapping[str, Any]]

    def propose(self, states: np.ndarray, steps_to_go: np.ndarray, count: int) -> Proposals:
        simulator, entries = self.simulator, []
        unranked = NoopPolicy(simulator)
        for owner, state in enumerate(states_of(simulator, unranked, states, steps_to_go)):
            ranked = legal_actions(simulator, state, [self.function(state)], "policy")
            if count > 1:
                ranked += [action for action in state.actions if action != ranked[0]][: count - 1]
            entries += [(rank, owner, action) for rank, action in enumerate(ranked)]
        ranks, owners, actions = zip(*sorted(entries, key=lambda entry: entry[:2]), strict=True)
        return Proposals(batch_of(simulator, list(actions)), np.array(owners), np.array(ranks))
