"""Learning within a budget: prepare, pick a network, train it, and keep the best policy seen."""

import contextlib
import dataclasses
import time
from collections.abc import Callable

import numpy as np

from ippc_ospi.errors import InputError, OspiError
from ippc_ospi.learning.course import Course, Materials
from ippc_ospi.learning.exploration import explore
from ippc_ospi.learning.features import Encoder, choose_features
from ippc_ospi.learning.models import Architecture, TrainedPolicy
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.learning.structure import find_structure
from ippc_ospi.learning.teachers import ExactTeacher
from ippc_ospi.search.calibration import measure_horizons
from ippc_ospi.search.tabulation import MAX_WORK, tabulate
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.noise import random_keys

VALUE_HIDDEN = (128, 64)
STRUCTURED_HIDDEN = (16, 16)
RACE_SECONDS = 200.0  # with less, trying a second kind of network costs more than it gains
_RACE_SHARE = 0.2
_MAX_EDGE_WEIGHTS = 2_000_000  # in a network's first and last layers together
_EXAMS = 25
CALIBRATION_SHARE = 0.06
_SECONDS_AN_ITERATION = 0.04  # roughly; sizes the preparation for a fixed amount of learning


class CannotLearn(OspiError):
    """No policy can be learned for this problem, or not in the time."""


class Learner:
    """Can be run in instalments, and the budget may change between them."""

    def __init__(
        self,
        simulator: Simulator,
        settings: LearningSettings,
        seed: int | None = None,
        start_from: TrainedPolicy | None = None,
    ) -> None:
        self.simulator, self.settings, self.best = simulator, settings, start_from
        self.seconds, self.updates, self.progress = 0.0, 0, 0.0
        self._rng = np.random.default_rng(seed)
        self._courses: list[Course] = []
        self._examined_at = 0.0

    def run(
        self, budget: float, pause_at: float | None = None, tick: Callable[[], None] = lambda: None
    ) -> None:
        """Train until `budget` seconds have been used in all, or `pause_at`. `tick` may raise."""
        origin, iterations = time.monotonic() - self.seconds, self.settings.iterations
        if iterations:
            budget = iterations * _SECONDS_AN_ITERATION
        stop = min(budget, budget if pause_at is None else pause_at)

        def is_past(seconds: float) -> bool:
            self.seconds = time.monotonic() - origin
            tick()
            return not iterations and self.seconds >= seconds

        if not self._courses:
            self._enrol(budget, stop, lambda: is_past(min(0.05 * budget, stop / 2)))
        while not is_past(stop) and self.updates != iterations:
            self.progress = self.updates / iterations if iterations else self.seconds / budget
            if len(self._courses) > 1 and self.progress > _RACE_SHARE:
                self._courses = [max(self._courses, key=lambda course: course.examine().estimate)]
            course = min(self._courses, key=lambda c: c.updates if iterations else c.seconds)
            course.update(self.progress, lambda: is_past(stop))
            self.updates += 1
            if self.progress > self._examined_at + 1 / _EXAMS and budget > 2:
                self._examine()
        self._examine()
        self.seconds = time.monotonic() - origin

    @property
    def estimate(self) -> float | None:
        return self.best.estimate if self.best else None

    def result(self, calibrate: bool = True) -> TrainedPolicy | None:
        """The best policy so far, with the errors of its values measured for the search."""
        if self.best is None:
            return None
        start, errors = time.monotonic(), self.best.horizon_errors
        if calibrate and not errors:
            iterations = self.settings.iterations
            seconds = iterations * _SECONDS_AN_ITERATION if iterations else self.seconds
            steps = int(min(CALIBRATION_SHARE * seconds, 10) / self.simulator.step_cost)
            errors = measure_horizons(
                self.simulator, self.best.policy, self.best.value, steps, self._rng
            )
        self.seconds += time.monotonic() - start
        self.best = dataclasses.replace(self.best, seconds=self.seconds, horizon_errors=errors)
        return self.best

    def _examine(self) -> None:
        self._examined_at = self.progress
        for course in self._courses:
            candidate = course.examine()
            # A later policy wins a tie, because its values are better fitted.
            if self.best is None or candidate.estimate >= self.best.estimate:
                self.best = candidate

    def _enrol(self, budget: float, stop: float, is_late: Callable[[], bool]) -> None:
        simulator, rng = self.simulator, self._rng
        horizon, cost = simulator.problem.horizon, simulator.step_cost
        # Small enough batches that a round of each takes a small part of the time.
        rounds = int(min(256, 4e-4 / cost, stop / (20 * horizon * cost)))
        if (rounds := max(rounds, 4)) * horizon * cost > stop / 2 and not self.settings.iterations:
            raise CannotLearn(f"{stop:.1f} s is too short to learn a policy for this problem")
        landmarks = explore(simulator, max(rounds // 2, 4), rng, is_late)
        if self.best:
            encoder = self.best.policy.encoder
        else:
            sample = landmarks[:, rng.integers(landmarks.shape[1], size=8 * rounds)]
            encoder = Encoder(
                simulator, choose_features(simulator, sample, self.settings.forecasts)
            )
        exact = None
        with contextlib.suppress(InputError):  # the problem is beyond exact methods
            if simulator.program and not len(simulator.coding.numeric_rows):
                table = tabulate(simulator.problem, int(min(MAX_WORK, 1e7 * budget, 6e7 * stop)))
                exact = ExactTeacher(table, horizon)
        exam = int(np.clip(budget / (400 * horizon * cost), rounds, 8 * rounds))
        materials = Materials(
            simulator, encoder, landmarks, exact, rounds, random_keys(rng, exam), rng
        )
        if self.best:
            self._courses = [
                Course(materials, self.best.policy.snapshot(), self.best.value.snapshot())
            ]
            self.best = None  # its estimate came from other luck
        else:
            pairs = self._architectures(encoder, budget)
            self._courses = [Course.from_scratch(materials, *pair) for pair in pairs]
        self._examine()

    def _architectures(
        self, encoder: Encoder, budget: float
    ) -> list[tuple[Architecture, Architecture]]:
        """The policy's and the value's, for each network that is to be tried."""
        kind, scores = self.settings.network, self.simulator.coding.score_count
        if not scores:
            raise CannotLearn("no action can change anything, so there is nothing to learn")
        widest = _MAX_EDGE_WEIGHTS // (encoder.size + scores)
        if widest < 8 or (kind == "linear" and encoder.size * scores > _MAX_EDGE_WEIGHTS):
            raise CannotLearn(f"{scores:,} action fluents are too many for a network")
        hidden = (
            () if kind == "linear" else tuple(min(size, widest) for size in self.settings.hidden)
        )
        flat = (Architecture(hidden), Architecture(tuple(min(n, widest) for n in VALUE_HIDDEN)))
        if kind in ("linear", "deep") or (kind == "auto" and budget < RACE_SECONDS):
            return [flat]
        structure = find_structure(self.simulator, encoder.features)
        if structure is None and kind == "structured":
            raise InputError(
                "this problem has too few objects, or too many, for a structured network"
            )
        structured = [(Architecture(STRUCTURED_HIDDEN, structure),) * 2] if structure else []
        return structured if kind == "structured" else [flat, *structured]


def learn(
    simulator: Simulator,
    settings: LearningSettings,
    seconds: float,
    seed: int | None = None,
) -> TrainedPolicy:
    """Learn in one go. `settings.iterations`, if given, takes the place of `seconds`."""
    learner = Learner(simulator, settings, seed)
    learner.run(seconds / (1 + CALIBRATION_SHARE))
    trained = learner.result()
    assert trained is not None
    return trained
