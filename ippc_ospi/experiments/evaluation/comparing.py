"""Play several policies on common noise, and say what each earns and how they differ."""

import contextlib
import logging
import math
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from ippc_ospi.agent.base_policy import Notify, PolicyFile
from ippc_ospi.agent.listener import Played
from ippc_ospi.agent.own import OwnPolicy
from ippc_ospi.belief import planning_simulator
from ippc_ospi.errors import InputError, suggestion
from ippc_ospi.estimates import Estimate
from ippc_ospi.exact.claims import tightest
from ippc_ospi.experiments.bounding import Known
from ippc_ospi.experiments.evaluation.naming import file_of, name_of, resolved
from ippc_ospi.experiments.evaluation.tally import RunningMean, Tally
from ippc_ospi.experiments.refereed import policy_actor, refereed_steps
from ippc_ospi.experiments.trace import Trace
from ippc_ospi.files import check_outputs
from ippc_ospi.non_finite import or_none
from ippc_ospi.policies import Policy
from ippc_ospi.policies.rollouts import Step, whole_rounds
from ippc_ospi.problem import Problem
from ippc_ospi.problem.loading import required
from ippc_ospi.referee import Referee
from ippc_ospi.simulator.analysis.reward_terms import RewardTerms
from ippc_ospi.simulator.compiler.graph import NotCompilable
from ippc_ospi.simulator.noise import random_keys

_QUANTILES, _WORST_SHARE = (5, 25, 50, 75, 95), 0.05
_MOST_ROUNDS, _MOST_NUMBERS = 2048, 2**21  # side by side, and in their states
_STREAM = 5  # of a seed's random numbers, which neither a session nor `train` uses
_MOST_BANDS = 12
Named = PolicyFile | OwnPolicy


def evaluate(
    problem: Problem,
    policies: Named | Sequence[Named],
    *,
    rounds: int = 1000,
    seed: int = 0,
    referee: bool = False,
    trace: PolicyFile | None = None,
    plot: PolicyFile | None = None,
    fluents: Sequence[str] = (),
) -> dict[str, Any]:
    """Play each policy on the same noise, and return what `ippc-ospi evaluate --json` prints.

    A policy is a file, a baseline's name, `module:name`, or anything else that `Planner` takes.
    `trace` is a CSV file to write, and `plot` an image, which has bands for the `fluents`.
    """
    named = list(policies) if isinstance(policies, list | tuple) else [policies]
    if not (named and isinstance(rounds, int) and isinstance(seed, int) and rounds > 0 <= seed):
        raise InputError("`evaluate` needs a policy, at least one round, and a seed from 0 on")
    inputs = [file_of(os.fspath(own)) for own in named if isinstance(own, str | os.PathLike)]
    inputs += [Path(source.name) for source in required(problem).sources]
    trace_path, plot_path = (Path(path) if path else None for path in (trace, plot))
    check_outputs({"the trace": trace_path, "the plot": plot_path}, inputs)
    if plot_path:
        from ippc_ospi.experiments.evaluation import plots  # Matplotlib takes long to load

        plots.check_format(plot_path)
    banded = _rows(problem, fluents) if plot_path else []
    notify = logging.getLogger("ippc_ospi").warning
    evaluation = Evaluation(problem, named, seed, referee, banded, notify)
    recorded = Trace(problem, problem.states) if trace_path else None
    evaluation.play(rounds, recorded)
    if recorded and trace_path:
        recorded.save(trace_path)
    if plot_path:
        labels = [_labels(problem)[row] for row in banded]
        plots.save(evaluation.names, evaluation.tallies, labels, plot_path)
    return evaluation.summary()


