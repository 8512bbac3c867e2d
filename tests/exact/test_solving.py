import csv

import pytest

from ippc_ospi import InputError, load_problem, solve
from tests.helpers import DATA, LIFE, made_up

with (DATA / "optimal.csv").open() as file:
    OPTIMA = [row for row in csv.DictReader(file) if int(row["instance"]) <= 3]


@pytest.mark.parametrize("row", OPTIMA, ids=lambda row: row["domain"] + row["instance"])
def test_solve_matches_backward_induction_written_by_hand(row):
    assert solve(load_problem(row["domain"], row["instance"])) == pytest.approx(
        float(row["optimal"]), abs=0.01
    )


@pytest.mark.parametrize("instance", [7, 10])
def test_a_large_instance_is_refused(instance):
    with pytest.raises(InputError, match="too large to solve exactly"):
        solve(load_problem(LIFE, instance))


def test_a_continuous_draw_is_refused():
    with pytest.raises(InputError, match="continuous distribution"):
        solve(made_up("x : { state-fluent, real, default = 0.0 };", "x' = Normal(0, 1);", "x"))


def test_dependent_draws_and_termination_match_a_hand_calculation():
    problem = made_up(
        "hue : { state-fluent, colour, default = @green };"
        "paid : { state-fluent, bool, default = false };",
        "hue' = Discrete(colour, @red : 0.2, @green : 0.3, @blue : 0.5);"
        "paid' = Bernoulli(if (hue' == @blue) then 0.8 else 0.1);",
        "paid'",
        "termination { hue == @red; };",
        horizon=3,
    )
    assert solve(problem) == pytest.approx(0.45 * (1 + 0.8 + 0.64))
