"""What a finished session came to, as plain data."""

from typing import Any

from ippc_ospi.competition.client import SessionResult
from ippc_ospi.estimates import Estimate
from ippc_ospi.exact.claims import Bound
from ippc_ospi.experiments.refereed import policy_actor, quick_rewards
from ippc_ospi.non_finite import for_json, or_none


def summarise(result: SessionResult) -> dict[str, Any]:
    """The object that `--json` prints."""
    player, estimate = result.player, Estimate.of(result.rewards)
    assert player is not None
    strategy, compiling = player.strategy, result.compile_seconds + player.compiling_seconds
    learning = strategy.learning_seconds
    thinking = compiling + learning + strategy.search_seconds
    # The base policy alone, off the clock. After a fault the user should not be kept waiting.
    has_policy = player.options.agent in ("search", "policy")
    is_wanted, act = has_policy and not result.fault, policy_actor(strategy.given.policy)
    seed = player.options.seed
    alone = Estimate.of(quick_rewards(player.simulator, act, seed) if is_wanted else [])
    gain = strategy.gain() if is_wanted and player.options.agent == "search" else None
    return {
        "instance": result.instance,
        "agent": player.options.agent,
        "semantics": player.problem.semantics,
        "referee": result.referee,
        "rewards": [for_json(reward) for reward in result.rewards],
        "mean": or_none(estimate.mean),
        "ci95": or_none(estimate.ci95),
        **bound_keys(result.bound),
        "error": result.fault and str(result.fault),
        "steps": result.steps,
        "departures": strategy.departures,
        "gain": gain and {
            "mean": or_none(gain.mean),
            "standard_error": or_none(gain.error),
            "ci95": or_none(gain.error and gain.ci95),
        },
        "policy": {
            "source": strategy.given.source,
            "joined_by": strategy.base.source if strategy.is_joined else None,
            "mean": or_none(alone.mean),
            "standard_error": or_none(alone.error),
            "rounds": alone.count,
        } if has_policy else None,
        "seconds": {
            "total": result.seconds,
            "compiling": compiling,
            "learning": learning,
            "search": strategy.search_seconds,
            "other": result.seconds - thinking,
        },
    }  # fmt: skip


def bound_keys(bound: Bound | None) -> dict[str, float | None]:
    value = bound.value if bound else None
    return {"upper_bound": value, "optimum": value if bound and bound.is_optimum else None}
