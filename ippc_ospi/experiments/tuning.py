"""Find the search configuration that earns most within a limit on the time a step."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ippc_ospi.agent.base_policy import BasePolicy
from ippc_ospi.errors import InputError
from ippc_ospi.estimates import Estimate, compare
from ippc_ospi.experiments.refereed import policy_actor, refereed_rewards, seconds_a_decision
from ippc_ospi.experiments.trials import Trial, label, paper_grid
from ippc_ospi.search import Search
from ippc_ospi.search.assembly import assemble
from ippc_ospi.search.settings import SearchSettings
from ippc_ospi.simulator import Simulator

_CONFIRMATION_FACTOR = 4  # times as many rounds as a trial has
_SAMPLES = (250, 1000, 4000, 16000, 64000)


@dataclass(frozen=True)
class Confirmation:
    """The winner and the policy alone, on rounds that played no part in choosing."""

    settings: SearchSettings
    winner: Trial
    policy: Estimate
    gain: Estimate

    @property
    def recommended(self) -> SearchSettings:
        """No search at all, if even the winner has earned less than the policy."""
        return self.settings if self.gain.mean >= 0 else SearchSettings(max_discrepancies=0)


@dataclass
class Tuner:
    """Tries search configurations around one policy, on a grid or with Optuna."""

    simulator: Simulator
    base: BasePolicy
    step_seconds: float
    rounds: int
    seed: int
    report: Callable[[Trial], None]
    trials: dict[SearchSettings, Trial] = field(default_factory=dict)

    def search_grid(self) -> None:
        """The paper's LDCFs with each leaf evaluation, and the default search at several sizes."""
        for leaf in ("zero", "value"):
            for settings in paper_grid(leaf):
                self._try(settings)
        for samples in _SAMPLES:
            self._try(SearchSettings(samples=samples))

    def search_widely(self, count: int) -> None:
        try:
            import optuna
        except ImportError:
            raise InputError("--trials needs Optuna: install the `tune` extra") from None
        optuna.logging.set_verbosity(optuna.logging.ERROR)

        def objective(suggest: optuna.Trial) -> float:
            horizon = suggest.suggest_int(
                "horizon", 1, min(self.simulator.problem.horizon, 16), log=True
            )
            values: dict[str, Any] = {
                "horizon": horizon,
                "max_discrepancies": min(suggest.suggest_int("discrepancies", 1, 2), horizon),
                "max_discrepancy_depth": min(suggest.suggest_int("depth", 0, 2), horizon - 1),
                "proposals": (suggest.suggest_int("proposals", 1, 16, log=True), 1),
                "leaf": suggest.suggest_categorical("leaf", ["value", "zero"]),
                "rule": suggest.suggest_categorical("rule", ["paired", "plain"]),
            }
            if values["rule"] == "plain":
                values["width"] = (suggest.suggest_int("width", 1, 8),) * 3 + (1,)
            else:
                values["samples"] = suggest.suggest_int(
                    "samples", _SAMPLES[0], _SAMPLES[-1], log=True
                )
            trial = self._try(SearchSettings(**values))
            if not trial.rewards:
                raise optuna.TrialPruned
            return trial.reward.mean

        sampler = optuna.samplers.TPESampler(seed=self.seed % 2**32)
        optuna.create_study(direction="maximize", sampler=sampler).optimize(objective, count)

    def confirm(self) -> Confirmation:
        played = {settings: trial for settings, trial in self.trials.items() if trial.rewards}
        if not played:
            quickest = min(trial.seconds for trial in self.trials.values())
            raise InputError(
                f"no search fits in {self.step_seconds:g} s a step; "
                f"the quickest took {quickest:.2g} s"
            )
        settings = max(played, key=lambda candidate: played[candidate].reward.mean)
        rounds, seed = _CONFIRMATION_FACTOR * self.rounds, self.seed + 1
        rewards = refereed_rewards(self.simulator, self._online(settings).decide_all, rounds, seed)
        alone = refereed_rewards(self.simulator, policy_actor(self.base.policy), rounds, seed)
        winner = Trial(label(settings), settings.leaf, played[settings].seconds, rewards.tolist())
        return Confirmation(settings, winner, Estimate.of(alone), compare(rewards, alone))

    def _try(self, settings: SearchSettings) -> Trial:
        if settings not in self.trials:
            online, rewards = self._online(settings), []
            seconds = seconds_a_decision(
                online, self.simulator, self.base.policy, self.step_seconds
            )
            if seconds <= self.step_seconds:
                rewards = refereed_rewards(
                    self.simulator, online.decide_all, self.rounds, self.seed
                ).tolist()
            self.trials[settings] = Trial(label(settings), settings.leaf, seconds, rewards)
            self.report(self.trials[settings])
        return self.trials[settings]

    def _online(self, settings: SearchSettings) -> Search:
        base, rng = self.base, np.random.default_rng(self.seed)
        return assemble(self.simulator, base.policy, base.value, settings, rng, base.horizon_errors)
