"""When learning happens, on simulated time."""

import time

import pytest

from ippc_ospi.agent.clock import Clock
from ippc_ospi.agent.schedule import TrainingSchedule


@pytest.mark.parametrize(
    ("can_take_over", "first_steps_cost", "steps"),
    [(True, 0.01, [0, 5]), (True, 0.1, [0, 5, 20]), (False, 0.01, [0, 20])],
    ids=["twice", "again if the server speeds up", "never in the middle of a plan"],
)
def test_when_learning_happens(monkeypatch, can_take_over, first_steps_cost, steps):
    now, spent, learned_at = 0.0, 0.0, []
    monkeypatch.setattr(time, "perf_counter", lambda: now)
    clock = Clock(0, 120, rounds=30, horizon=20)
    schedule = TrainingSchedule(clock, 0.6, False, can_take_over, cached_seconds=None)
    for step in range(600):
        learning = 0
        if step % 20 == 0:
            clock.begin_round(30 - step // 20)
        if phase := schedule.due(spent, is_mid_round=step % 20 > 0):
            learning = phase.deadline.seconds_left
            learned_at.append(step)
        now, spent = now + learning + (first_steps_cost if step < 5 else 0.01), spent + learning
        clock.end_step(0, 0, learning)
    assert learned_at == steps
    assert 55 < spent < 72


@pytest.mark.parametrize(("search_pays", "share"), [(True, 0.6), (False, 0.74)])
def test_the_time_of_a_search_that_does_not_pay_goes_to_learning(monkeypatch, search_pays, share):
    now = 0.0
    monkeypatch.setattr(time, "perf_counter", lambda: now)
    clock = Clock(0, 120, rounds=30, horizon=20)
    schedule = TrainingSchedule(clock, 0.6, False, True, cached_seconds=None)
    for step in range(600):
        if step % 20 == 0:
            clock.begin_round(30 - step // 20)
        phase = schedule.due(now, step % 20 > 0, search_pays or step < 60)
        now += (learning := phase.deadline.seconds_left if phase else 0)
        clock.end_step(0, 0, learning)
    assert now == pytest.approx(share * 118, abs=1)  # the rest is kept for a slowdown
