"""One network's training: practise, have a teacher label, imitate, refit the values."""

import time
from collections.abc import Callable

import numpy as np

from ippc_ospi.learning.fitting import ValueFitting
from ippc_ospi.learning.imitation import Imitation
from ippc_ospi.learning.models import NeuralPolicy, NeuralValue, TrainedPolicy
from ippc_ospi.learning.practice import Practice
from ippc_ospi.learning.preparation import Materials
from ippc_ospi.learning.rehearsal import Rehearsal
from ippc_ospi.learning.teachers import SearchTeacher, affordable_width
from ippc_ospi.simulator.slopes import Slopes

STEPS = 12  # of practice between two updates
CANDIDATES = 8
TRACE_DECAY = 0.7  # λ
# These move from the first value to the second as training goes on.
LANDMARK_SHARE = (0.5, 0.1)
SHARPNESS = (0.5, 4.0)
_WARM_UP = 2  # updates that fit only the values


class Course:
    def __init__(
        self, materials: Materials, policy: NeuralPolicy, value: NeuralValue, slopes: Slopes | None
    ) -> None:
        """With `slopes`, numeric fluents are taught by rehearsal; atoms always need practice."""
        simulator, rng = materials.simulator, materials.rng
        self.materials, self.policy, self.value = materials, policy, value
        self.updates, self.seconds = 0, 0.0
        self._imitation, self._fitting = Imitation(policy, rng), ValueFitting(value, rng)
        self._rehearsal = slopes and Rehearsal(simulator, slopes, policy, materials.rounds, rng)
        self._practice: Practice | None = None
        if simulator.coding.atoms or not slopes:
            width = affordable_width(simulator, materials.some_landmarks(), rng)
            teacher = materials.exact or SearchTeacher.of(simulator, policy, value, width)
            shape = (materials.rounds, CANDIDATES)
            self._practice = Practice(simulator, policy, teacher, materials.landmarks, shape, rng)

    def update(self, progress: float, is_late: Callable[[], bool]) -> None:
        """`progress` runs from 0 to 1 over the whole of the training."""
        start, pace = time.monotonic(), min(1.0, 2.02 - 2 * progress)
        if self._practice:
            share = float(np.interp(progress, (0, 1), LANDMARK_SHARE))
            lessons = self._practice.play(STEPS, TRACE_DECAY, share, is_late)
            self._fitting.learn(lessons.features, lessons.value_targets, pace)
            if self.updates >= _WARM_UP or self.materials.exact:
                sharpness = SHARPNESS[0] * (SHARPNESS[1] / SHARPNESS[0]) ** progress
                self._imitation.learn(lessons, sharpness, pace)
        if self._rehearsal:
            self._imitation.follow(self._rehearsal.play(progress), 1.01 - progress)
        self.updates, self.seconds = self.updates + 1, self.seconds + time.monotonic() - start

    def examine(self) -> TrainedPolicy:
        """A copy of the networks as they are, and how they do."""
        policy, value = self.policy.snapshot(), self.value.snapshot() if self._practice else None
        return TrainedPolicy(policy, value, self.seconds, self.materials.estimate(policy))
