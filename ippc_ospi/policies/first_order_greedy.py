"""The first-order greedy policy, for problems with more atoms than a network can score."""

import contextlib
from typing import Any, Self

import numpy as np
import torch

from ippc_ospi.policies.networks.torch_state import usual_torch
from ippc_ospi.policies.storage import Header, StoredPolicy, Tensors
from ippc_ospi.problem import Layout
from ippc_ospi.simulator import Proposals, Simulator
from ippc_ospi.simulator.gradients.lifted_relaxation import (
    CannotRelax,
    LiftedRelaxation,
    constants_of,
)

_STEPS = (2, 3)  # of reward that count; at least two, since what costs now often pays a step later


class FirstOrderGreedy(StoredPolicy):
    """Scores each boolean atom by what it alone would add to the first rewards that it affects."""

    kind, is_searchable = "marginal", False

    @classmethod
    def of(cls, simulator: Simulator) -> "FirstOrderGreedy | None":
        """None if no atom has such an effect, or the RDDL is beyond the lifted relaxation."""
        with contextlib.suppress(CannotRelax):
            for steps in _STEPS:
                policy = cls(simulator, steps)
                if policy.gains(simulator.initial_state[:, 0], steps).any():
                    return policy
        return None

    @usual_torch()
    def __init__(self, simulator: Simulator, steps: int) -> None:
        self.simulator, self.steps = simulator, steps
        problem, coding = simulator.problem, simulator.coding
        self._constants, self._rows = constants_of(problem), coding.layout_rows[coding.atom_rows]
        is_boolean = problem.actions.per_row([f.kind == "bool" for f in problem.actions.fluents])
        self._changes = is_boolean[self._rows] * (1 - 2 * problem.actions.defaults[self._rows])

    def propose(self, states: np.ndarray, steps_to_go: np.ndarray, count: int) -> Proposals:
        scores = np.zeros((self.simulator.coding.score_count, len(steps_to_go)), np.float32)
        for column, left in enumerate(steps_to_go.tolist()):
            gains = self.gains(states[:, column], min(self.steps, left))
            scores[: len(gains), column] = scores_of_gains(gains)
        return self.simulator.useful_actions.propose(states, scores, count)

    @usual_torch()
    def gains(self, state: np.ndarray, steps: int) -> np.ndarray:
        """For each atom, to first order, over so many steps from one state."""
        problem = self.simulator.problem
        action = torch.tensor(problem.actions.defaults, dtype=torch.float32, requires_grad=True)
        given = _tensors(problem.states, torch.tensor(state, dtype=torch.float32))
        forecast = LiftedRelaxation(
            problem, self._constants, given | _tensors(problem.actions, action)
        )
        total = torch.stack([problem.discount**t * forecast.reward(t) for t in range(steps)]).sum()
        if not total.requires_grad:
            return np.zeros(len(self._rows))
        (gradients,) = torch.autograd.grad(total, action)
        return np.nan_to_num(gradients.numpy()[self._rows]) * self._changes

    def stored(self, value: Any) -> tuple[Header, Tensors]:
        return {"policy": {"kind": self.kind, "steps": self.steps}}, {}

    @classmethod
    def restored(cls, header: Header, tensors: Tensors, simulator: Simulator) -> tuple[Self, Any]:
        return cls(simulator, header["policy"]["steps"]), None


def scores_of_gains(gains: np.ndarray) -> np.ndarray:
    """An atom that gains nothing is left out."""
    return np.where(gains == 0, -1e-6, gains).astype(np.float32)


def _tensors(layout: Layout, vector: torch.Tensor) -> dict[str, torch.Tensor]:
    return {fluent.name: vector[fluent.rows].reshape(fluent.shape) for fluent in layout.fluents}
