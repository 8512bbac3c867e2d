"""The lowest bound that can be found in some time."""

import contextlib
import math
from collections.abc import Callable

import numpy as np

from ippc_ospi.bounds import Finding
from ippc_ospi.bounds.flat_pomdp import informed_bound
from ippc_ospi.bounds.information_relaxation import highest_return, information_relaxation
from ippc_ospi.bounds.lagrangian_decomposition import lagrangian_decomposition
from ippc_ospi.deadline import Deadline, OutOfTime
from ippc_ospi.exact import Unsolvable, claims
from ippc_ospi.exact.claims import Claim
from ippc_ospi.learning.context import CannotLearn
from ippc_ospi.learning.optimal_values import fit_optimal_values
from ippc_ospi.policies import Policy
from ippc_ospi.policies.baselines import NoopPolicy
from ippc_ospi.policies.innovations import Values
from ippc_ospi.policies.values.greedy import GreedyValue
from ippc_ospi.search.leaves import LeafEvaluation
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.compiler.graph import NotCompilable

_PROVING_SHARE = 0.6  # of the time, at most, for a method that samples nothing
_QUICK_ARGMAX = 3e-5  # seconds; for a slower one, the actor's guess stands in
_FITTING_SHARE = 0.45  # of what is left, for values if there are none


def find_bound(
    simulator: Simulator, policy: Policy | None, value: LeafEvaluation | None,
    rng: np.random.Generator, deadline: Deadline,
) -> Finding:  # fmt: skip
    """A policy and its values are optional, and can only make it tighter. Raises `Unsolvable` with
    the reason if there is no finite bound."""
    problem, world = simulator.problem, simulator.world
    if not world.ground.dynamics:
        raise Unsolvable(f"it is not compiled, because {world.ground.obstacle}")
    if problem.is_open_ended:
        raise Unsolvable(claims.NO_END.reason)
    found, obstacles = list[Finding](), list[str]()

    def attempt(method: Callable[[Deadline], Finding], share: float) -> None:
        try:
            found.append(method(deadline.within(share * deadline.seconds_left, grace=0)))
        except (Unsolvable, NotCompilable, OutOfTime, RecursionError) as error:
            obstacles.append(str(error) or "the time was too short")

    if simulator.hidden_rows:
        attempt(lambda end: informed_bound(problem, rng, end), 0.9)
        if not found:
            attempt(lambda end: _with_state_seen(world, rng, end), 1)
    else:
        attempt(lambda end: lagrangian_decomposition(problem, end), _PROVING_SHARE)
        attempt(lambda end: _with_foresight(simulator, policy, value, rng, end), 1)
    method = "the range of the reward" + "".join(f", since {own}" for own in obstacles[-1:])
    found.append(Finding(Claim.of(highest_return(world), [claims.EACH_STEP_AT_BEST]), method))
    if (best := lowest(found)).claim.upper in (None, math.inf):
        raise Unsolvable(obstacles[-1] if obstacles else "its reward has no limit")
    return best


def lowest(findings: list[Finding]) -> Finding:
    """The first wins a tie."""
    return min(findings, key=lambda own: math.inf if own.claim.upper is None else own.claim.upper)


def _with_state_seen(world: Simulator, rng: np.random.Generator, deadline: Deadline) -> Finding:
    claim, method = information_relaxation(world, NoopPolicy(world), None, rng, deadline)
    return Finding(claim.given([claims.STATE_SEEN]), method)


def _with_foresight(
    simulator: Simulator, policy: Policy | None, value: LeafEvaluation | None,
    rng: np.random.Generator, deadline: Deadline,
) -> Finding:  # fmt: skip
    if not isinstance(value, GreedyValue):
        with contextlib.suppress(OutOfTime, CannotLearn):
            fitting = deadline.within(_FITTING_SHARE * deadline.seconds_left)
            if fitted := fit_optimal_values(simulator, rng, fitting):
                policy, value = fitted.policy, fitted
    if policy is None or not policy.is_searchable:
        policy = NoopPolicy(simulator)
    return information_relaxation(simulator, policy, _values(value, deadline), rng, deadline)


def _values(value: LeafEvaluation | None, deadline: Deadline) -> Values | None:
    if isinstance(value, GreedyValue) and value.policy.cost > _QUICK_ARGMAX:
        return value.policy.guessed_worth
    if value is None:
        return None

    def of_states(states: np.ndarray, steps_to_go: np.ndarray) -> np.ndarray:
        keys = np.zeros(len(steps_to_go), np.uint32)
        return value(states, steps_to_go.clip(min=1), keys, deadline) * (steps_to_go > 0)

    return of_states
