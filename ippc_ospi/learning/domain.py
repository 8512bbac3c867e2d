"""One policy for a domain: each instance gets an expert, and a relational network imitates all."""

import dataclasses
import time
from collections.abc import Sequence

import numpy as np

from ippc_ospi.deadline import NEVER, Deadline
from ippc_ospi.errors import InputError
from ippc_ospi.estimates import Estimate
from ippc_ospi.learning.context import prepare
from ippc_ospi.learning.learner import Learner
from ippc_ospi.learning.log import LogEntry
from ippc_ospi.learning.race import Point, recent_gain
from ippc_ospi.learning.replicas import replicated
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.learning.trainers import Replicable
from ippc_ospi.learning.trainers.imitation import Imitation
from ippc_ospi.learning.trainers.initialisation import relational_networks
from ippc_ospi.policies.networks.torch_state import private_torch
from ippc_ospi.policies.relational.graph import check_relational
from ippc_ospi.policies.trained import TrainedPolicy
from ippc_ospi.problem.fingerprint import first_difference
from ippc_ospi.simulator import Simulator
from ippc_ospi.workers import ALONE, Workers

_EXPERTS_SHARE = 0.55  # of the budget, at most
_VALIDATIONS = 8
_RESCUE_SECONDS = 2.0  # of imitation after an interruption, within the patience of `docker stop`
# For each instance. More only fit its peculiarities, and the network plays others worse.
_MOST_UPDATES = 600
_NAME = "imitation"  # in the log


class RoundRobin(Replicable):
    """Trainers of one network take turns, and each hands the weights on to the next."""

    def __init__(self, trainers: Sequence[Replicable]) -> None:
        self.context, self.trainers, self._turn = trainers[0].context, trainers, 0

    def update(self, progress: float, deadline: Deadline) -> None:
        weights, self._turn = self.export(), (self._turn + 1) % len(self.trainers)
        self.load(weights)
        self.trainers[self._turn].update(progress, deadline)

    def snapshot(self) -> TrainedPolicy:
        return self.snapshots()[0]

    def snapshots(self) -> list[TrainedPolicy]:
        """On each trainer's instance."""
        weights = self.export()
        for trainer in self.trainers:
            trainer.load(weights)
        return [trainer.snapshot() for trainer in self.trainers]

    @property
    def losses(self) -> tuple[float, float]:
        policy, value = np.mean([trainer.losses for trainer in self.trainers], axis=0)
        return policy, value

    def export(self) -> Sequence[np.ndarray]:
        return self.trainers[self._turn].export()

    def load(self, export: Sequence[np.ndarray]) -> None:
        self.trainers[self._turn].load(export)


