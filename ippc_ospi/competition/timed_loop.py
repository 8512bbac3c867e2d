"""The organisers' loop of IPPC 2023 and later, on the local referee: timers, and no server."""

import time

import numpy as np

from ippc_ospi.agent.clock import Timers
from ippc_ospi.agent.config import Options
from ippc_ospi.agent.listener import Listener
from ippc_ospi.agent.timed import TimedPlayer
from ippc_ospi.competition.client import SessionResult
from ippc_ospi.errors import OspiError
from ippc_ospi.problem import Problem
from ippc_ospi.problem.loading import with_semantics
from ippc_ospi.referee import Referee


def play_with_timers(
    problem: Problem, options: Options, rounds: int, setup_seconds: float, round_seconds: float
) -> SessionResult:
    """Only the player's own time counts. An overrun or an illegal action is the result's fault."""
    referee, started = Referee(problem), time.perf_counter()
    planned = with_semantics(problem, options.config.semantics)
    clock = Timers(started, setup_seconds, round_seconds, problem.horizon)
    timed = TimedPlayer(planned, options, clock, Listener())
    result = SessionResult(
        problem.name, rounds, setup_seconds + rounds * round_seconds, referee=referee.name,
        compile_seconds=timed.compile_seconds, player=timed.player,
        is_planned_game=planned is problem or problem.is_same_for_both_referees,
    )  # fmt: skip
    try:
        if time.perf_counter() - started > setup_seconds:
            raise OspiError("the set-up overran its timer")
        for noise in np.random.default_rng([options.seed or 0, 1]).spawn(rounds):
            _play_round(timed, referee, noise, round_seconds, result)
    except OspiError as error:
        result.fault = error
    finally:
        timed.close()
    result.seconds = time.perf_counter() - started
    return result


def _play_round(
    timed: TimedPlayer, referee: Referee, noise: np.random.Generator, seconds: float,
    result: SessionResult,
) -> None:  # fmt: skip
    problem, name = referee.problem, f"round {len(result.rewards) + 1}"
    state, observation = problem.initial_state, problem.observations.defaults
    total, step, is_over = 0.0, 0, False
    while not is_over:
        percept = observation if problem.is_partially_observed else state
        start = time.perf_counter()
        with timed.interruptible():
            action = timed.act(percept, problem.steps_to_go(step))
        if (seconds := seconds - (time.perf_counter() - start)) < 0:
            raise OspiError(f"{name} overran its timer")
        if fault := referee.violation(state, action):
            raise OspiError(f"an illegal action in {name}: {fault}")
        referee.seed(int(noise.integers(2**62)))
        state, observation, reward, is_terminal = referee.step(state, action)
        total, step = total + problem.discount**step * reward, step + 1
        is_over = is_terminal or not problem.steps_to_go(step)
    timed.end_round()
    result.rewards.append(total)
    result.steps += step
