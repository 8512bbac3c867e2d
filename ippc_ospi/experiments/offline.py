"""Training with no session: `ippc-ospi train`, and the same for Python."""

import dataclasses
import logging
import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ippc_ospi.agent import runtime
from ippc_ospi.agent.config import Config
from ippc_ospi.belief import planning_simulator
from ippc_ospi.deadline import NEVER, Deadline
from ippc_ospi.errors import InputError
from ippc_ospi.estimates import Estimate, compare
from ippc_ospi.exact.claims import Bound
from ippc_ospi.experiments.bounding import Known, improved
from ippc_ospi.files import check_outputs
from ippc_ospi.host import uninterrupted
from ippc_ospi.learning.domain import DomainLearner
from ippc_ospi.learning.learner import CALIBRATION_SHARE, SOLVING_SHARE, Learner
from ippc_ospi.learning.portfolio import BASELINES
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.non_finite import or_none
from ippc_ospi.policies.comparison import Comparison, fresh_returns
from ippc_ospi.policies.files import load_policy, read_header, save_policy
from ippc_ospi.policies.trained import TrainedPolicy
from ippc_ospi.problem import Problem
from ippc_ospi.problem.loading import required, with_semantics
from ippc_ospi.simulator import Simulator
from ippc_ospi.workers import Workers

_BASELINE_SHARE = 0.1  # of the time for learning, at most
_MEASURING_SHARE, _LEAST_MEASURING_SECONDS = 0.02, 0.2  # after the time for learning
_BOUNDING_SHARE, _MOST_BOUNDING_SECONDS = 0.2, 120.0  # likewise
_LOOKS = (1 / 8, 1 / 4, 1 / 2)  # the shares of the time after which a wanted gap is checked
_LOOKING_SHARE = 0.6  # of the time so far, for the bound of each


def train(
    problems: Problem | Sequence[Problem],
    out: str | os.PathLike[str],
    *,
    seconds: float,
    network: str | None = None,
    config: Config | None = None,
    threads: int = 1,
    seed: int | None = None,
    start_from: str | os.PathLike[str] | None = None,
    gap: float | None = None,
) -> dict[str, Any]:
    """Write a policy file, and return what `ippc-ospi train --json` prints.

    With several problems, or `network="relational"`, it plays any instance of their domain.
    `start_from` is a policy file to go on from. With a `gap`, such as 0.01, it stops as soon as
    the policy is shown to be within that share of the optimum.
    """
    if not 0 < seconds < math.inf or threads < 1:
        raise InputError("`seconds` and `threads` must be positive")
    config = Config.given(config)
    problems = [*map(required, problems if isinstance(problems, list | tuple) else [problems])]
    start, notify = Path(start_from) if start_from else None, logging.getLogger("ippc_ospi").warning
    inputs = [source.name for problem in problems for source in problem.sources]
    check_outputs({"`out`": Path(out)}, [*inputs, start])
    runtime.load_kernels()
    with Workers(threads - 1, runtime.warm_up, notify) as workers:
        training = OfflineTraining(problems, config, network, seed, workers, start, notify)
        training.run(seconds, Path(out), gap=gap)
        training.find_bound(Path(out))
    return training.facts


class Standing(NamedTuple):
    """On one instance, in fresh rounds."""

    instance: str
    reward: Estimate
    leads: dict[str, Estimate]  # over each baseline


