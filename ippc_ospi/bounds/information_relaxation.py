"""Information relaxation (Brown, Smith and Sun 2010).

A planner who knows a round's noise earns at least as much as any policy, also after a penalty whose
mean is 0 for one who does not. So the mean of its optima is a bound for any values in the penalty,
and a tight one for good values. A pilot chooses the inner solver, and fresh paths give the bound.
"""

import contextlib
import dataclasses
import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ippc_ospi.bounds import Finding
from ippc_ospi.bounds.inner_problems import (
    DynamicProgramming,
    InnerSolver,
    LinearProgramming,
    Prepared,
)
from ippc_ospi.bounds.penalties import GradientPenalty
from ippc_ospi.deadline import Deadline, OutOfTime
from ippc_ospi.estimates import Estimate, upper_limit
from ippc_ospi.exact import TooLarge, claims
from ippc_ospi.exact.claims import SAMPLED_LEVEL, Claim
from ippc_ospi.policies import Policy
from ippc_ospi.policies.innovations import Values
from ippc_ospi.programmes.unrolling import Unroller, visited
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.noise import random_keys

_PILOT_PATHS, _FEWEST_PATHS, _MOST_PATHS = 8, 12, 20_000
_PILOT_SHARES = 0.08, 0.45  # of the time, at most: for dynamic programming, and for all
_DRAWS = 16, 256  # for the mean in a penalty: the fewest and the most
_WANTED_PATHS = 150  # more time goes to the draws
_BATCH_SECONDS = 0.3  # of dynamic programming, which keeps its memory small
_WEIGHTS = (0.6, 1.0, 0.0)


class _Trial(NamedTuple):
    solver: InnerSolver
    optima: np.ndarray
    seconds: float  # a path

    def forecast(self, seconds: float) -> float:
        """Of the bound that it would give in that time."""
        paths = min(seconds / self.seconds, _MOST_PATHS)
        if paths < _FEWEST_PATHS or not np.isfinite(self.optima).all():
            return math.inf
        return float(self.optima.mean() + 2.5 * self.optima.std() / math.sqrt(paths))


@np.errstate(all="ignore")
def information_relaxation(
    simulator: Simulator, policy: Policy, values: Values | None, rng: np.random.Generator,
    deadline: Deadline, most_paths: int = _MOST_PATHS,
) -> Finding:  # fmt: skip
    """Raises `Unsolvable` or `OutOfTime`. The `policy` only shows where play is likely to go."""
    if simulator.is_deterministic:
        return _without_noise(simulator, policy, rng, deadline)
    trials = [*_pilot(simulator, policy, values, rng, deadline)]
    best = min(trials, key=lambda own: own.forecast(deadline.seconds_left), default=None)
    if best is None or (best.forecast(deadline.seconds_left) == math.inf):
        is_unbounded = best and not np.isfinite(best.optima).all()
        raise TooLarge(
            "its relaxation has no finite optimum" if is_unbounded else "one round takes too long"
        )
    optima, seconds = list[float](), best.seconds
    with contextlib.suppress(OutOfTime):
        while deadline.seconds_left > 8 * seconds and len(optima) < most_paths:
            count = min(int(deadline.seconds_left / seconds / 2), most_paths - len(optima), 512)
            start, done = time.perf_counter(), len(optima)
            for found in best.solver(random_keys(rng, count), rng, deadline):
                deadline.enforce()  # one that was cut short is valid, but far too high
                optima.append(found)
            seconds = (time.perf_counter() - start) / (len(optima) - done)
    if len(optima) < _FEWEST_PATHS or not np.isfinite(optima).all():
        raise TooLarge("too few of its rounds were bounded in the time")
    method = f"information relaxation on {len(optima):,} rounds, {best.solver.name}"
    return Finding(sampled_claim(simulator, np.array(optima)), method)


def sampled_claim(simulator: Simulator, optima: np.ndarray) -> Claim:
    """From those of the inner problem, on independent paths."""
    return Claim.of(_limit(simulator, optima), [claims.FORESIGHT, claims.SAMPLED])


def _limit(simulator: Simulator, optima: np.ndarray) -> float:
    """Rounds that all agree say only that other outcomes are rare, and not how good those are."""
    if np.ptp(optima) > 1e-9 * np.abs(optima).max():
        return upper_limit(optima, SAMPLED_LEVEL)
    unseen, mean = 1 - (1 - SAMPLED_LEVEL) ** (1 / len(optima)), Estimate.of(optima).mean
    most = highest_return(simulator)
    return mean + unseen * (max(most - mean, 0) if most < math.inf else abs(mean))


