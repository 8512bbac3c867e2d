"""Components and bounds against one table of the whole problem, on generated problems."""

import numpy as np
import pytest

from ippc_ospi.deadline import NEVER
from ippc_ospi.estimates import Estimate
from ippc_ospi.exact import solving
from ippc_ospi.exact.draws import EnumerableDraws
from ippc_ospi.exact.solving import find_solution
from ippc_ospi.exact.tabulation import Allowance, tabulate
from ippc_ospi.policies.rollouts import round_returns
from ippc_ospi.policies.trained import TrainedPolicy
from ippc_ospi.simulator import build_simulator
from ippc_ospi.simulator.analysis.components import decompose, whole
from ippc_ospi.simulator.ground_model import GroundModel
from ippc_ospi.simulator.noise import random_keys
from tests.helpers import made_up, rng

DRAWS = ("Bernoulli(P(?t))", "Poisson(P(?t))", "Binomial(2, P(?t))", "(Geometric(P(?t)) - 1)")
COSTS = (
    "sum_{?t : thing} [C(?t) * n(?t) + 2 * (fix(?t) > 0)]",
    "1.5 * (sum_{?t : thing} [C(?t) * n'(?t) * n'(?t)]) + (sum_{?t : thing} [fix(?t)]) / 2",
    "(1 + wet) * (sum_{?t : thing} [C(?t) * (n(?t) > 1) + 0.3 * fix(?t)])",
    "if (wet) then (sum_{?t : thing} [n(?t) + fix(?t)]) else (sum_{?t : thing} [C(?t) * n(?t)])",
)
SHARED = {  # what the three things have in common: a section of the domain, and of the instance
    "nothing": ("", ""),
    "the action limit": ("", "max-nondef-actions = 1;"),
    "a budget": ("(sum_{?t : thing} [C(?t) * fix(?t)]) <= 3.1;", ""),
    "a budget that varies": ("(sum_{?t : thing} [fix(?t)]) < 2 + wet;", ""),
    "a quota": ("(sum_{?t : thing} [fix(?t)]) == 2;", "max-nondef-actions = 2;"),
}


def generated(seed, shared, sections=""):
    random, (precondition, limit) = rng(seed), SHARED[shared]
    numbers = "".join(
        f"P({t}) = {random.uniform(0.4, 0.9):.2f}; C({t}) = {random.uniform(0.5, 3):.2f};"
        for t in "abc"
    )
    return made_up(
        """P(thing) : { non-fluent, real, default = 0.5 };
        C(thing) : { non-fluent, real, default = 1.0 };
        wet : { state-fluent, bool, default = false };
        n(thing) : { state-fluent, int, default = 1 };
        fix(thing) : { action-fluent, int, default = 0 };""",
        "wet' = Bernoulli(0.3 + 0.4 * wet);"
        f"n'(?t) = max[0, min[3, n(?t) - fix(?t) + {DRAWS[seed % 4]}]];",
        f"-({COSTS[random.integers(len(COSTS))]})",
        "action-preconditions { forall_{?t : thing} [fix(?t) >= 0 ^ fix(?t) <= 2];"
        + f"{precondition} }}; {sections}",
        f"non-fluents {{ {numbers} }}; {limit}",
    )


def optimum_of_one_table(problem):
    model = GroundModel(problem, EnumerableDraws)
    table = tabulate(model, whole(model), (), {}, Allowance(100))
    *_, (_, values, _) = table.backward_induction(1.0, np.empty((problem.horizon, 0)), NEVER)
    return values[0]


def reward_of(solution, problem):
    simulator = build_simulator(problem)
    policy = TrainedPolicy.of(solution, simulator).policy
    return Estimate.of(round_returns(simulator, policy, random_keys(rng(), 4000)))


@pytest.fixture
def relaxed(monkeypatch):
    """These problems are so small that they would otherwise be joined again."""
    monkeypatch.setattr(solving, "_MOST_JOINT_STATES", 0)


@pytest.mark.parametrize("seed", range(8))
def test_independent_components_add_up_to_the_whole(seed):
    solution = find_solution(problem := generated(seed, "nothing"))
    assert "3 independent components" in solution.method
    assert solution.bound.value == pytest.approx(optimum_of_one_table(problem), rel=1e-9)
    reward = reward_of(solution, problem)
    assert reward.mean == pytest.approx(solution.bound.value, abs=4 * reward.error)


