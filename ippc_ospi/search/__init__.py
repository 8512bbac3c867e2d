"""Online search for policy improvement. This module is the interface that all searches share.

| Search | File | How it decides |
| --- | --- | --- |
| `PairedSearch`, `PlainSearch` | `tree_search.py` | FSSS under a choice function |
| `PlanSearch` | `plans/` | By local search on a plan of several steps |
| `Selection` | `selection.py` | As the search does that has gained most in simulation |
| `FortifiedRollout`, `FortifiedTree` | `fortified_rollout.py` | By the best plan known |
| `Confirmed`, `Audited` and others | `checks.py` | As another search does, checked |

`assembly.py` composes them to suit a problem.
"""

from abc import ABC, abstractmethod

import numpy as np

from ippc_ospi.deadline import NEVER, Deadline
from ippc_ospi.search.decision import Decision


class Search(ABC):
    """A state is a batch of one or, if it is hidden, a column for each particle."""

    @abstractmethod
    def decide(
        self, state: np.ndarray, steps_to_go: int, deadline: Deadline = NEVER
    ) -> Decision | None:
        """None if there is no action, or no time to consider any."""

    @abstractmethod
    def begin_round(self, seconds_a_step: float | None = None) -> None:
        """Fix the choice function for a round: the safety theorem assumes that it stays put."""

    @abstractmethod
    def least_seconds(self, steps_to_go: int) -> float:
        """Roughly what the smallest useful decision takes."""

    @property
    def plans_rounds(self) -> bool:
        """Whether the first decision of a round works for all the others."""
        return False

    def rehearse(self, deadline: Deadline) -> None:  # noqa: B027
        """Settle in simulation whatever is to be chosen, so that no scored round is a trial."""

    def pays(self, rounds_played: int) -> bool:
        """Whether it is worth more time. True while it is too early to tell."""
        return True

    def explain(self, state: np.ndarray, steps_to_go: int) -> Decision | None:
        """`decide`, with whatever else a person would want to see."""
        return self.decide(state, steps_to_go)

    def decide_all(self, states: np.ndarray, steps_to_go: int) -> list[np.ndarray | None]:
        """An action for each column, which belong to different rounds."""
        decisions = [self.decide(states[:, [i]], steps_to_go) for i in range(states.shape[1])]
        return [decision.action if decision else None for decision in decisions]


class Wrapper(Search):
    """A search that leaves to another whatever it does not override."""

    def __init__(self, inner: Search) -> None:
        self.inner = inner

    def decide(
        self, state: np.ndarray, steps_to_go: int, deadline: Deadline = NEVER
    ) -> Decision | None:
        return self.inner.decide(state, steps_to_go, deadline)

    def begin_round(self, seconds_a_step: float | None = None) -> None:
        self.inner.begin_round(seconds_a_step)

    def least_seconds(self, steps_to_go: int) -> float:
        return self.inner.least_seconds(steps_to_go)

    @property
    def plans_rounds(self) -> bool:
        return self.inner.plans_rounds

    def rehearse(self, deadline: Deadline) -> None:
        self.inner.rehearse(deadline)

    def pays(self, rounds_played: int) -> bool:
        return self.inner.pays(rounds_played)
