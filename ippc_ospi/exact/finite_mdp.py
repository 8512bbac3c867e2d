"""Exact values for small problems: of a policy, of the best policy, and of a search tree."""

from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ippc_ospi.choice import ChoiceFunction, Path
from ippc_ospi.choice.paths import Action, BasePolicy, State


@dataclass(frozen=True)
class FiniteMDP:
    """An MDP as a table, with one row for each legal (state, action) pair.

    A state with no action is worth 0.
    """

    states: list[State]
    discount: float
    pair_states: np.ndarray  # (pairs,) indices into `states`
    pair_actions: list[Action]
    rewards: np.ndarray  # (pairs,)
    chances: sparse.csr_array  # (pairs, states); what a row lacks of 1 ends the round

    @classmethod
    def from_table(
        cls,
        table: Mapping[State, Mapping[Action, tuple[float, Mapping[State, float]]]],
        discount: float,
    ) -> "FiniteMDP":
        """`table[state][action]` is a reward and the chance of each successor."""
        states = list(table)
        pairs = [(i, a, *outcome) for i, s in enumerate(states) for a, outcome in table[s].items()]
        owners, actions, rewards, successors = zip(*pairs, strict=True)
        chances = sparse.csr_array([[row.get(s, 0.0) for s in states] for row in successors])
        return cls(states, discount, np.array(owners), list(actions), np.array(rewards), chances)

    @cached_property
    def _rows(self) -> dict[State, dict[Action, int]]:
        rows: dict[State, dict[Hashable, int]] = {state: {} for state in self.states}
        for row, action in enumerate(self.pair_actions):
            rows[self.states[self.pair_states[row]]][action] = row
        return rows

    def actions(self, state: State) -> list[Action]:
        """Those that are legal there."""
        return list(self._rows[state])

    def reward(self, state: State, action: Action) -> float:
        """The expected reward of one step."""
        return float(self.rewards[self._rows[state][action]])

    def outcomes(self, state: State, action: Action) -> dict[State, float]:
        """The probability of each successor."""
        row = self._rows[state][action]
        span = slice(*self.chances.indptr[row : row + 2])
        pairs = zip(self.chances.indices[span], self.chances.data[span], strict=True)
        return {self.states[index]: float(chance) for index, chance in pairs}

    def successors(self, state: State, action: Action) -> Iterable[State]:
        """The states that may follow, which makes this a `World`."""
        return self.outcomes(state, action).keys()

    def optimal_values(self, horizon: int) -> dict[State, float]:
        """The optimal value of each state, with `horizon` steps to go."""
        values = deque(self.optimal_value_vectors(horizon), maxlen=1).pop()
        return dict(zip(self.states, values.tolist(), strict=True))

    def optimal_value_vectors(self, horizon: int) -> Iterator[np.ndarray]:
        """Backward induction: the values with 0, 1, ... `horizon` steps to go."""
        yield (values := np.zeros(len(self.states)))
        for _ in range(horizon):
            action_values = self.rewards + self.discount * (self.chances @ values)
            values = np.zeros(len(self.states))
            values[self.pair_states] = -np.inf
            np.maximum.at(values, self.pair_states, action_values)
            yield values

    def policy_values(
        self, *policies: BasePolicy, horizon: int | None = None
    ) -> dict[State, float]:
        """The value of using each policy for one step, and the last one from then on.

        Without a horizon the round never ends, which needs a discount below 1.
        """
        steps = [self._under(policy) for policy in policies]
        if horizon is None:
            rewards, chances = steps.pop()
            identity = sparse.eye_array(len(rewards)).tocsr()
            values = spsolve(identity - self.discount * chances, rewards)
        else:
            values, steps = np.zeros(len(self.states)), (steps + steps[-1:] * horizon)[:horizon]
        for rewards, chances in reversed(steps):
            values = rewards + self.discount * (chances @ values)
        return dict(zip(self.states, values.tolist(), strict=True))

    def _under(self, policy: BasePolicy) -> tuple[np.ndarray, sparse.csr_array]:
        rows = np.array([rows[policy(s)] if rows else -1 for s, rows in self._rows.items()])
        acts = sparse.diags_array((rows >= 0).astype(float))
        return acts @ self.rewards[rows], (acts @ self.chances[rows]).tocsr()


@dataclass(frozen=True)
class Expectimax:
    """The paper's online policy: the best root action of a choice function's exact tree."""

    mdp: FiniteMDP
    choose: ChoiceFunction
    leaf: Callable[[State], float]  # u

    def __call__(self, state: State) -> Action:
        values = self.action_values(Path((state,)))
        return max(values, key=values.__getitem__)

    def value(self, path: Path) -> float:
        """Of the tree below a path."""
        values = self.action_values(path)
        return max(values.values()) if values else self.leaf(path.state)

    def action_values(self, path: Path) -> dict[Action, float]:
        """Of each action that the choice function offers at the end of a path."""

        def value_of(action: Action) -> float:
            outcomes = self.mdp.outcomes(path.state, action).items()
            future = sum(chance * self.value(path.then(action, s)) for s, chance in outcomes)
            return self.mdp.reward(path.state, action) + self.mdp.discount * future

        return {action: value_of(action) for action in self.choose(path)}
