"""A plan with linear feedback: each action is corrected for the state's distance from the plan."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from ippc_ospi.policies.preferred import proposals_around
from ippc_ospi.policies.storage import Header, StoredPolicy, Tensors, prefixed, unprefixed
from ippc_ospi.simulator import Proposals, Simulator
from ippc_ospi.simulator.actions.guards import SumLimits
from ippc_ospi.simulator.actions.ranges import Ranges


@dataclass(frozen=True)
class FeedbackPlan:
    """Of all components side by side. One with fewer fluents than another has -1 for their rows."""

    state_rows: np.ndarray  # (components, state fluents)
    action_rows: np.ndarray  # (components, action fluents) in the problem's layout
    states: np.ndarray  # (steps, components, state fluents)
    actions: np.ndarray  # (steps, components, action fluents)
    gains: np.ndarray  # (steps, components, action fluents, state fluents)


class Actuator:
    """From values for the components' action fluents to actions within their bounds."""

    def __init__(self, simulator: Simulator, action_rows: np.ndarray) -> None:
        self._coding, self.is_real = simulator.coding, action_rows >= 0
        rows = action_rows[self.is_real].tolist()
        self.rows = np.array([simulator.coding.batch_row[row] for row in rows])
        self.ranges, self._limits = (
            Ranges(simulator.ground, rows),
            SumLimits(simulator.ground, False),
        )

    def __call__(self, states: np.ndarray, values: np.ndarray) -> np.ndarray:
        """`values` is (batch, components, action fluents)."""
        actions, (lower, upper) = self._coding.noop(len(values)), self.ranges(states)
        actions[self.rows] = np.fmin(
            np.fmax(np.nan_to_num(values[:, self.is_real].T), lower), upper
        )
        self._limits.fit(states, actions)
        return actions


class FeedbackPolicy(StoredPolicy):
    """Plays a `FeedbackPlan`, within the limits on the actions."""

    kind = "feedback"

    def __init__(self, simulator: Simulator, plan: FeedbackPlan, actuator: Actuator) -> None:
        self.simulator, self.plan, self._actuator = simulator, plan, actuator

    def propose(self, states: np.ndarray, steps_to_go: np.ndarray, count: int) -> Proposals:
        plan, space = self.plan, self.simulator.legal_actions
        steps = (len(plan.states) - steps_to_go).clip(0, len(plan.states) - 1)
        if len(steps) and (steps == steps[0]).all():  # as in a rollout, and far quicker
            steps = steps[:1]
        distances = (states.T[:, plan.state_rows] - plan.states[steps]) * (plan.state_rows >= 0)
        values = plan.actions[steps] + (plan.gains[steps] @ distances[..., None])[..., 0]
        wanted = self._actuator(states, values)
        scores = partial(space.scores_of, states, wanted)
        return proposals_around(self.simulator, space, states, wanted, scores, count)

    def stored(self, value: Any) -> tuple[Header, Tensors]:
        return {"policy": {"kind": self.kind}}, prefixed("plan", vars(self.plan))

    @classmethod
    def restored(cls, header: Header, tensors: Tensors, simulator: Simulator) -> tuple[Self, Any]:
        plan = FeedbackPlan(**unprefixed("plan", tensors))
        return cls(simulator, plan, Actuator(simulator, plan.action_rows)), None
