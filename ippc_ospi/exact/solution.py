"""What solving yields: the best action and the value of each state, and what is proved of them."""

from dataclasses import dataclass

import numpy as np

from ippc_ospi.exact.claims import Bound, Claim


@dataclass(frozen=True)
class Lookup:
    """The tables of all components side by side, as a policy file holds them.

    A component with fewer fluents than another has -1 for their rows, and 0 for their values.
    """

    state_rows: np.ndarray  # (fluents, components) of what is visible: the state, or a belief
    action_rows: np.ndarray  # (fluents, components) in the problem's layout
    first_states: np.ndarray  # (components + 1,)
    states: np.ndarray  # (fluents, states)
    horizons: np.ndarray  # (states,) the most steps to go for which each is solved
    actions: np.ndarray  # (fluents, actions)
    best: np.ndarray  # (steps, states) an action for 1, 2, ... steps to go; -1 if none is legal
    values: np.ndarray  # (steps, states) after paying for any budgets
    budget_values: np.ndarray  # (steps,) what those are worth; with the values, a bound


@dataclass(frozen=True)
class ActionValues:
    """Of every pair of a state and a legal action. An index policy and a teacher need them."""

    starts: np.ndarray  # (states + 1,) where each state's pairs begin
    actions: np.ndarray  # (pairs,)
    values: np.ndarray  # (steps, pairs) before that step's prices are paid
    usage: np.ndarray  # (budgets, pairs)
    limits: np.ndarray  # (budgets,)


@dataclass(frozen=True)
class Solution:
    """The tables of a solved problem, and the claim that can be made of them."""

    lookup: Lookup
    action_values: ActionValues | None  # None where they would take too much memory
    method: str  # in words
    claim: Claim
    is_played_exactly: bool = True  # if not, its policy may earn less than the claim says

    @property
    def bound(self) -> Bound | None:
        return self.claim.bound

    @property
    def lower_bound(self) -> float | None:
        return self.claim.lower

    @property
    def is_optimal(self) -> bool:
        """Whether playing it is."""
        return self.claim.optimum is not None and self.is_played_exactly