class Evaluation:
    """Some policies on one problem, and the tallies of their rounds."""

    def __init__(
        self, problem: Problem, named: Sequence[Any], seed: int, is_refereed: bool,
        banded: list[int], notify: Notify,
    ) -> None:  # fmt: skip
        self._simulator = simulator = planning_simulator(problem)
        self._seed, self._is_refereed, self.names = seed, is_refereed, [*map(name_of, named)]
        found = [resolved(own, simulator, seed, notify) for own in named]
        self._policies = [policy for policy, _ in found]
        self._bound = tightest(*(bound for _, bound in found))
        self._terms = None
        with contextlib.suppress(NotCompilable):
            self._terms = RewardTerms(problem) if simulator.world.ground.dynamics else None
        self.tallies = [Tally(simulator, self._terms, banded) for _ in named]
        self._gaps = {pair: RunningMean() for pair in combinations(range(len(named)), 2)}

    @np.errstate(over="ignore", invalid="ignore")  # a bad real action can blow a state up
    def play(self, rounds: int, trace: Trace | None = None) -> None:
        rng = np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=(_STREAM,)))
        numbers = len(self._simulator.initial_state) + self._simulator.problem.actions.size
        size = int(np.clip(_MOST_NUMBERS // max(numbers, 1), 1, _MOST_ROUNDS))
        for first in range(0, rounds, size):
            keys, totals = random_keys(rng, min(size, rounds - first)), []
            for name, policy, tally in zip(self.names, self._policies, self.tallies, strict=True):
                steps = self._steps(policy, keys)
                if trace:
                    self._record(trace, name, first, steps := list(steps))
                totals.append(tally.add(steps, keys))
            for (one, other), gap in self._gaps.items():
                gap.add(totals[one] - totals[other])

    def summary(self) -> dict[str, Any]:
        simulator, problem = self._simulator, self._simulator.problem
        is_compiled = simulator.world.ground.dynamics and not self._is_refereed
        differences = [
            {"policy": one, "against": other, **_figures(gap.estimate), "sign": gap.estimate.sign}
            for (one, other), gap in self._gaps.items()
        ]
        return {
            "instance": problem.name,
            "semantics": problem.semantics,
            "simulator": "the compiled simulator" if is_compiled else Referee(problem).name,
            "rounds": self.tallies[0].rounds,
            "seed": self._seed,
            **Known(self._bound, "no policy's file holds one; `solve` looks for one").keys,
            "policies": [*map(self._described, self.names, self.tallies)],
            "differences": differences,
        }

    def _steps(self, policy: Policy, keys: np.ndarray) -> Iterable[Step]:
        simulator, horizon = self._simulator, self._simulator.problem.horizon
        if not self._is_refereed:
            return whole_rounds(simulator, policy, keys)
        seeds = keys.astype(np.int64)[:, None] * 2**30 + np.arange(horizon) * 2**10
        return refereed_steps(simulator, policy_actor(policy), seeds)

    def _record(self, trace: Trace, name: str, first: int, steps: list[Step]) -> None:
        size, rounds = self._simulator.problem.states.size, defaultdict[int, list[Played]](list)
        for step in steps:
            actions = self._simulator.coding.to_vectors(step.actions)
            parts = step.playing, step.states[:size].T, actions.T, step.outcome.rewards.tolist()
            for number, state, action, reward in zip(*parts, strict=True):
                rounds[number].append(Played(state, action, reward))
        for number, played in sorted(rounds.items()):
            trace.add(name, first + number + 1, played)

    def _described(self, name: str, tally: Tally) -> dict[str, Any]:
        layout, sample = self._simulator.problem.actions, np.sort(tally.sample)
        sample = np.array([math.nan]) if tally.failures else sample
        worst = sample[: math.ceil(_WORST_SHARE * len(sample))].mean()
        terms = defaultdict[str, float](float)  # a term may be written twice
        for term, total in zip(
            self._terms.names if self._terms else (), tally.term_sums, strict=True
        ):
            terms[term] += total / tally.rounds
        return {
            "name": name,
            **_figures(tally.reward),
            "failures": tally.failures,
            "quantiles": {str(q): or_none(np.percentile(sample, q)) for q in _QUANTILES},
            "worst_5_percent": or_none(worst),
            "reward_terms": {term: or_none(total) for term, total in terms.items()},
            "actions": {
                layout.label(row): or_none(total / tally.rounds)
                for row, total in enumerate(tally.action_sums)
            },
        }


def _figures(estimate: Estimate) -> dict[str, float | None]:
    figures = {"mean": estimate.mean, "ci95": estimate.ci95, "standard_error": estimate.error}
    return {name: or_none(number) for name, number in figures.items()}


def _labels(problem: Problem) -> list[str]:
    layouts = problem.states, problem.actions
    return [layout.label(row) for layout in layouts for row in range(layout.size)]


def _rows(problem: Problem, fluents: Sequence[str]) -> list[int]:
    """A name alone stands for all its groundings. By default, the first of each fluent."""
    labels = ["".join(label.split()).replace("@", "") for label in _labels(problem)]
    names = [label.partition("(")[0] for label in labels]

    def rows_of(wanted: str) -> Iterator[int]:
        wanted = "".join(wanted.split()).replace("@", "")
        if wanted not in labels and wanted not in names:
            hint = suggestion(wanted, [*names, *labels])
            raise InputError(f"`{wanted}` is no state or action fluent{hint}")
        return (row for row, both in enumerate(zip(labels, names, strict=True)) if wanted in both)

    if len(rows := [row for wanted in fluents for row in rows_of(wanted)]) > _MOST_BANDS:
        raise InputError(f"a plot has room for {_MOST_BANDS} ground fluents, not {len(rows)}")
    return rows or [names.index(name) for name in dict.fromkeys(names)][: _MOST_BANDS // 2]
