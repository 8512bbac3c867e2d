"""Training with no session: `ippc-ospi train`, and the same for Python."""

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
from ippc_ospi.experiments.summary import bound_keys
from ippc_ospi.files import check_writable
from ippc_ospi.learning.domain import DomainLearner
from ippc_ospi.learning.portfolio import CALIBRATION_SHARE, Learner
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.policies.files import save_policy
from ippc_ospi.problem import Problem
from ippc_ospi.problem.loading import with_semantics
from ippc_ospi.workers import Workers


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
    config, problems = config or Config(), [problems] if isinstance(problems, Problem) else problems
    check_writable(Path(out))
    runtime.load_kernels()
    with Workers(threads - 1, runtime.warm_up, logging.getLogger("ippc_ospi").warning) as workers:
        training = OfflineTraining(problems, config, network, seed, workers)
        training.run(seconds)
    return training.save(Path(out))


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
        self.is_for_domain = settings.network == "relational"
        self.learner: Learner | DomainLearner
        if self.is_for_domain:
            self.learner = DomainLearner(simulators, settings, seed, None, workers)
        else:
            self.learner = Learner(simulators[0], settings, seed, None, workers)

    def run(
        self, seconds: float, watch: Callable[[float, float | None], None] | None = None
    ) -> None:
        """`watch` is told the progress and the latest estimate."""
        learner = self.learner
        deadline = (
            Deadline(poll=lambda: watch(learner.progress, learner.estimate)) if watch else NEVER
        )
        learner.run(seconds / (1 + CALIBRATION_SHARE * (not self.is_for_domain)), deadline)

    def save(self, path: Path, calibrate: bool = True) -> dict[str, Any]:
        """Returns the facts for `--json`: none, if there is no policy yet."""
        if (trained := self.learner.result(calibrate)) is None:
            return {}
        save_policy(trained, self.simulators[0], path)
        first = self.simulators[0].problem
        facts: dict[str, Any] = {"instance": first.name, "kind": trained.policy.kind}
        facts |= bound_keys(None if first.is_open_ended else trained.bound)
        return facts | {"estimate": self.learner.estimate}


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
