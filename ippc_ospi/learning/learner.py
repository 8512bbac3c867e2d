"""Learning within a budget: solve if that is possible, and else race the portfolio's trainers."""

import contextlib
import dataclasses
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from ippc_ospi.deadline import NEVER, Deadline, OutOfTime
from ippc_ospi.exact import Unsolvable
from ippc_ospi.exact.solving import find_solution
from ippc_ospi.learning import portfolio
from ippc_ospi.learning.context import CannotLearn, TrainingContext, prepare
from ippc_ospi.learning.log import LogEntry
from ippc_ospi.learning.race import Point, race, recent_gain
from ippc_ospi.learning.replicas import replicated
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.learning.standings import Candidate, Standings
from ippc_ospi.learning.teachers.backward_induction import ExactTeacher
from ippc_ospi.learning.trainers import Adaptive, Trainer
from ippc_ospi.policies.networks.torch_state import private_torch
from ippc_ospi.policies.trained import TrainedPolicy
from ippc_ospi.search.calibration import measure_horizons
from ippc_ospi.simulator import Simulator
from ippc_ospi.workers import ALONE, Workers

CALIBRATION_SHARE = 0.06  # of the training time, on top of it
_VALIDATIONS = 25
SOLVING_SHARE = 0.4  # of the budget, at most
_VALIDATION_SHARE = 0.18  # of the time, at most
_SECONDS_AN_ITERATION = 0.04  # roughly; sizes the preparation for a fixed amount of learning
_LEAST_GROWTH = 1.1  # of a trainer's time, before it is validated again


@dataclass
class _Entrant:
    name: str
    trainer: Trainer
    spent: float = 0.0  # seconds; with a fixed amount of learning, what its updates stand for
    updates: int = 0
    share: float = 1.0  # of the time to come
    turn: float = 0.0  # its time over its share: the lowest trains next (stride scheduling)
    curve: list[tuple[float, np.ndarray]] = field(default_factory=list)  # `spent` and the returns

    def trial_share(self, budget: float) -> float:
        """Of the budget, for the updates that it asks for."""
        share = self.trainer.trial.updates * self.spent / max(self.updates, 1) / budget
        return share if share <= self.trainer.trial.most_share else 0.0


