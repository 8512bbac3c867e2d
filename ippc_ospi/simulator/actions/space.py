"""What every action space offers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ippc_ospi.simulator.actions.coding import ActionCoding
from ippc_ospi.simulator.actions.polytope import Polytope


@dataclass(frozen=True)
class Proposals:
    """Distinct legal actions for a batch of states. A state with no legal action has none.

    Rank 0 is the best-scored action, and asking for more only adds higher ranks.
    """

    actions: np.ndarray  # (action rows, proposals)
    owners: np.ndarray  # (proposals,) the column of each one's state
    ranks: np.ndarray  # (proposals,) ascending
    perturbations: np.ndarray | None = (
        None  # (numeric fluents, proposals) how far their scores moved
    )

    def by_state(self, count: int) -> list[np.ndarray | None]:
        """The one action of each of `count` states, or None."""
        actions = dict(zip(self.owners.tolist(), self.actions.T, strict=True))
        return [actions.get(column) for column in range(count)]


class ActionSpace(ABC):
    """Turns a policy's scores into legal actions, and samples legal actions."""

    coding: ActionCoding
    # If the space is listed: for each joint action, the node that says whether a state offers it.
    available: dict[tuple[int, ...], int] | None = None

    polytope: Polytope | None = None  # if sums of numeric fluents are limited

    @abstractmethod
    def propose(self, states: np.ndarray, scores: np.ndarray, count: int) -> Proposals:
        """Up to `count` actions a state. `scores` is (coding.score_count, batch) float32."""

    @abstractmethod
    def sample(self, states: np.ndarray, rng: np.random.Generator) -> Proposals:
        """One random legal action a state."""

    def scores_of(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """(scores, batch) for which `propose` gives about these actions."""
        return np.where(self.coding.atoms_in(actions), np.float32(1), np.float32(-1))

    def allowed_atoms(self, states: np.ndarray) -> np.ndarray:
        """(batch, atoms) false where the state alone is known to rule an atom out."""
        return np.ones((states.shape[1], len(self.coding.atoms)), bool)

    def rescue(self, state: np.ndarray) -> np.ndarray | None:
        """A last, slow attempt at a legal action for one state where `propose` found none."""
        return None
