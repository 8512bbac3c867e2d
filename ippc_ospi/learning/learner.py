"""Learning within a budget: prepare, race some courses, and keep the best policy seen."""

import dataclasses
import time
from collections.abc import Callable

import numpy as np

from ippc_ospi.learning.enrolment import AnyCourse, enrol, may_route
from ippc_ospi.learning.models import TrainedPolicy
from ippc_ospi.learning.preparation import prepare
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.search.calibration import measure_horizons
from ippc_ospi.simulator import Simulator

CALIBRATION_SHARE = 0.06  # of the training time, on top of it
# After each share of the budget, so many courses go on. Teachers take longer to tell apart than
# networks do.
_CUTS, _NUMERIC_CUTS = ((0.2, 1),), ((0.2, 2), (0.4, 1))
_EXAMS = 25
_SECONDS_AN_ITERATION = 0.04  # roughly; sizes the preparation for a fixed amount of learning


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
        self._courses: list[AnyCourse] = []
        self._cuts = list(_NUMERIC_CUTS if len(simulator.coding.numeric_rows) else _CUTS)
        self._examined_at = 0.0

    @np.errstate(over="ignore", invalid="ignore")  # a bad real action can blow a state up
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
            if self._cuts and self.progress > self._cuts[0][0]:
                self._cut(self._cuts.pop(0)[1])
            course = min(self._courses, key=lambda c: c.updates if iterations else c.seconds)
            course.update(self.progress, lambda: is_past(stop))
            self.updates += 1
            if abs(self.progress - self._examined_at) > 1 / _EXAMS and budget > 2:
                self._examine()
        self._examine()
        self.seconds = time.monotonic() - origin

    @property
    def may_route(self) -> bool:
        return may_route(self.simulator, self.settings)

    @property
    def estimate(self) -> float | None:
        return self.best.estimate if self.best else None

    @np.errstate(over="ignore", invalid="ignore")
    def result(self, calibrate: bool = True) -> TrainedPolicy | None:
        """The best policy so far, with the errors of its values measured for the search."""
        if self.best is None:
            return None
        start, errors = time.monotonic(), self.best.horizon_errors
        if calibrate and self.best.value and not errors:
            iterations = self.settings.iterations
            seconds = iterations * _SECONDS_AN_ITERATION if iterations else self.seconds
            steps = int(min(CALIBRATION_SHARE * seconds, 10) / self.simulator.step_cost)
            errors = measure_horizons(
                self.simulator, self.best.policy, self.best.value, steps, self._rng
            )
        self.seconds += time.monotonic() - start
        self.best = dataclasses.replace(self.best, seconds=self.seconds, horizon_errors=errors)
        return self.best

    def _cut(self, most: int) -> None:
        if len(self._courses) > most:
            ranked = sorted(self._courses, key=lambda course: -course.examine().estimate)
            self._courses = ranked[:most]

    def _examine(self) -> None:
        self._examined_at = self.progress
        for course in self._courses:
            candidate = course.examine()
            # A later policy wins a tie, because its values are better fitted.
            if self.best is None or candidate.estimate >= self.best.estimate:
                self.best = candidate

    def _enrol(self, budget: float, at_first: float, is_late: Callable[[], bool]) -> None:
        start = self.best
        encoder = start.policy.encoder if start and not start.policy.architecture.is_route else None
        materials = prepare(
            self.simulator, self.settings, encoder, budget, at_first, self._rng, is_late
        )
        self._courses = enrol(materials, self.settings, budget, start)
        if start:  # its old estimate came from other luck
            self.best = dataclasses.replace(start, estimate=materials.estimate(start.policy))
        self._examine()


def learn(
    simulator: Simulator, settings: LearningSettings, seconds: float, seed: int | None = None
) -> TrainedPolicy:
    """Learn in one go. `settings.iterations`, if given, takes the place of `seconds`."""
    learner = Learner(simulator, settings, seed)
    learner.run(seconds / (1 + CALIBRATION_SHARE))
    trained = learner.result()
    assert trained is not None
    return trained
