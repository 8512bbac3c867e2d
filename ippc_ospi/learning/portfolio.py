"""Learning within a budget: successive halving over a portfolio of trainers."""

import contextlib
import dataclasses
import math
import time
from dataclasses import dataclass

import numpy as np

from ippc_ospi.deadline import NEVER, Deadline, OutOfTime
from ippc_ospi.exact import Unsolvable
from ippc_ospi.exact.solving import find_solution
from ippc_ospi.learning.context import CannotLearn, TrainingContext, prepare
from ippc_ospi.learning.log import LogEntry
from ippc_ospi.learning.replicas import replicated
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.learning.teachers.backward_induction import ExactTeacher
from ippc_ospi.learning.trainers import Trainer
from ippc_ospi.learning.trainers.advantage_regression import AdvantageRegression
from ippc_ospi.learning.trainers.cross_entropy import CrossEntropy
from ippc_ospi.learning.trainers.expert_iteration import ExpertIteration
from ippc_ospi.learning.trainers.factored_actor_critic import FactoredActorCritic
from ippc_ospi.learning.trainers.iterative_lqr import IterativeLQR
from ippc_ospi.learning.trainers.point_based import PointBasedValueIteration
from ippc_ospi.learning.trainers.policy_gradient import PathwisePolicyGradient
from ippc_ospi.learning.trainers.priority_search import PrioritySearch
from ippc_ospi.learning.trainers.relational import RelationalExpertIteration
from ippc_ospi.learning.trainers.relaxed_policy_gradient import RelaxedPolicyGradient
from ippc_ospi.learning.trainers.trajectory_optimisation import TrajectoryOptimisation
from ippc_ospi.policies.networks.torch_state import private_torch
from ippc_ospi.policies.trained import TrainedPolicy
from ippc_ospi.search.calibration import measure_horizons
from ippc_ospi.simulator import Simulator
from ippc_ospi.workers import ALONE, Workers

# An earlier one wins a tie.
TRAINERS: list[type[Trainer]] = [
    TrajectoryOptimisation,
    IterativeLQR,
    FactoredActorCritic,
    PathwisePolicyGradient,
    RelaxedPolicyGradient,
    ExpertIteration,
    RelationalExpertIteration,
    PrioritySearch,
    PointBasedValueIteration,
    AdvantageRegression,
    CrossEntropy,
]

_TABLE = "table"  # in the log
CALIBRATION_SHARE = 0.06  # of the training time, on top of it
# After each share of the budget, so many trainers go on. Algorithms take longer to tell apart than
# networks do.
_NETWORK_HALVINGS, _ALGORITHM_HALVINGS = ((0.2, 1),), ((0.2, 2), (0.4, 1))
_RESPITE, _LAST_HALVING = 0.1, 0.65  # shares of the budget, for a trainer that is catching up
_VALIDATIONS = 25
_SOLVING_SHARE = 0.4  # of the budget, at most
_VALIDATION_SHARE = 0.15  # of the time, at most
_SECONDS_AN_ITERATION = 0.04  # roughly; sizes the preparation for a fixed amount of learning


@dataclass
class _Entry:
    trainer: Trainer
    spent: float = 0.0  # seconds, or updates if the amount of learning is fixed
    merit: float = -math.inf  # its estimate at the last halving


