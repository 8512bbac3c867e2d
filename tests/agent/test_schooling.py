"""When learning happens, on simulated time."""

import time

import pytest

from ippc_ospi.agent.clock import Clock
from ippc_ospi.agent.schooling import Options, Schooling
from ippc_ospi.learning.learner import Learner
from tests.helpers import Notices, simulator_for, trained_for


@pytest.mark.parametrize(
    ("may_route", "first_steps_cost", "steps"),
    [(False, 0.01, [0, 5]), (False, 0.1, [0, 5, 20]), (True, 0.01, [0, 20])],
    ids=["twice", "again if the server speeds up", "never in the middle of a route"],
)
def test_when_learning_happens(monkeypatch, may_route, first_steps_cost, steps):
    monkeypatch.setattr(Learner, "may_route", may_route)
    now, learned_at, trained = 0.0, [], trained_for("greenhouse")

    def run(learner, budget, pause_at, tick):
        nonlocal now
        seconds = max(min(budget, pause_at or budget) - learner.seconds, 0)
        now, learner.seconds = now + seconds, learner.seconds + seconds
        learned_at.append(clock.steps_played)

    monkeypatch.setattr(time, "monotonic", lambda: now)
    monkeypatch.setattr(Learner, "run", run)
    monkeypatch.setattr(Learner, "result", lambda *_, **__: trained)
    clock = Clock(0, 120, rounds=30, horizon=20)
    schooling = Schooling(simulator_for("greenhouse"), Options(), clock, Notices(), lambda: None)
    for step in range(600):
        before = now
        schooling.advance(is_mid_round=step % 20 > 0)
        learning = now - before
        now += first_steps_cost if step < 5 else 0.01
        clock.end_step(0, 0, learning)
    assert learned_at == steps
    assert 55 < schooling.seconds < 72
