"""The division of the clock, on simulated time."""

import time

import pytest

from ippc_ospi.agent.clock import Clock
from ippc_ospi.agent.schedule import TrainingSchedule


@pytest.mark.parametrize(
    ("overhead", "forced_share"), [(0.001, 0), (0.04, 0), (0.09, 0), (0.01, 0.5)]
)
def test_a_session_uses_most_of_its_clock_and_never_more(monkeypatch, overhead, forced_share):
    now = 0.0
    monkeypatch.setattr(time, "perf_counter", lambda: now)
    clock = Clock(0, 120, rounds=30, horizon=40)
    for rounds_left in range(30, 0, -1):
        clock.begin_round(rounds_left)
        for step in range(40):
            offered = clock.seconds_a_step()
            searching = 0 if step < 40 * forced_share else 1.1 * offered
            now += overhead + searching
            clock.end_step(offered, searching, 0)
    assert 110 < now < 119


def play(monkeypatch, rounds, horizon, can_take_over, share, pace):
    """Every piece of work runs to its limit. Returns the time taken, and that of learning."""
    now, spent = 0.0, 0.0
    monkeypatch.setattr(time, "perf_counter", lambda: now)
    clock = Clock(0, 60, rounds, horizon)
    schedule = TrainingSchedule(clock, share, False, can_take_over, cached_seconds=None)
    now += clock.for_compiling().seconds_left / 10
    for step in range(rounds * horizon):
        if step % horizon == 0:
            clock.begin_round(rounds - step // horizon)
        start = now
        if phase := schedule.due(spent, step % horizon > 0, search_pays=False):
            now = phase.deadline.limit
            now = clock.for_selection().limit
        learning, offered = now - start, clock.seconds_a_step()
        searching = 1.5 * clock.for_a_decision(0.01).seconds_left
        spent, now = spent + learning, now + searching
        clock.end_step(offered, searching, learning)
        now += 60 * pace(now / 60) / (rounds * horizon)
    return now, spent


@pytest.mark.parametrize("share", [0.6, 0.85])
@pytest.mark.parametrize("can_take_over", [True, False])
@pytest.mark.parametrize(("rounds", "horizon"), [(1, 4), (1, 200), (5, 40), (30, 40)])
def test_every_round_is_played_within_the_rule(monkeypatch, rounds, horizon, can_take_over, share):
    paces = [lambda now: 0.7, lambda now: 0.25 * (now % 0.1 < 0.05)]
    paces += [lambda now, moment=moment: 0.25 * (now > moment) for moment in (0.2, 0.4, 0.6, 0.8)]
    for pace in paces:
        assert play(monkeypatch, rounds, horizon, can_take_over, share, pace)[0] < 60


def test_a_fast_server_leaves_its_time_to_learning_a_plan(monkeypatch):
    assert play(monkeypatch, 10, 200, False, 0.6, lambda now: 0.03)[1] > 33
