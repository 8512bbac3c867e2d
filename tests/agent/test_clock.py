"""The division of the clock, on simulated time."""

import time

import pytest

from ippc_ospi.agent.clock import Clock


@pytest.mark.parametrize(
    ("overhead", "forced_share"), [(0.001, 0), (0.04, 0), (0.09, 0), (0.01, 0.5)]
)
def test_a_session_uses_most_of_its_clock_and_never_more(monkeypatch, overhead, forced_share):
    now = 0.0
    monkeypatch.setattr(time, "monotonic", lambda: now)
    clock = Clock(0, 120, rounds=30, horizon=40)
    for rounds_left in range(30, 0, -1):
        clock.begin_round(rounds_left)
        for step in range(40):
            offered = clock.seconds_a_step()
            searching = 0 if step < 40 * forced_share else 1.1 * offered
            now += overhead + searching
            clock.end_step(offered, searching, 0)
    assert 110 < now < 119