def highest_return(simulator: Simulator) -> float:
    """If each step paid the most that the reward's expression can, and the round ended if that
    helped."""
    problem, most = simulator.problem, simulator.reward_range[1]
    return most * float(np.sum(problem.discount ** np.arange(problem.horizon))) if most > 0 else 0.0


def _without_noise(
    simulator: Simulator, policy: Policy, rng: np.random.Generator, deadline: Deadline
) -> Finding:
    solver = LinearProgramming(Unroller(simulator, (), deadline), policy, None, 0)
    solve = solver.prepared(random_keys(rng, 1), rng, deadline)
    if (found := solve(0, max(deadline.seconds_left / 2, 1e-3))(0)) == math.inf:
        raise TooLarge("its relaxation has no finite optimum")
    return Finding(Claim.of(found, [claims.LINEARISED]), "a mixed-integer relaxation of the round")


def _pilot(
    simulator: Simulator, policy: Policy, values: Values | None, rng: np.random.Generator,
    deadline: Deadline,
) -> Iterator[_Trial]:  # fmt: skip
    """Each inner solver on the same few paths."""
    keys, seconds = random_keys(rng, _PILOT_PATHS), deadline.seconds_left
    first, whole = (deadline.within(share * seconds, grace=0) for share in _PILOT_SHARES)

    def draws_for(seconds_a_path: float) -> int:
        return int(np.clip(_DRAWS[0] * seconds / 2 / _WANTED_PATHS / seconds_a_path, *_DRAWS))

    with contextlib.suppress(TooLarge, OutOfTime):
        exact, start = DynamicProgramming(simulator, values, _DRAWS[0]), time.perf_counter()
        optima = np.array([*exact(keys, rng, first)])
        each = (time.perf_counter() - start) / len(keys)
        paths = max(int(_BATCH_SECONDS / each), _PILOT_PATHS)
        exact = dataclasses.replace(exact, draws=draws_for(each) if values else 0, paths=paths)
        yield _Trial(exact, optima, each * max(exact.draws / _DRAWS[0], 1))
        if each * _WANTED_PATHS < seconds / 2:
            return
    with contextlib.suppress(OutOfTime), simulator.ground.graph.until(whole):
        sample = visited(simulator, policy, random_keys(rng, _PILOT_PATHS), whole)
        penalty = values and GradientPenalty(simulator, values, sample)
        draws, each = _DRAWS[0], 0.0
        if penalty:
            start = time.perf_counter()
            penalty(sample[0], simulator.problem.horizon, _DRAWS[1], rng)
            a_draw = (time.perf_counter() - start) * len(sample) / _PILOT_PATHS / _DRAWS[1]
            draws = draws_for(a_draw * _DRAWS[0])
            each = draws * a_draw
        unroller = Unroller(simulator, penalty.nodes if penalty else (), whole)
        linear = LinearProgramming(unroller, policy, penalty or None, draws)
        yield from _linear_trials(linear, linear.prepared(keys, rng, whole), each, seconds, whole)


def _linear_trials(
    linear: LinearProgramming, solver: Prepared, preparing: float, seconds: float,
    deadline: Deadline,
) -> Iterator[_Trial]:  # fmt: skip
    """Each weight of the penalty, and then the best of those with integers."""
    found: dict[float, _Trial] = {}

    def trial(weight: float, integer_seconds: float = 0.0) -> _Trial:
        solve, start, optima = solver(weight, integer_seconds), time.perf_counter(), list[float]()
        for path in range(_PILOT_PATHS):
            optimum = solve(path)
            if deadline.has_passed() and optima and not found:  # it will be the only trial
                break
            deadline.enforce()
            optima.append(optimum)
        own = dataclasses.replace(linear, weight=weight, integer_seconds=integer_seconds)
        own = own if weight else dataclasses.replace(own, penalty=None)
        each = preparing * bool(weight) + (time.perf_counter() - start) / len(optima)
        return _Trial(own, np.array(optima), each)

    for weight in _WEIGHTS if linear.penalty else (0.0,):
        found[weight] = trial(weight)
        yield found[weight]
    best = min(found, key=lambda weight: found[weight].forecast(seconds))
    yield trial(best, seconds / _WANTED_PATHS)
