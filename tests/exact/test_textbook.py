"""The textbook cases against their marks, which come from programs written apart from ours."""

import csv
import functools

import numpy as np
import pytest

from ippc_ospi import InputError, load_problem, solve
from ippc_ospi.estimates import Estimate
from ippc_ospi.exact.solving import find_solution
from ippc_ospi.policies.files import load_policy, save_policy
from ippc_ospi.policies.rollouts import round_returns
from ippc_ospi.policies.trained import TrainedPolicy
from ippc_ospi.simulator.noise import random_keys
from tests.helpers import TEXTBOOK, rng, simulator_for

with (TEXTBOOK / "marks.csv").open() as file:
    MARKS = {row["case"]: float(row["mark"]) for row in csv.DictReader(file)}
SOLVED = (
    *("inventory1", "inventory20", "car_rental", "fleet30", "admission", "secretary", "gambler"),
    *("maze", "tiger", "jobs40", "two_echelon", "fishery", "inspection", "wards"),
)


@functools.cache
def solution_of(case):
    return find_solution(load_problem(TEXTBOOK / case))


@pytest.mark.parametrize("case", SOLVED)
def test_the_optimum_is_the_mark(case):
    bound = solution_of(case).bound
    assert (bound.value, bound.is_optimum) == (pytest.approx(MARKS[case], rel=1e-5), True)


@pytest.mark.parametrize("case", [*SOLVED, "crews30", "seats"])
def test_the_table_earns_the_mark_after_being_saved(tmp_path, case):
    simulator = simulator_for(TEXTBOOK / case)
    save_policy(TrainedPolicy.of(solution_of(case), simulator), simulator, tmp_path / "table")
    loaded = load_policy(tmp_path / "table", simulator)
    reward = Estimate.of(round_returns(simulator, loaded.policy, random_keys(rng(), 1500)))
    assert reward.mean == pytest.approx(MARKS[case], abs=3.5 * reward.error)
    is_proved = case in SOLVED and case != "inspection"  # whose filter of an integer is not exact
    assert (loaded.policy.is_optimal, loaded.bound) == (is_proved, solution_of(case).bound)


def test_a_shared_limit_gives_the_linear_programmes_bound_and_no_exact_value():
    bound = solution_of("crews30").bound
    assert (bound.value, bound.is_optimum) == (pytest.approx(-10625.61, rel=1e-5), False)
    with pytest.raises(InputError, match=r"cannot be solved exactly.*at most -10625\.6"):
        solve(load_problem(TEXTBOOK / "crews30"))


def test_a_grid_of_real_actions_gives_only_a_lower_bound():
    solution = solution_of("seats")
    assert solution.bound is None
    assert 0.9999 * MARKS["seats"] < solution.lower_bound < MARKS["seats"]


@pytest.mark.parametrize(
    ("case", "reason"),
    [
        ("lqr10", "real-valued"),
        ("bandit", "continuous distribution"),
        ("seasonal_dispatch", r"no precondition bounds its action `send\(s1\)`"),
        ("lost_sales10", "too large"),
    ],
)
def test_what_cannot_be_solved_is_refused_with_the_reason(case, reason):
    with pytest.raises(InputError, match=reason):
        solve(load_problem(TEXTBOOK / case))


def test_a_state_that_the_table_lacks_gets_a_legal_action_and_no_claim():
    simulator = simulator_for(TEXTBOOK / "car_rental")
    policy = TrainedPolicy.of(solution_of("car_rental"), simulator).policy
    states, left = np.array([[20.0, 35.0], [0.0, 0.0]]), np.array([9, 9])
    assert policy.is_optimal_in(states, left).tolist() == [True, False]
    assert policy.propose(states, left, 1).actions.tolist() == [[5, 5]]
