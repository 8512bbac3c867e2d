"""What is known of a problem's optimum: for `solve`, and after training or a session."""

import logging
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ippc_ospi.agent import runtime
from ippc_ospi.agent.base_policy import Notify
from ippc_ospi.belief import planning_simulator
from ippc_ospi.bounds import Finding
from ippc_ospi.bounds.portfolio import find_bound, lowest
from ippc_ospi.deadline import NEVER
from ippc_ospi.exact import Unsolvable, claims
from ippc_ospi.exact.claims import Bound, Claim, tightest
from ippc_ospi.exact.solution import Solution
from ippc_ospi.policies import Policy
from ippc_ospi.policies.files import load_policy
from ippc_ospi.problem import Problem
from ippc_ospi.search.leaves import LeafEvaluation
from ippc_ospi.simulator import Simulator

_LEAST_SECONDS = 2.0
_STREAM = 6  # of a seed's random numbers, which nothing else uses
_NO_TIME = "too little time was spent to look for one; `solve` does"


class Known(NamedTuple):
    """The best bound on the optimum or, failing that, the reason why there is none."""

    bound: Bound | None
    obstacle: str | None = None  # why there is none

    @property
    def keys(self) -> dict[str, Any]:
        """For `--json`."""
        bound = self.bound
        return {
            "upper_bound": bound and bound.value,
            "optimum": bound.value if bound and bound.is_optimum else None,
            "is_sampled": bool(bound and bound.is_sampled),
            "bound_note": (bound.method or None) if bound else self.obstacle,
        }


def improved(
    bound: Bound | None, simulator: Simulator, policy: Policy, value: LeafEvaluation | None,
    seconds: float, seed: int | None,
) -> Known:  # fmt: skip
    """The lower of that bound and the best that can be found in the time. A failure here must not
    lose the result that it is for."""
    if (bound and bound.is_optimum) or seconds < _LEAST_SECONDS:
        return Known(bound, _NO_TIME)
    try:
        found = find_bound(simulator, policy, value, _rng(seed), NEVER.within(seconds, grace=0))
        return Known(tightest(bound, found.bound))
    except Unsolvable as error:
        return Known(bound, str(error))
    except Exception as error:
        logging.getLogger("ippc_ospi").warning(f"looking for a bound failed ({error!r})")
        return Known(bound, "looking for one failed")


def beyond_tables(
    problem: Problem, solution: Solution | None, file: Path | None, seconds: float,
    seed: int | None, notify: Notify,
) -> Finding:  # fmt: skip
    """What the `solution` claims, with the best upper bound that can be found in the time. Raises
    `Unsolvable` if there is neither."""
    runtime.warm_up(notify)
    deadline, simulator = NEVER.within(seconds, grace=0), planning_simulator(problem, prune=True)
    trained = load_policy(file, simulator, notify=notify) if file else None
    policy, value = (trained.policy, trained.value) if trained else (None, None)
    if solution is None:
        return find_bound(simulator, policy, value, _rng(seed), deadline)
    own = Finding(solution.claim, solution.method)
    if claims.HEAVY_TAIL in own.claim.caveats:  # samples would miss it too
        return own
    try:
        best = lowest([own, find_bound(simulator, policy, value, _rng(seed), deadline)])
    except Unsolvable as error:
        notify(f"note: no other bound was found, since {error}")
        return own
    if best is own or own.claim.lower is None:
        return best
    both = Claim(best.claim.upper, own.claim.lower, own.claim.caveats + best.claim.caveats)
    return Finding(both, f"{own.method}; and {best.method}")


def _rng(seed: int | None) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_STREAM,)))