class Learner:
    """Can be run in phases, and the budget may change between them."""

    def __init__(
        self,
        simulator: Simulator,
        settings: LearningSettings,
        seed: int | None = None,
        start_from: TrainedPolicy | None = None,
        workers: Workers = ALONE,
    ) -> None:
        """A fixed amount of learning does not use `workers`, so that it repeats on any machine."""
        self._workers = ALONE if settings.iterations else workers
        self.simulator, self.settings, self.best = simulator, settings, start_from
        self.seconds, self.updates, self.progress, self._validated_at = 0.0, 0, 0.0, 0.0
        self._validating = 0.0  # seconds
        self.log, self._chosen = list[LogEntry](), "an earlier policy"
        self._origin = 0.0  # when learning would have begun, had it never paused
        self._rng = np.random.default_rng(seed)
        self._context: TrainingContext
        self._portfolio: list[_Entry] = []
        self._halvings: list[tuple[float, int]] = []
        self._first_estimate = -math.inf  # the best of any trainer before its first update
        self.bound = start_from.bound if start_from else None
        self._table: TrainedPolicy | None = None  # a candidate that is still to be validated
        self._teacher: ExactTeacher | None = None
        self._may_solve = settings.exact and simulator.ground.dynamics is not None

    @property
    def is_finished(self) -> bool:
        """Whether there is nothing left to learn."""
        return self.best is not None and self.best.policy.is_optimal

    def solve(self, seconds: float, deadline: Deadline = NEVER) -> None:
        """Try the exact methods, once. Their table is a candidate or, if a kind of network was
        asked for, its teacher."""
        if not self._may_solve or self.is_finished:
            return
        self._may_solve, start, simulator = False, time.perf_counter(), self.simulator
        if iterations := self.settings.iterations:
            seconds = max(_SOLVING_SHARE * iterations * _SECONDS_AN_ITERATION, 1)
        else:
            deadline = deadline.within(seconds, grace=0)
        with contextlib.suppress(Unsolvable, OutOfTime):
            solution = find_solution(simulator.problem, seconds, deadline)
            self.bound, pairs = solution.bound, solution.action_values
            if self.settings.network == "auto":
                self._table = TrainedPolicy.of(solution, simulator, deadline)
            elif pairs and self.bound and not simulator.hidden_rows:
                self._teacher = ExactTeacher(simulator, solution.lookup, pairs)
        self.seconds += time.perf_counter() - start
        if self._table and (self._table.policy.is_optimal or self.best is None):
            self._origin = time.perf_counter() - self.seconds
            self.best, self._chosen = self._table, _TABLE
        if self._table and self.is_finished:
            self._offer(self._table, _TABLE)

    @np.errstate(over="ignore", invalid="ignore")  # a bad real action can blow a state up
    @private_torch()
    def run(self, budget: float, deadline: Deadline = NEVER) -> None:
        """Train until `budget` seconds have been used in all, pausing at `deadline`."""
        self.solve(_SOLVING_SHARE * budget, deadline)
        if self.is_finished:
            return
        self._origin = origin = time.perf_counter() - self.seconds
        iterations = self.settings.iterations
        budget = iterations * _SECONDS_AN_ITERATION if iterations else budget
        if not iterations:
            deadline = deadline.within(budget - self.seconds, grace=max(budget / 10, 0.5))
        try:
            if not self._portfolio:
                self._start(budget, deadline)
            while not deadline.has_passed() and self.updates != iterations:
                self.seconds = time.perf_counter() - origin
                self.progress = self.updates / iterations if iterations else self.seconds / budget
                self._train(self._next_entry(deadline), budget, deadline)
            self._validate_all(deadline)
        except OutOfTime:
            if self.best is None:
                raise CannotLearn("the time ran out before any policy was learned") from None
        finally:
            self.seconds = time.perf_counter() - origin

    @property
    def can_take_over(self) -> bool:
        """Whether any policy that may come out of this can, in mid-round."""
        unable = [trainer for trainer in TRAINERS if not trainer.can_take_over]
        may_train_one = any(trainer.applies(self.simulator, self.settings) for trainer in unable)
        return not may_train_one and (self.best is None or self.best.policy.can_take_over)

    @property
    def estimate(self) -> float | None:
        return self.best.estimate if self.best and self.best.estimate > -math.inf else None

    @np.errstate(over="ignore", invalid="ignore")
    @private_torch()
    def result(self, calibrate: bool = True, deadline: Deadline = NEVER) -> TrainedPolicy | None:
        """The best policy so far, with the errors of its values measured for the search."""
        if (best := self.best) is None:
            return None
        start, errors, iterations = (
            time.perf_counter(),
            best.horizon_errors,
            self.settings.iterations,
        )
        if calibrate and best.value and not errors and not self.is_finished:
            seconds = iterations * _SECONDS_AN_ITERATION if iterations else self.seconds
            seconds = min(CALIBRATION_SHARE * seconds, 10)
            deadline = deadline if iterations else deadline.within(1.5 * seconds, grace=seconds)
            steps = int(seconds / self.simulator.step_cost)
            with contextlib.suppress(OutOfTime):
                errors = measure_horizons(
                    self.simulator, best.policy, best.value, steps, self._rng, deadline
                )
        self.seconds += time.perf_counter() - start
        self.best = dataclasses.replace(
            best, seconds=self.seconds, horizon_errors=errors, bound=self.bound
        )
        return self.best

    def on_each_instance(self) -> list[TrainedPolicy]:
        return [self.best] if self.best else []

    def _start(self, budget: float, deadline: Deadline) -> None:
        simulator, settings, start = self.simulator, self.settings, self.best
        self._context = context = prepare(
            simulator, settings, start, self._teacher, budget, self._rng, deadline
        )
        self.best = start and self._validated(start, deadline)  # its estimate is from other noise
        if self._table:
            self._offer(self._validated(self._table, deadline), _TABLE)
        with simulator.ground.graph.until(deadline):
            kinds = [kind for kind in TRAINERS if kind.applies(simulator, settings)]
            entered = [trainers for kind in kinds if (trainers := kind.variants(context))]
        self._portfolio = [_Entry(trainer) for trainers in entered for trainer in trainers]
        self._halvings = list(_ALGORITHM_HALVINGS if len(entered) > 1 else _NETWORK_HALVINGS)
        logged = len(self.log)
        self._validate_all(deadline)
        self._first_estimate = max((e.reward for e in self.log[logged:]), default=-math.inf)

    def _next_entry(self, deadline: Deadline) -> _Entry:
        """The trainer that has had least, after any halving that is due."""
        if self._halvings and self.progress > self._halvings[0][0]:
            share, most = self._halvings.pop(0)
            if len(self._portfolio) > most and not self._halve(
                most, share < _LAST_HALVING, deadline
            ):
                self._halvings.insert(0, (share + _RESPITE, most))
        return min(self._portfolio, key=lambda entry: entry.spent)

    def _halve(self, most: int, may_wait: bool, deadline: Deadline) -> bool:
        """Keep the best, unless the next one is only a little behind for its pace, or would
        overtake them at the pace that each has had. Nor does it tell anything who leads while all
        are worse than at the start. One that cannot be judged yet stays, however late it is."""
        paces = {}
        for entry in self._portfolio:
            merit = self._validated(entry.trainer.snapshot(), deadline).estimate
            entry.merit, paces[id(entry)] = merit, merit - entry.merit
        self._portfolio.sort(key=lambda entry: entry.merit, reverse=True)
        last, rival = self._portfolio[most - 1 : most + 1]
        pace, lag = paces[id(rival)], last.merit - rival.merit
        catching_up = max(pace / 2, 2 * (pace - paces[id(last)]))
        is_early = self._portfolio[0].merit < self._first_estimate
        if may_wait and (is_early or lag < catching_up < math.inf):
            return False
        self._portfolio[most:] = [e for e in self._portfolio[most:] if not e.trainer.can_be_judged]
        return len(self._portfolio) == most

    def _train(self, entry: _Entry, budget: float, deadline: Deadline) -> None:
        """One update or, with workers, one period of them. They train on through a validation."""
        is_fixed = bool(self.settings.iterations)
        with replicated(entry.trainer, self._workers, self.progress, deadline) as period:
            while not (period.updates and period.end.has_passed()):
                start = time.perf_counter()
                entry.trainer.update(self.progress, deadline)
                entry.spent += 1 if is_fixed else time.perf_counter() - start
                period.updates += 1
                is_due = abs(self.progress - self._validated_at) > 1 / _VALIDATIONS and budget > 2
                if is_due and (is_fixed or self._validating < _VALIDATION_SHARE * self.seconds):
                    self._validate_all(deadline)
        self.updates += period.updates

    def _validate_all(self, deadline: Deadline) -> None:
        self._validated_at, start = self.progress, time.perf_counter()
        for entry in self._portfolio:
            candidate = self._validated(entry.trainer.snapshot(), deadline)
            entry.trainer.validated(candidate.estimate)
            if self.best and self.best.estimate > candidate.estimate:
                entry.trainer.learn_from(self.best.policy, deadline)
            self._offer(candidate, entry.trainer.name(candidate), entry.trainer.losses)
        self._validating += time.perf_counter() - start

    def _offer(
        self,
        candidate: TrainedPolicy,
        name: str,
        losses: tuple[float, float] = (math.nan, math.nan),
    ) -> None:
        """A later policy wins a tie, because its values are better fitted."""
        if is_best := self.best is None or candidate.estimate >= self.best.estimate:
            self.best, self._chosen = candidate, name
        seconds = time.perf_counter() - self._origin
        self.log.append(
            LogEntry(
                seconds, self.updates, name, candidate.estimate, *losses, is_best, self._chosen
            )
        )

    def _validated(self, trained: TrainedPolicy, deadline: Deadline) -> TrainedPolicy:
        estimate = self._context.validate(trained.policy, deadline)
        return dataclasses.replace(trained, estimate=estimate)


def learn(
    simulator: Simulator, settings: LearningSettings, seconds: float, seed: int | None = None
) -> TrainedPolicy:
    """Learn in one go. `settings.iterations`, if given, takes the place of `seconds`."""
    learner = Learner(simulator, settings, seed)
    learner.run(seconds / (1 + CALIBRATION_SHARE))
    trained = learner.result()
    assert trained is not None
    return trained