def _named(kind: str, variants: Sequence[Trainer]) -> Iterator[_Entrant]:
    """As in "policy gradient (relaxed)". Those with the same label are numbered."""
    counts = Counter[str]()
    for trainer in variants:
        counts[trainer.label] += 1
        number = counts[trainer.label]
        remarks = [*filter(None, [trainer.label]), *[str(number)] * (number > 1)]
        yield _Entrant(f"{kind} ({', '.join(remarks)})" if remarks else kind, trainer)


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
        self.simulator, self.settings = simulator, settings
        self.seconds, self.updates, self.progress = 0.0, 0, 0.0
        self.standings = Standings(simulator, seed, lambda: (self.seconds, self.updates))
        if start_from:
            self.standings.enter(Candidate(portfolio.EARLIER, start_from))
        self.bound = start_from.bound if start_from else None
        self._validated_at, self._next_validation = 0.0, 0.0  # the progress, and the earliest time
        self._rng = np.random.default_rng(seed)
        self._context: TrainingContext
        self._entrants: list[_Entrant] = []
        self._start_from = start_from
        self._teacher: ExactTeacher | None = None
        self._may_solve = settings.exact and simulator.ground.dynamics is not None

    @property
    def best(self) -> TrainedPolicy | None:
        """Of the policies that were solved for, learned or given."""
        return self.standings.learned.trained if self.standings.learned else None

    @property
    def log(self) -> list[LogEntry]:
        return self.standings.log

    @property
    def estimate(self) -> float | None:
        """The best validation, which is partly luck."""
        return self.best.estimate if self.best and self.best.estimate > -np.inf else None

    @property
    def is_finished(self) -> bool:
        """Whether there is nothing left to learn."""
        return self.best is not None and self.best.policy.is_optimal

    @property
    def is_improving(self) -> bool:
        """Whether the leading trainer has gained significantly in the latter part of its time."""
        leader = self.standings.leader().name
        curves = [self._curve(own, 1) for own in self._entrants if own.name == leader]
        return any(recent_gain(curve).sign > 0 for curve in curves)

    @property
    def can_take_over(self) -> bool:
        """Whether any policy that may come out of this can, in mid-round."""
        unable = [kind for kind in portfolio.TRAINERS.values() if not kind.can_take_over]
        may_train_one = any(kind.applies(self.simulator, self.settings) for kind in unable)
        return not may_train_one and (self.best is None or self.best.policy.can_take_over)

    def solve(self, seconds: float, deadline: Deadline = NEVER) -> None:
        """Try the exact methods, once. Their table is a candidate or, if a kind of network was
        asked for, its teacher."""
        if not self._may_solve or self.is_finished:
            return
        self._may_solve, start, simulator = False, time.perf_counter(), self.simulator
        if iterations := self.settings.iterations:
            seconds = max(SOLVING_SHARE * iterations * _SECONDS_AN_ITERATION, 1)
        else:
            deadline = deadline.within(seconds, grace=0)
        table = None
        with contextlib.suppress(Unsolvable, OutOfTime):
            solution = find_solution(simulator.problem, seconds, deadline)
            self.bound, pairs = solution.bound, solution.action_values
            if self.settings.network == "auto":
                table = Candidate(portfolio.TABLE, TrainedPolicy.of(solution, simulator, deadline))
            elif pairs and self.bound and not simulator.hidden_rows:
                self._teacher = ExactTeacher(simulator, solution.lookup, pairs)
        self.seconds += time.perf_counter() - start
        if table and table.trained.policy.is_optimal:
            self.standings.offer(table)
        elif table:
            self.standings.enter(table)

    def compare_baselines(self, deadline: Deadline, may_play: Callable[[float], bool]) -> None:
        """See `Standings.complete`."""
        start = time.perf_counter()
        self.standings.complete(deadline, may_play)
        self.seconds += time.perf_counter() - start

    @np.errstate(over="ignore", invalid="ignore")  # a bad real action can blow a state up
    @private_torch()
    def run(self, budget: float, deadline: Deadline = NEVER) -> None:
        """Train until `budget` seconds have been used in all, pausing at `deadline`."""
        self.solve(SOLVING_SHARE * budget, deadline)
        if self.is_finished:
            return
        origin, iterations = time.perf_counter() - self.seconds, self.settings.iterations
        budget = iterations * _SECONDS_AN_ITERATION if iterations else budget
        if not iterations:
            deadline = deadline.within(budget - self.seconds, grace=max(budget / 10, 0.5))
        try:
            if not self._entrants:
                self._start(budget, deadline)
            while self._entrants and not deadline.has_passed() and self.updates != iterations:
                self.seconds = time.perf_counter() - origin
                self.progress = self.updates / iterations if iterations else self.seconds / budget
                self._train(min(self._entrants, key=lambda own: own.turn), budget, deadline)
            self._validate(budget, deadline, growth=1)
        except OutOfTime:
            if self.best is None:
                raise CannotLearn("the time ran out before any policy was learned") from None
        finally:
            self.seconds = time.perf_counter() - origin

    @np.errstate(over="ignore", invalid="ignore")
    @private_torch()
    def result(self, calibrate: bool = True, deadline: Deadline = NEVER) -> TrainedPolicy | None:
        """`best`, with the errors of its values measured for the search."""
        if (learned := self.standings.learned) is None:
            return None
        best, start, iterations = learned.trained, time.perf_counter(), self.settings.iterations
        errors = best.horizon_errors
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
        best = dataclasses.replace(
            best, seconds=self.seconds, horizon_errors=errors, bound=self.bound
        )
        self.standings.learned = dataclasses.replace(learned, trained=best)
        return best

    def _start(self, budget: float, deadline: Deadline) -> None:
        simulator, settings, standings = self.simulator, self.settings, self.standings
        self._context = context = prepare(
            simulator, settings, self._start_from, self._teacher, budget, self._rng, deadline,
            standings.comparison,
        )  # fmt: skip
        standings.measure_entered(lambda policy: context.validate(policy, deadline))
        with simulator.ground.graph.until(deadline):
            self._entrants = [
                entrant
                for name, kind in portfolio.TRAINERS.items()
                if kind.applies(simulator, settings)
                for entrant in _named(name, kind.variants(context))
            ]
        self._validate(budget, deadline, growth=1)

    def _train(self, entrant: _Entrant, budget: float, deadline: Deadline) -> None:
        """One update or, with workers, one period of them. They train on through a validation."""
        is_fixed = bool(self.settings.iterations)
        with replicated(entrant.trainer, self._workers, self.progress, deadline) as period:
            while not (period.updates and period.end.has_passed()):
                start = time.perf_counter()
                entrant.trainer.update(self.progress, deadline)
                seconds = _SECONDS_AN_ITERATION if is_fixed else time.perf_counter() - start
                entrant.spent, entrant.updates = entrant.spent + seconds, entrant.updates + 1
                entrant.turn += seconds / entrant.share
                period.updates += 1
                is_due = abs(self.progress - self._validated_at) > 1 / _VALIDATIONS and budget > 2
                if is_due and (is_fixed or time.perf_counter() > self._next_validation):
                    self._validate(budget, deadline, _LEAST_GROWTH)
        self.updates += period.updates

    def _validate(self, budget: float, deadline: Deadline, growth: float) -> None:
        """Those whose time has grown by that factor, and the favourite. Then share anew."""
        self._validated_at, start = self.progress, time.perf_counter()
        standings, most = self.standings, max((own.share for own in self._entrants), default=0)
        for own in self._entrants:
            if own.curve and own.spent <= own.curve[-1][0] * (growth if own.share < most else 1):
                continue
            snapshot = own.trainer.snapshot()
            held = standings.learned.returns if standings.learned else None
            own.curve.append((own.spent, self._context.validate(snapshot.policy, deadline, held)))
            candidate = Candidate(own.name, snapshot).with_returns(own.curve[-1][1])
            standings.offer(candidate, own.trainer.losses)
            if isinstance(own.trainer, Adaptive) and (best := self.best):
                better = None if best is candidate.trained else best.policy
                own.trainer.review(candidate.trained.estimate, better, deadline)
        if self._entrants:
            curves = [self._curve(own, budget) for own in self._entrants]
            trials = [own.trial_share(budget) for own in self._entrants]
            shares = race(curves, standings.leader().returns, trials)
            now = min(own.turn for own in self._entrants)
            for own, share in zip(self._entrants, shares, strict=True):
                own.turn, own.share = (own.turn - now) * own.share / share, share
        self._next_validation = start + (time.perf_counter() - start) / _VALIDATION_SHARE

    @staticmethod
    def _curve(entrant: _Entrant, budget: float) -> list[Point]:
        return [Point(spent / budget, returns) for spent, returns in entrant.curve]


def learn(
    simulator: Simulator, settings: LearningSettings, seconds: float, seed: int | None = None
) -> TrainedPolicy:
    """Learn in one go. `settings.iterations`, if given, takes the place of `seconds`."""
    learner = Learner(simulator, settings, seed)
    learner.run(seconds / (1 + CALIBRATION_SHARE))
    trained = learner.result()
    assert trained is not None
    return trained