class DomainLearner:
    """Its result is at work on the first instance, and so is any `start_from`."""

    def __init__(
        self, simulators: Sequence[Simulator], settings: LearningSettings, seed: int | None = None,
        start_from: TrainedPolicy | None = None, workers: Workers = ALONE,
    ) -> None:  # fmt: skip
        _check(simulators)
        self.simulators, self.settings, self._start = simulators, settings, start_from
        self._rng = np.random.default_rng(seed)
        self._workers = ALONE if settings.iterations else workers
        self.progress, self.updates, self.log = 0.0, 0, list[LogEntry]()
        self.estimate: float | None = None  # the mean over the instances
        self._curve: list[Point] = []
        self._trainer: RoundRobin | None = None
        self._origin = time.perf_counter()

    def run(self, budget: float, deadline: Deadline = NEVER) -> None:
        self._origin = time.perf_counter()
        learners = list[Learner]()
        try:
            self._train_experts(learners, budget, deadline)
            experts = [learner.best for learner in learners if learner.best]
            self.imitate(experts, budget - self._seconds, deadline, _VALIDATIONS)
        except KeyboardInterrupt:  # what the experts have learned is of use only once imitated
            experts = [learner.best for learner in learners if learner.best]
            if experts and not self.updates:
                self._workers, self.simulators = ALONE, self.simulators[: len(experts)]
                self.imitate(experts, _RESCUE_SECONDS)
            raise

    @np.errstate(over="ignore", invalid="ignore")
    @private_torch()
    def imitate(
        self, experts: Sequence[TrainedPolicy], seconds: float, deadline: Deadline = NEVER,
        validations: int = 0,
    ) -> None:  # fmt: skip
        """One expert for each instance."""
        start, before, iterations = time.perf_counter(), self.progress, self.settings.iterations
        self._trainer = trainer = self._student(experts, seconds, deadline)
        done, most = 0.0, iterations or _MOST_UPDATES * len(experts)
        while done < 1:
            with replicated(trainer, self._workers, done, deadline) as period:
                while not (period.updates and period.end.has_passed()):
                    trainer.update(done, deadline)
                    period.updates += 1
            self.updates += period.updates
            spent = 0.0 if iterations else (time.perf_counter() - start) / max(seconds, 1e-9)
            done = min(max(spent, self.updates / most), 1)
            self.progress = before + (1 - before) * done
            if len(self.log) < int(done * validations):
                self._validate(trainer, deadline)

    @private_torch()
    def result(self, calibrate: bool = False) -> TrainedPolicy | None:
        """The latest network. Choosing by the instances' rewards would favour them over others, and
        its values are calibrated on the instance that it comes to play."""
        if not (self._trainer and self.updates):
            return None
        return dataclasses.replace(self._trainer.snapshot(), seconds=self._seconds)

    def on_each_instance(self) -> list[TrainedPolicy]:
        return self._trainer.snapshots() if self._trainer else []

    @property
    def is_improving(self) -> bool:
        """Whether the latter part of the imitation has gained significantly, over all instances."""
        return bool(self._curve) and recent_gain(self._curve).sign > 0

    @property
    def _seconds(self) -> float:
        return time.perf_counter() - self._origin

    def _train_experts(self, learners: list[Learner], budget: float, deadline: Deadline) -> None:
        """Each from the whole portfolio. One that is solved leaves its time to the later ones."""
        settings = self.settings.model_copy(update={"network": "auto"})
        for place, simulator in enumerate(self.simulators):
            left = max(_EXPERTS_SHARE * budget - self._seconds, budget / 10)
            seed = int(self._rng.integers(2**62))
            learners.append(learner := Learner(simulator, settings, seed, None, self._workers))
            learner.run(left / (len(self.simulators) - place), deadline)
            self.progress = min(self._seconds / budget, _EXPERTS_SHARE)

    def _student(
        self, experts: Sequence[TrainedPolicy], seconds: float, deadline: Deadline
    ) -> RoundRobin:
        starts = [self._start, *experts[1:]]
        share = max(seconds / len(experts), 1)
        contexts = [
            prepare(simulator, self.settings, start, None, share, self._rng, deadline)
            for simulator, start in zip(self.simulators, starts, strict=True)
        ]
        networks = relational_networks(contexts, contexts[0].domain_start)
        pupils = zip(contexts, networks, experts, strict=True)
        return RoundRobin([Imitation(own, *pair, e.policy, e.value) for own, pair, e in pupils])

    def _validate(self, trainer: RoundRobin, deadline: Deadline) -> None:
        pairs = zip(trainer.trainers, trainer.snapshots(), strict=True)
        returns = [own.context.validate(trained.policy, deadline) for own, trained in pairs]
        rounds = min(map(len, returns))
        self._curve.append(Point(self.updates, np.mean([own[:rounds] for own in returns], axis=0)))
        self.estimate = estimate = float(np.mean([own.mean() for own in returns]))
        entry = self._seconds, self.updates, _NAME, estimate, *trainer.losses, True, _NAME
        self.log.append(LogEntry(*entry, Estimate.of(self._curve[-1].returns).ci95))


def _check(simulators: Sequence[Simulator]) -> None:
    first = simulators[0].problem
    for simulator in simulators:
        check_relational(simulator)
        other = simulator.problem
        if difference := first_difference(first.domain_parts, other.domain_parts):
            raise InputError(f"{first.name} and {other.name} are of two domains: {difference}")
