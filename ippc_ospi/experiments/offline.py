"""Training with no session: `ippc-ospi train`, and the same for Python."""

import dataclasses
import logging
import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from ippc_ospi.agent import runtime
from ippc_ospi.agent.config import Config
from ippc_ospi.belief import planning_simulator
from ippc_ospi.deadline import NEVER, Deadline
from ippc_ospi.errors import InputError
from ippc_ospi.estimates import Estimate
from ippc_ospi.experiments.summary import bound_keys
from ippc_ospi.files import check_outputs
from ippc_ospi.host import uninterrupted
from ippc_ospi.learning.domain import DomainLearner
from ippc_ospi.learning.portfolio import CALIBRATION_SHARE, Learner
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.policies.comparison import fresh_returns
from ippc_ospi.policies.files import save_policy
from ippc_ospi.policies.trained import TrainedPolicy
from ippc_ospi.problem import Problem
from ippc_ospi.problem.loading import required, with_semantics
from ippc_ospi.workers import Workers

_MEASURING_SHARE, _LEAST_MEASURING_SECONDS = 0.02, 0.2  # after the time for learning


def train(
    problems: Problem | Sequence[Problem],
    out: str | os.PathLike[str],
    *,
    seconds: float,
    network: str | None = None,
    config: Config | None = None,
    threads: int = 1,
    seed: int | None = None,
) -> dict[str, Any]:
    """Write a policy file, and return what `ippc-ospi train --json` prints.

    With several problems, or `network="relational"`, it plays any instance of their domain.
    """
    if not 0 < seconds < math.inf or threads < 1:
        raise InputError("`seconds` and `threads` must be positive")
    config = Config.given(config)
    problems = [*map(required, problems if isinstance(problems, list | tuple) else [problems])]
    check_outputs({"`out`": Path(out)}, [s.name for problem in problems for s in problem.sources])
    runtime.load_kernels()
    with Workers(threads - 1, runtime.warm_up, logging.getLogger("ippc_ospi").warning) as workers:
        training = OfflineTraining(problems, config, network, seed, workers)
        training.run(seconds, Path(out))
    return training.facts


class OfflineTraining:
    def __init__(
        self, problems: Sequence[Problem], config: Config, network: str | None, seed: int | None,
        workers: Workers,
    ) -> None:  # fmt: skip
        """`network` takes the place of the configured one."""
        settings = _settings(config.learning, network, len(problems))
        self.simulators = simulators = [
            planning_simulator(with_semantics(problem, config.semantics), prune=True)
            for problem in problems
        ]
        self.trained: TrainedPolicy | None = None  # once it is saved
        self.reward: Estimate | None = None  # a round, over the instances
        self._seed = seed
        self.is_for_domain = settings.network == "relational"
        self.learner: Learner | DomainLearner
        if self.is_for_domain:
            self.learner = DomainLearner(simulators, settings, seed, None, workers)
        else:
            self.learner = Learner(simulators[0], settings, seed, None, workers)

    def run(
        self, seconds: float, out: Path, watch: Callable[[float, float | None], None] | None = None
    ) -> None:
        """Learn, save and measure. An interruption is raised again once the best policy so far is
        saved. `watch` is told the progress and the best validation."""
        learner = self.learner
        deadline = (
            Deadline(poll=lambda: watch(learner.progress, learner.estimate)) if watch else NEVER
        )
        try:
            learner.run(seconds / (1 + CALIBRATION_SHARE * (not self.is_for_domain)), deadline)
            learner.result()
        finally:
            with uninterrupted():
                self._save(learner.result(calibrate=False), out)
        if self.trained and (reward := self._measure(self.trained, seconds)):
            self.reward = reward
            self._save(dataclasses.replace(self.trained, estimate=reward.mean), out)

    @property
    def facts(self) -> dict[str, Any]:
        """For `--json`."""
        assert self.trained
        mean, ci95 = (self.reward.mean, self.reward.ci95) if self.reward else (None, None)
        facts = {"instance": self.simulators[0].problem.name, "kind": self.trained.policy.kind}
        return facts | bound_keys(self.trained.bound) | {"estimate": mean, "ci95": ci95}

    def _save(self, trained: TrainedPolicy | None, out: Path) -> None:
        if trained:
            is_measured = self.reward or trained.policy.is_optimal  # a validation is partly luck
            trained = trained if is_measured else dataclasses.replace(trained, estimate=-math.inf)
            save_policy(trained, self.simulators[0], out)
            self.trained = trained

    def _measure(self, trained: TrainedPolicy, seconds: float) -> Estimate | None:
        if trained.policy.is_optimal and trained.bound:
            return Estimate(trained.bound.value, 0.0, 2)
        share = max(_MEASURING_SHARE * seconds / len(self.simulators), _LEAST_MEASURING_SECONDS)
        policies = [own.policy for own in self.learner.on_each_instance()]
        found = [
            Estimate.of(fresh_returns(simulator, policy, self._seed, share))
            for simulator, policy in zip(self.simulators, policies, strict=True)
        ]
        mean = sum(own.mean for own in found) / len(found)
        error = math.hypot(*(own.error for own in found)) / len(found)
        is_known = math.isfinite(mean + error)
        return Estimate(mean, error, min(own.count for own in found)) if is_known else None


def _settings(settings: LearningSettings, network: str | None, instances: int) -> LearningSettings:
    network = network or settings.network
    if not instances:
        raise InputError("there is no problem to train on")
    if instances > 1 and network not in ("auto", "relational"):
        raise InputError(
            f"a {network} network fits one instance, but {instances} were given; "
            "name one, or choose the relational network"
        )
    changes = {"network": "relational" if instances > 1 else network}
    return LearningSettings.checked(settings.model_dump() | changes, "the arguments")