class OfflineTraining:
    """Learns a policy for one instance or for a domain, saves it and measures it."""

    def __init__(
        self, problems: Sequence[Problem], config: Config, network: str | None, seed: int | None,
        workers: Workers, start: Path | None, notify: Callable[[str], None],
    ) -> None:  # fmt: skip
        """`network` takes the place of the configured one."""
        if start and read_header(start)["policy"]["kind"] == "relational":
            network = network or "relational"
        settings = _settings(config.learning, network, len(problems))
        self.simulators = simulators = [
            planning_simulator(with_semantics(problem, config.semantics), prune=True)
            for problem in problems
        ]
        self.trained: TrainedPolicy | None = None  # once it is saved
        self.reward: Estimate | None = None  # a round, over the instances
        self.standings: list[Standing] = []
        self._seed, self._gap, self._known = seed, math.nan, Known(None)
        self._has_met_gap = False
        earlier = load_policy(start, simulators[0], notify=notify) if start else None
        if earlier and not settings.allows(earlier.policy.kind):
            raise InputError(
                f"{start} is a {earlier.policy.kind} policy, which the settings rule out"
            )
        self.is_for_domain = settings.network == "relational"
        self.learner: Learner | DomainLearner
        if self.is_for_domain:
            self.learner = DomainLearner(simulators, settings, seed, earlier, workers)
        else:
            self.learner = Learner(simulators[0], settings, seed, earlier, workers)

    def run(
        self, seconds: float, out: Path, watch: Callable[[float, float | None], None] | None = None,
        gap: float | None = None,
    ) -> None:  # fmt: skip
        """Learn, save and measure. An interruption is raised again once the best policy so far is
        saved. `watch` is told the progress and the best validation."""
        learner, self._gap = self.learner, math.nan if gap is None else gap
        if gap is not None and not (0 < gap < 1 and isinstance(learner, Learner)):
            raise InputError("a gap must be between 0 and 100%, and is for one instance's policy")
        deadline = (
            Deadline(poll=lambda: watch(learner.progress, learner.estimate)) if watch else NEVER
        )
        try:
            if isinstance(learner, Learner):
                self._run_on_instance(learner, seconds, deadline)
            else:
                learner.run(seconds, deadline)
        finally:
            with uninterrupted():
                self._save(self._best(), out)
        if self.trained and (reward := self._measure(self.trained, seconds)):
            self.reward = reward
            self._save(dataclasses.replace(self.trained, estimate=reward.mean), out)

    def find_bound(self, out: Path) -> None:
        """After `run`. It is saved with the policy."""
        if self.trained and isinstance(self.learner, Learner) and not self._has_met_gap:
            share = _LOOKING_SHARE if self._gap > 0 else _BOUNDING_SHARE
            self._bound(self.learner, self.trained, share)
            self._save(dataclasses.replace(self.trained, bound=self.learner.bound), out)

    @property
    def shown_gap(self) -> float | None:
        """From the lower end of the reward's interval to the bound, as a share of the optimum."""
        return _gap(self.trained.bound, self.reward) if self.trained else None

    @property
    def facts(self) -> dict[str, Any]:
        """For `--json`."""
        assert self.trained
        mean, ci95 = (self.reward.mean, self.reward.ci95) if self.reward else (None, None)
        facts = {"instance": self.simulators[0].problem.name, "kind": self.trained.policy.kind}
        instances = [
            {"instance": own.instance, **_figures(own.reward)}
            | {"lead_over": {name: _figures(lead) for name, lead in own.leads.items()}}
            for own in self.standings
        ]
        trend = {"is_improving": self.learner.is_improving, "instances": instances}
        known = self._known._replace(bound=self.trained.bound)
        return facts | known.keys | {"estimate": mean, "ci95": ci95, "gap": self.shown_gap} | trend

    def _run_on_instance(self, learner: Learner, seconds: float, deadline: Deadline) -> None:
        """The baselines come first, so that the race knows what there is to beat."""
        budget = seconds / (1 + CALIBRATION_SHARE)
        learner.solve(SOLVING_SHARE * budget, deadline)
        if learner.settings.network == "auto":
            own = NEVER if learner.settings.iterations else NEVER.within(_BASELINE_SHARE * budget)
            learner.compare_baselines(own, lambda seconds: True)
        for share in _LOOKS if self._gap > 0 and not learner.settings.iterations else ():
            learner.run(budget, deadline.within(share * budget - learner.seconds))
            if self._is_within_gap(learner):
                self._has_met_gap = True
                break
        else:
            learner.run(budget, deadline)
        learner.result()

    def _is_within_gap(self, learner: Learner) -> bool:
        if (trained := self._best()) is None:
            return False
        self._bound(learner, trained, _LOOKING_SHARE)
        seconds = max(learner.seconds / 10, _LEAST_MEASURING_SECONDS)
        self.standings = [self._standing(self.simulators[0], trained, seconds)]
        gap = _gap(learner.bound, self.standings[0].reward)
        return gap is not None and gap <= self._gap

    def _bound(self, learner: Learner, trained: TrainedPolicy, share: float) -> None:
        seconds = min(share * learner.seconds, _MOST_BOUNDING_SECONDS)
        terms = self.simulators[0], trained.policy, trained.value, seconds, self._seed
        self._known = improved(learner.bound, *terms)
        learner.bound = self._known.bound

    def _best(self) -> TrainedPolicy | None:
        learner, trained = self.learner, self.learner.result(calibrate=False)
        if isinstance(learner, DomainLearner) or not trained:
            return trained
        leader = learner.standings.leader().trained
        return dataclasses.replace(leader, seconds=trained.seconds, bound=trained.bound)

    def _save(self, trained: TrainedPolicy | None, out: Path) -> None:
        if trained:
            is_measured = self.reward or trained.policy.is_optimal  # a validation is partly luck
            trained = trained if is_measured else dataclasses.replace(trained, estimate=-math.inf)
            save_policy(trained, self.simulators[0], out)
            self.trained = trained

    def _measure(self, trained: TrainedPolicy, seconds: float) -> Estimate | None:
        share = max(_MEASURING_SHARE * seconds / len(self.simulators), _LEAST_MEASURING_SECONDS)
        each = (
            self.learner.on_each_instance()
            if isinstance(self.learner, DomainLearner)
            else [trained]
        )
        pairs = zip(self.simulators, each, strict=True)
        if not self._has_met_gap:  # or it has just been measured
            self.standings = [self._standing(simulator, own, share) for simulator, own in pairs]
        found = [own.reward for own in self.standings]
        mean = sum(own.mean for own in found) / len(found)
        error = math.hypot(*(own.error for own in found)) / len(found)
        is_known = math.isfinite(mean + error)
        return Estimate(mean, error, min(own.count for own in found)) if is_known else None

    def _standing(self, simulator: Simulator, trained: TrainedPolicy, seconds: float) -> Standing:
        returns, leads = fresh_returns(simulator, trained.policy, self._seed, seconds), {}
        comparison, deadline = Comparison(simulator, self._seed), NEVER.within(seconds, seconds)
        for kind in ("noop", "random", "constant") if len(returns) else ():
            baseline = BASELINES[kind].build(comparison, deadline)
            assert baseline
            if len(theirs := fresh_returns(simulator, baseline, self._seed, seconds / 4)):
                leads[kind] = compare(returns, theirs)
        is_exact = trained.policy.is_optimal and trained.bound
        exact = Estimate(trained.bound.value, 0.0, 2) if trained.bound and is_exact else None
        return Standing(simulator.problem.name, exact or Estimate.of(returns), leads)


def _gap(bound: Bound | None, reward: Estimate | None) -> float | None:
    gap = bound.gap(reward.mean - reward.ci95) if bound and reward else None
    return None if gap is None else or_none(gap)


def _figures(estimate: Estimate) -> dict[str, float | None]:
    return {"mean": or_none(estimate.mean), "ci95": or_none(estimate.ci95)}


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
