"""Paths, and the choice function as a map from paths to sets of actions."""

from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

State = Any  # hashable
Action = Any  # hashable
BasePolicy = Callable[[State], Action]


@dataclass(frozen=True)
class Path:
    """The way from the root to a state node: one more state than actions."""

    states: tuple[State, ...]
    actions: tuple[Action, ...] = ()

    @property
    def state(self) -> State:
        """The last one."""
        return self.states[-1]

    @property
    def depth(self) -> int:
        """The number of actions."""
        return len(self.actions)

    def then(self, action: Action, state: State) -> "Path":
        """The path that is one step longer."""
        return Path((*self.states, state), (*self.actions, action))

    def without_first(self) -> "Path":
        """The same path as seen one step later."""
        return Path(self.states[1:], self.actions[1:])

    def discrepancies(self, policy: BasePolicy) -> int:
        """How many of its actions are not the policy's."""
        return sum(a != policy(s) for s, a in zip(self.states, self.actions, strict=False))

    def __str__(self) -> str:
        steps = [f"{s} -[{a}]-> " for s, a in zip(self.states, self.actions, strict=False)]
        return "".join(steps) + str(self.state)


ChoiceFunction = Callable[[Path], Collection[Action]]
"""Gives the actions to search at the end of a path. None at all makes it a leaf."""

Ranking = Callable[[Path], Sequence[Action]]  # best first


class World(Protocol):
    """Where paths can lead: every successor, or a sample of them."""

    def successors(self, state: State, action: Action) -> Iterable[State]:
        """The states that may follow an action."""


def satisfying_paths(
    choose: ChoiceFunction, world: World, roots: Iterable[State]
) -> Iterator[Path]:
    """Every state node of the trees below `roots`, shallowest first."""
    pending = deque(Path((root,)) for root in roots)
    while pending:
        yield (path := pending.popleft())
        for action in choose(path):
            pending.extend(path.then(action, s) for s in world.successors(path.state, action))
