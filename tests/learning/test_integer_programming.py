"""A plan from the mixed-integer programme of a round."""

import numpy as np
import pytest

from ippc_ospi.deadline import NEVER
from ippc_ospi.learning.trainers.plans.integer_programming import programmed_plan
from ippc_ospi.policies.trajectories import open_loop, record_rounds
from ippc_ospi.simulator import build_simulator
from tests.helpers import made_up


def test_two_narrow_places_are_reached_in_order_and_soonest():
    """Three steps to the key, one to take it, and four to the lock, at a cost of 1 each."""
    problem = made_up(
        """x : { state-fluent, real, default = 0.0 };
        key : { state-fluent, bool, default = false };
        open : { state-fluent, bool, default = false };
        move : { action-fluent, real, default = 0.0 };
        take : { action-fluent, bool, default = false };""",
        """x' = x + move * ~take; key' = key | (take ^ abs[x - 7.7] <= 0.1);
        open' = key ^ abs[x' + 2.2] <= 0.1;""",
        "100 * open' - 1",
        "termination { open; }; action-preconditions { move >= -3; move <= 3; };",
        horizon=9,
    )
    simulator = build_simulator(problem)
    plan = programmed_plan(simulator, NEVER.within(60))
    played = record_rounds(simulator, open_loop(simulator, plan[None]), np.zeros(1, np.uint32))
    assert played.totals(1.0)[0] == pytest.approx(92)
