"""What a finished session came to, as plain data."""

import math
from typing import Any

from ippc_ospi.competition.client import SessionResult
from ippc_ospi.estimates import Estimate
from ippc_ospi.exact.claims import Bound
from ippc_ospi.experiments.bounding import Known, improved
from ippc_ospi.experiments.refereed import policy_actor, quick_rewards
from ippc_ospi.non_finite import for_json, or_none

_MOSTLY = 0.5
_BOUNDING_SHARE, _MOST_BOUNDING_SECONDS = 0.1, 15.0  # of the session's time, after it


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
    is_searched = is_wanted and player.options.agent == "search"
    gain = strategy.gain() if is_searched else None
    is_sampled = is_searched and not player.simulator.is_deterministic
    known = Known(result.bound)
    if is_wanted and result.is_planned_game:  # off the clock too
        seconds = min(_BOUNDING_SHARE * result.seconds, _MOST_BOUNDING_SECONDS)
        base = strategy.base
        known = improved(result.bound, player.simulator, base.policy, base.value, seconds, seed)
    return {
        "instance": result.instance,
        "agent": player.options.agent,
        "semantics": player.problem.semantics,
        "referee": result.referee,
        "rewards": [for_json(reward) for reward in result.rewards],
        "mean": or_none(estimate.mean),
        "ci95": or_none(estimate.ci95),
        **known.keys,
        "error": result.fault and str(result.fault),
        "steps": result.steps,
        "departures": strategy.departures,
        "gain": gain and {
            "mean": or_none(gain.mean),
            "standard_error": or_none(gain.error),
            "ci95": or_none(gain.error and gain.ci95),
        },
        "regret_removed": _regret_removed(gain, alone, known.bound),
        "ruled_out": ruled_out(strategy.headrooms, len(result.rewards)) if is_sampled else None,
        "policy": {
            "source": strategy.given.source,
            "kind": getattr(strategy.base.policy, "kind", "function"),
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


def _regret_removed(gain: Estimate | None, alone: Estimate, bound: Bound | None) -> float | None:
    """Under a bound that is not the optimum, at least so much. None if the regret is in doubt."""
    if not (gain and bound and bound.value - alone.mean > 2 * alone.ci95 + 1e-9):
        return None
    return or_none(min(gain.mean / (bound.value - alone.mean), 1))


def ruled_out(headrooms: list[float], rounds: int) -> dict[str, float | None]:
    """The largest further gain a round from the actions that the search tried, judging by the share
    of steps that had enough samples."""
    known = [own for own in headrooms if own < math.inf]
    share = len(known) / max(len(headrooms), 1)
    return {"gain": sum(known) / share / rounds if share >= _MOSTLY else None, "steps": share}
