"""Move a policy towards the actions that its teacher values most."""

import numpy as np
import torch

from ippc_ospi.learning.fitting import Optimiser
from ippc_ospi.learning.models import NeuralPolicy
from ippc_ospi.learning.practice import Lessons
from ippc_ospi.learning.rehearsal import Corrections

_MEMORY = 0.8  # how much of its old scores a target keeps; the rest averages the teacher's noise
_NUDGE_SHARPNESS = 10.0  # logits for a unit change of score along a unit nudge
_ABSENT = -1e9
_RECALL = 0.02  # the share by which a score is drawn back from where it changes nothing
_FOLLOWING_PACE = 0.5


class Imitation:
    def __init__(self, policy: NeuralPolicy, rng: np.random.Generator) -> None:
        self.policy, self._optimiser = policy, Optimiser(policy.network, rng)
        self._follower = Optimiser(policy.network, rng)  # its gradients are on another scale
        self._stakes = 0.0  # the usual difference in value between two candidates

    def learn(self, lessons: Lessons, sharpness: float, pace: float) -> None:
        """Cross-entropy among each state's candidates, so one loss serves every kind of action."""
        usable = (lessons.exists.sum(axis=1) > 1) & np.isfinite(lessons.action_values).all(axis=1)
        if not usable.any():
            return
        exists = torch.from_numpy(lessons.exists)
        targets = self._targets(lessons, usable, sharpness)
        features, nudges = torch.from_numpy(lessons.features), torch.from_numpy(lessons.nudges)
        atoms, old = torch.from_numpy(lessons.atoms), torch.from_numpy(lessons.numeric_scores)
        coding = self.policy.space.coding
        atom_count, limits = len(coding.atoms), torch.from_numpy(coding.score_limits.T)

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
                overshoot = (numeric.abs() - limits).relu().square().sum()
            surprise = -(
                targets[rows] * logits.masked_fill(~exists[rows], _ABSENT).log_softmax(1)
            ).sum()
            return (surprise + overshoot) / len(rows)

        self._optimiser.run(np.flatnonzero(usable), loss, pace)
        self.policy.refresh()

    def follow(self, corrections: Corrections, pace: float) -> None:
        """Least squares towards the numeric scores as the teacher corrected them."""
        network, coding = self.policy.network, self.policy.space.coding
        features, limits = map(torch.from_numpy, (corrections.features, coding.score_limits.T))

        def numeric(inputs: torch.Tensor) -> torch.Tensor:
            return network(inputs.T)[len(coding.atoms) :].T

        with torch.no_grad():
            old = numeric(features)
        overshoot = old - old.clamp(-limits, limits)
        targets = old + torch.from_numpy(corrections.moves) - _RECALL * overshoot
        self._follower.run(
            np.arange(len(features)),
            lambda rows: (numeric(features[rows]) - targets[rows]).square().mean(),
            _FOLLOWING_PACE * pace,
        )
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