@pytest.mark.parametrize("shared", list(SHARED)[1:])
@pytest.mark.parametrize("seed", range(4))
def test_the_optimum_lies_between_the_index_policy_and_the_bound(relaxed, seed, shared):
    solution = find_solution(problem := generated(seed, shared))
    optimum, reward = optimum_of_one_table(problem), reward_of(solution, problem)
    assert "Lagrangian" in solution.method
    assert not solution.bound.is_optimum
    unconstrained = find_solution(generated(seed, "nothing")).bound.value
    assert optimum - 1e-9 <= solution.bound.value <= unconstrained + 1e-3
    assert solution.bound.value < (optimum + 3 * unconstrained) / 4 + 1e-3
    assert 1.1 * optimum - 4 * reward.error < reward.mean < optimum + 4 * reward.error


@pytest.mark.parametrize(
    "sections",
    [
        "termination { n(a) == 3; };",
        "termination { wet; };",
        "state-invariants { forall_{?t : thing} [n(?t) <= 2]; };",  # it can be broken
        "state-invariants { forall_{?t : thing} [n(?t) <= 3]; };",
    ],
)
def test_whatever_ends_a_round_ends_it_for_all_components(sections):
    solution = find_solution(problem := generated(1, "nothing", sections))
    assert solution.bound.value == pytest.approx(optimum_of_one_table(problem), rel=1e-9)
    reward = reward_of(solution, problem)
    assert reward.mean == pytest.approx(solution.bound.value, abs=4 * reward.error)


def test_a_dead_end_ends_the_round_for_all_components_and_leaves_only_a_bound():
    claim = find_solution(
        problem := generated(1, "nothing", "state-action-constraints { n(b) <= 2; };")
    ).claim
    assert claim.upper == pytest.approx(optimum_of_one_table(problem), rel=1e-9)
    assert claim.optimum is None


def test_no_bound_is_claimed_where_a_budget_may_leave_no_legal_action(relaxed):
    capacity = "state-action-constraints { (sum_{?t : thing} [n(?t) + fix(?t)]) <= 5; };"
    assert find_solution(generated(1, "nothing", capacity)).bound is None


def jobs(pay, passive="false"):
    return made_up(
        """P(thing) : { non-fluent, real, default = 0.5 };
        W(thing) : { non-fluent, real, default = 1.0 };
        done(thing) : { state-fluent, bool, default = false };
        work(thing) : { action-fluent, bool, default = false };""",
        f"done'(?t) = done(?t) | (if (work(?t)) then Bernoulli(P(?t)) else {passive});",
        f"sum_{{?t : thing}} [{pay}]",
        instance="non-fluents { P(a) = 0.3; W(a) = 5.0; P(b) = 0.9; }; max-nondef-actions = 1;",
    )


@pytest.mark.parametrize(
    ("problem", "is_bandit"),
    [
        (jobs("-W(?t) * ~done(?t)"), True),
        (jobs("-W(?t) * ~done'(?t)"), True),
        (jobs("W(?t) * (done'(?t) ^ ~done(?t)) - 0.6 * work(?t)"), True),
        (jobs("-W(?t) * ~done(?t) - 1.2 * work(?t)"), False),  # worth it only early in a round
        (jobs("W(?t) * (done(?t) ^ work(?t))"), False),  # an arm gets better
        (jobs("-W(?t) * ~done(?t)", "Bernoulli(0.1)"), False),  # it moves by itself
    ],
)
def test_the_myopic_rule_is_claimed_only_where_it_is_optimal(relaxed, problem, is_bandit):
    solution, optimum = find_solution(problem), optimum_of_one_table(problem)
    assert solution.bound.is_optimum == is_bandit
    assert optimum - 1e-9 <= solution.bound.value <= (optimum + 1e-9 if is_bandit else np.inf)


def test_actions_that_meet_in_a_later_state_are_one_component():
    problem = made_up(
        """n(thing) : { state-fluent, int, default = 0 };
        push(thing) : { action-fluent, bool, default = false };""",
        "n'(?t) = push(?t) + (if (?t == @b) then n(@a) else 0);",
        "sum_{?t : thing} [n(?t)]",
    )
    found = decompose(GroundModel(problem)).components
    assert [component.action_rows for component in found] == [[0, 1], [2]]
