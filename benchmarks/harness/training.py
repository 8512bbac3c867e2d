"""One cold `train`, and what its policy earns alone in our simulator."""

import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ippc_ospi import Problem
from ippc_ospi.agent import runtime
from ippc_ospi.agent.config import Config
from ippc_ospi.estimates import Estimate
from ippc_ospi.experiments.offline import OfflineTraining
from ippc_ospi.learning.learner import Learner
from ippc_ospi.policies import Policy
from ippc_ospi.policies.innovations import innovations
from ippc_ospi.policies.rollouts import whole_rounds
from ippc_ospi.policies.values.greedy import GreedyPolicy
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.noise import derive, random_keys
from ippc_ospi.workers import ALONE

SECONDS = 60
_MEASURING_SEED, _BATCH, _DRAWS = 3200, 256, 8


def train(
    problem: Problem,
    seed: int,
    times: Sequence[float] = (),
    seconds: float = SECONDS,
    config: Config | None = None,
) -> tuple[OfflineTraining, list[Policy]]:
    """Also the policy that it would have saved at each of those times, and its last."""
    runtime.warm_up()
    start, held = time.perf_counter(), list[Policy]()
    training = OfflineTraining([problem], config or Config(), None, seed, ALONE, None, print)
    learner = training.learner
    assert isinstance(learner, Learner)
    latest = learner.standings.leader().trained.policy

    def watch(*_: object) -> None:
        nonlocal latest
        held.extend(
            [latest] * (sum(own < time.perf_counter() - start for own in times) - len(held))
        )
        latest = learner.standings.leader().trained.policy

    with tempfile.TemporaryDirectory() as folder:
        training.run(seconds, Path(folder, "policy"), watch)
    last = learner.standings.leader().trained.policy
    return training, held + [last] * (len(times) + 1 - len(held))


def returns_alone(simulator: Simulator, policy: Policy, error: float, seconds: float) -> np.ndarray:
    """Of fresh rounds, the same for every policy, until that standard error or time is reached."""
    rng, end = np.random.default_rng(_MEASURING_SEED), time.perf_counter() + seconds
    found = np.empty(0)
    while not len(found) or (Estimate.of(found).error > error and time.perf_counter() < end):
        found = np.append(found, _controlled_returns(simulator, policy, rng))
    return found


def _controlled_returns(
    simulator: Simulator, policy: Policy, rng: np.random.Generator
) -> np.ndarray:
    """A policy with values has their innovations taken from its returns. That adds no bias."""
    problem, keys, totals = simulator.problem, random_keys(rng, _BATCH), np.zeros(_BATCH)
    others = np.random.default_rng(keys)
    for t, step in enumerate(whole_rounds(simulator, policy, keys)):
        rewards, count = step.outcome.rewards, len(step.playing)
        if isinstance(policy, GreedyPolicy):
            draws = random_keys(others, _DRAWS * count).reshape(_DRAWS, count)
            draws[0], left = derive(keys[step.playing], t, 1), np.full(count, problem.horizon - t)
            terms = policy.guessed_worth, step.states, step.actions, left, draws
            rewards = rewards - innovations(simulator, *terms)
        totals[step.playing] += problem.discount**t * rewards
        totals[step.stuck] = -np.inf
    return totals


def figures(returns: np.ndarray) -> list[float]:
    """For a record; `Estimate` takes them."""
    found = Estimate.of(returns)
    return [found.mean, found.error, found.count]


def gap(mark: float, found: Estimate) -> Estimate:
    """The share of the mark by which it falls short."""
    return Estimate((mark - found.mean) / abs(mark), found.error / abs(mark), found.count)


def percent(share: Estimate) -> str:
    return f"{share.mean:z.1%} ± {share.ci95:.1%}"
