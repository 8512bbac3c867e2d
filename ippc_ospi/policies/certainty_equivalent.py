"""Certainty-equivalent control: a policy for the fully observed problem acts on the belief's mean.

By the separation principle, that is optimal where the problem is linear, Gaussian and quadratic.
"""

from typing import Any, Self

import numpy as np

from ippc_ospi.belief.filters.kalman import KalmanFilter
from ippc_ospi.belief.simulator import BeliefSimulator
from ippc_ospi.policies.feedback import FeedbackPolicy
from ippc_ospi.policies.neural import NeuralPolicy
from ippc_ospi.policies.storage import Header, StoredPolicy, Tensors
from ippc_ospi.policies.values.greedy import GreedyPolicy
from ippc_ospi.simulator import Proposals, Simulator

_KINDS: dict[str, type[StoredPolicy]] = {own.kind: own for own in (FeedbackPolicy, GreedyPolicy)}


def kalman_filter_of(simulator: Simulator) -> KalmanFilter | None:
    own = simulator.filter if isinstance(simulator, BeliefSimulator) else None
    return own if isinstance(own, KalmanFilter) else None


class CertaintyEquivalentPolicy(StoredPolicy):
    """No precondition reads what a Kalman filter estimates, so its actions are legal."""

    kind = "certainty-equivalent"

    def __init__(self, simulator: Simulator, observing: StoredPolicy) -> None:
        if (own := kalman_filter_of(simulator)) is None:
            raise ValueError("the problem has no Kalman filter")
        self._filter, self._observing, self.cost = own, observing, observing.cost

    def propose(self, states: np.ndarray, steps_to_go: np.ndarray, count: int) -> Proposals:
        return self._observing.propose(self._filter.mean_states(states), steps_to_go, count)

    def stored(self, value: Any) -> tuple[Header, Tensors]:
        header, tensors = self._observing.stored(None)
        return {"policy": {"kind": self.kind}, "observing": header}, tensors

    @classmethod
    def restored(cls, header: Header, tensors: Tensors, simulator: Simulator) -> tuple[Self, Any]:
        own = header["observing"] | {"version": header["version"]}
        kind = _KINDS.get(own["policy"]["kind"], NeuralPolicy)
        return cls(simulator, kind.restored(own, tensors, simulator.world)[0]), None
