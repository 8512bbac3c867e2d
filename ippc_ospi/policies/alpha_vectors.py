"""A policy over beliefs as alpha vectors, with a set of them for each value of what is known."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ippc_ospi.policies.preferred import proposals_around
from ippc_ospi.policies.storage import Header, StoredPolicy, Tensors, prefixed, unprefixed
from ippc_ospi.simulator import Proposals, Simulator
from ippc_ospi.simulator.batches import hashes

_LEAST_CHANCE = 1e-12


@dataclass(frozen=True)
class Factoring:
    """A state is a place, which is known, and a case of the fluents that are not."""

    known_rows: np.ndarray  # of the state
    places: np.ndarray  # (known rows, places)
    marginal_rows: np.ndarray  # of the belief's summary
    # (cases, 2 * marginals) 1 where a case has a marginal's value; then where a boolean lacks it
    cases: np.ndarray

    def places_of(self, states: np.ndarray) -> np.ndarray:
        """(batch,) any place, for one that is not listed."""
        listed = hashes(self.places)
        order = np.argsort(listed)
        return order[np.searchsorted(listed[order], hashes(states[self.known_rows])) % len(order)]

    def beliefs_of(self, summaries: np.ndarray) -> np.ndarray:
        """(batch, cases) with the fluents taken to be independent."""
        chances = summaries[self.marginal_rows]
        logs = np.log(np.vstack([chances, 1 - chances]).clip(min=_LEAST_CHANCE), dtype=np.float32)
        weights = logs.T @ self.cases.T
        return np.exp((weights - weights.max(axis=1, keepdims=True)).clip(min=-40))


@dataclass(frozen=True)
class AlphaVectors:
    """Each vector's values and first action. `starts` says where each set begins."""

    starts: np.ndarray  # (places + 1,) where the vectors of each begin
    values: np.ndarray  # (vectors, cases)
    actions: np.ndarray  # (action rows of the problem's layout, vectors)


class AlphaPolicy(StoredPolicy):
    """Takes the action of the vector that is highest at the belief."""

    kind = "alpha"

    def __init__(self, simulator: Simulator, factoring: Factoring, vectors: AlphaVectors) -> None:
        self._simulator, self.factoring, self.vectors = simulator, factoring, vectors
        self._actions = vectors.actions[simulator.coding.layout_rows]

    def propose(self, states: np.ndarray, steps_to_go: np.ndarray, count: int) -> Proposals:
        simulator, starts, space = (
            self._simulator,
            self.vectors.starts,
            self._simulator.useful_actions,
        )
        places = self.factoring.places_of(states)
        beliefs = self.factoring.beliefs_of(states[simulator.hidden_rows :])
        best = np.empty(len(places), np.int64)
        for place in np.unique(places):
            own, values = places == place, self.vectors.values[starts[place] : starts[place + 1]]
            best[own] = starts[place] + (beliefs[own] @ values.T).argmax(axis=1)
        wanted = self._actions.take(best, axis=1)
        return proposals_around(
            simulator, space, states, wanted, lambda: space.scores_of(states, wanted), count
        )

    def stored(self, value: Any) -> tuple[Header, Tensors]:
        tensors = prefixed("factoring", vars(self.factoring))
        return {"policy": {"kind": self.kind}}, tensors | prefixed("vectors", vars(self.vectors))

    @classmethod
    def restored(cls, header: Header, tensors: Tensors, simulator: Simulator) -> tuple[Self, Any]:
        factoring = Factoring(**unprefixed("factoring", tensors))
        return cls(simulator, factoring, AlphaVectors(**unprefixed("vectors", tensors))), None
