"""One session against the local referee, as a record."""

import math

from ippc_ospi import Problem
from ippc_ospi.agent import runtime
from ippc_ospi.agent.config import Options
from ippc_ospi.competition.client import SessionResult
from ippc_ospi.competition.local import run_session
from ippc_ospi.competition.presets import Terms
from ippc_ospi.estimates import Estimate
from ippc_ospi.experiments.ledger import Record


def play(problem: Problem, rounds: int, seconds: float, options: Options) -> SessionResult:
    runtime.warm_up()
    return run_session(problem, Terms(rounds=rounds, time_allowed=seconds), options)


def recorded(result: SessionResult) -> Record:
    assert result.player
    gain = result.player.strategy.gain()
    return {
        "rewards": result.rewards,
        "failure": result.fault and str(result.fault),
        "gain": [gain.mean, gain.error, gain.count] if gain and math.isfinite(gain.error) else None,
    }


def audited_gain(record: Record) -> Estimate:
    """NaN if the rounds could not tell."""
    return Estimate(*record["gain"] or (math.nan, math.nan, 0))


def reward(record: Record) -> Estimate | None:
    """None for a session that failed."""
    return None if record["failure"] else Estimate.of(record["rewards"])
