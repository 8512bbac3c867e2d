"""Move a policy towards the actions that its teacher values most."""

import numpy as np
import torch

from ippc_ospi.learning.fitting import Optimiser
from ippc_ospi.learning.models import NeuralPolicy
from ippc_ospi.learning.practice import Lessons

_MEMORY = 0.8  # how much of its old scores a target keeps; the rest averages the teacher's noise
_NUDGE_SHARPNESS = 10.0  # logits for a unit change of score along a unit nudge
_ABSENT = -1e9


class Imitation:
    """Cross-entropy among each state's candidates, so one loss serves every kind of action."""

    def __init__(self, policy: NeuralPolicy, rng: np.random.Generator) -> None:
        self.policy, self._optimiser = policy, Optimiser(policy.network, rng)
        self._stakes = 0.0  # the usual difference in value between two candidates

    def learn(self, lessons: Lessons, sharpness: float, pace: float) -> None:
        usable = (lessons.exists.sum(axis=1) > 1) & np.isfinite(lessons.action_values).all(axis=1)
        if not usable.any():
            return
        exists = torch.from_numpy(lessons.exists)
        targets = self._targets(lessons, usable, sharpness)
        features, nudges = torch.from_numpy(lessons.features), torch.from_numpy(lessons.nudges)
        atoms, old = torch.from_numpy(lessons.atoms), torch.from_numpy(lessons.numeric_scores)
        atom_count = len(self.policy.space.coding.atoms)

        def loss(rows: torch.Tensor) -> torch.Tensor:
            scores = self.policy.network(features[rows].T).T
            parts = atoms[rows]
            logits = (
                scores.gather(1, parts.clamp(min=0).flatten(1)).view_as(parts) * (parts >= 0)
            ).sum(2)
            overshoot = 0.0
            if old.shape[1]:
                numeric = scores[:, atom_count:]
                logits = logits + _NUDGE_SHARPNESS * (
                    (numeric - old[rows])[:, None] * nudges[rows]
                ).sum(2)
                overshoot = (numeric.abs() - 1).relu().square().sum()  # past ±1 nothing changes
            surprise = -(
                targets[rows] * logits.masked_fill(~exists[rows], _ABSENT).log_softmax(1)
            ).sum()
            return (surprise + overshoot) / len(rows)

        self._optimiser.run(np.flatnonzero(usable), loss, pace)
        self.policy.refresh()

    def _targets(self, lessons: Lessons, usable: np.ndarray, sharpness: float) -> torch.Tensor:
        exists = lessons.exists & usable[:, None]
        values = np.where(exists, lessons.action_values, 0)
        shares = exists / np.maximum(exists.sum(axis=1, keepdims=True), 1)
        advantages = (values - (shares * values).sum(axis=1, keepdims=True)) * exists
        stakes = float((shares * np.abs(advantages)).sum() / usable.sum())
        self._stakes += (0.1 if self._stakes else 1) * (stakes - self._stakes)
        logits = _MEMORY * lessons.logits + sharpness * advantages / (self._stakes or 1)
        return torch.from_numpy(np.where(exists, logits, _ABSENT)).softmax(1).float()
