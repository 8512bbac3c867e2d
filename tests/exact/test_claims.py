"""Every claim of `solve` against brute force, on the referee's own steps."""

import functools
import itertools
import math
import random

import numpy as np
import pytest

from ippc_ospi import InputError, solve
from ippc_ospi.exact import Unsolvable, solving
from ippc_ospi.exact.solving import find_solution
from ippc_ospi.problem import Source, read_problem
from ippc_ospi.referee import Referee
from tests.helpers import hidden, made_up, parse, rddl

HORIZON = 4
COIN = "coin : { interm-fluent, bool };"


def generated(seed):
    """The text with `DRAW` for its one coin, so that brute force can play both of its sides."""
    pick = random.Random(seed)
    numbers = [pick.randint(-4, 3) for _ in range(4)]
    ending = pick.choice(["", "", "termination { over; };", "termination { n(@a) >= 2; };"])
    invariant = pick.choice(["", "heat <= 2.0;", "n(@b) <= 1;", "heat <= 100.0;"])
    rule = pick.choice(
        [
            "true;",
            "(sum_{?t : thing} go(?t)) >= 1;",
            "(sum_{?t : thing} go(?t)) <= 1;",
            "n(@a) <= 1;",
            "(sum_{?t : thing} [go(?t) + n(?t)]) <= 3; (sum_{?t : thing} go(?t)) >= 1;",
            "forall_{?t : thing} [go(?t) => n(?t) < 1]; (sum_{?t : thing} go(?t)) >= 1;",
        ]
    )
    text = rddl(
        COIN
        + """n(thing) : { state-fluent, int, default = 0 };
        heat : { state-fluent, real, default = 0.0 };
        over : { state-fluent, bool, default = false };
        go(thing) : { action-fluent, bool, default = false };""",
        """coin = DRAW; over' = coin; heat' = heat + 0.75 * go(@c);
        n'(?t) = min[2, n(?t) + go(?t)];""",
        "{} + {} * coin + (sum_{{?t : thing}} [{} * go(?t) + {} * n(?t)])".format(*numbers),
        f"{ending} action-preconditions {{ {rule} }};"
        + f"state-invariants {{ {invariant} }};" * bool(invariant),
        horizon=HORIZON,
    )
    return text, pick.choice(["pyrddlgym", "rddlsim"]), pick.choice([0.1, 0.5])


def brute_force(text, semantics, chance):
    """The optimum if a dead end merely ends the round, and if it must be avoided."""
    problems = [
        read_problem([Source("t", text.replace("DRAW", side))], None, semantics)
        for side in ("true", "false")
    ]
    heads, tails = map(Referee, problems)
    actions = [np.array(a, float) for a in itertools.product((0, 1), repeat=3)]

    @functools.cache
    def moves(state):
        state = np.array(state)
        legal = [a for a in actions if heads.violation(state, a) is None]
        return [[(chance, heads.step(state, a)), (1 - chance, tails.step(state, a))] for a in legal]

    @functools.cache
    def value(state, steps, dead_end):
        def of(p, step):
            is_over = step.is_terminal or steps == 1
            later = 0 if is_over else value(tuple(step.state), steps - 1, dead_end)
            return p * (step.reward + later)

        return max((sum(of(*side) for side in move) for move in moves(state)), default=dead_end)

    start = tuple(problems[0].initial_state)
    return value(start, HORIZON, 0), value(start, HORIZON, -math.inf)


@pytest.mark.parametrize("seed", range(40))
def test_every_claim_holds_however_a_dead_end_is_read(seed, monkeypatch):
    text, semantics, chance = generated(seed)
    lenient, strict = brute_force(text, semantics, chance)
    source = Source("t", text.replace("DRAW", f"Bernoulli({chance})"))
    problem = read_problem([source], None, semantics)
    whole = find_solution(problem).claim
    monkeypatch.setattr(solving, "_MOST_JOINT_STATES", 0)  # so that budgets are relaxed
    for claim in (whole, find_solution(problem).claim):
        assert claim.upper is None or claim.upper >= lenient - 1e-9
        assert claim.lower is None or claim.lower <= strict + 1e-9
        assert claim.optimum is None or claim.optimum == pytest.approx(strict, abs=1e-9)
    assert whole.upper == pytest.approx(lenient, abs=1e-9)
    assert (whole.optimum is not None) == math.isclose(lenient, strict, abs_tol=1e-9)


def bet(reward, rules=""):
    fluents = "x : { state-fluent, int, default = 0 }; n : { action-fluent, int, default = 0 };"
    return fluents, "x' = x;", reward, f"action-preconditions {{ n >= 0; {rules or 'n <= 1;'} }};"


@pytest.mark.parametrize(
    "payment", ["pow[1.9, Geometric(0.5)]", "1e15 * (Binomial(5, 0.002) == 5)", "exp[Poisson(9)]"]
)
def test_a_tail_that_matters_leaves_no_claim(payment):
    claim = find_solution(made_up(*bet(f"n * {payment}"), horizon=1)).claim
    assert (claim.lower, claim.upper) == (None, None)


def test_a_tail_that_matters_a_step_later_leaves_no_claim():
    fluents, _, reward, rules = bet("pow[1.9, x] * n")
    with pytest.raises(InputError, match="far tail"):
        solve(made_up(fluents, "x' = Geometric(0.5);", reward, rules, horizon=2))


def test_a_light_tail_is_exact():
    assert solve(made_up(*bet("n * pow[Poisson(3), 2]"), horizon=1)) == pytest.approx(12)


@pytest.mark.parametrize(
    "draw",
    [
        "Bernoulli(1.5 * n)",
        "(Poisson(n - 2) > 1)",
        "(Discrete(colour, @red : 0.5, @green : 0.2 * n, @blue : 0.5) == @red)",
    ],
)
def test_an_impossible_draw_is_refused_unless_it_is_never_reached(draw):
    with pytest.raises(Unsolvable, match="impossible draw"):
        solve(made_up(*bet(f"1 + {draw}")))
    assert solve(made_up(*bet(f"if (x > 0) then 1 + {draw} else 2"))) == 10


@pytest.mark.parametrize(
    ("rule", "most"), [("0.1 * n <= 4.3;", 43), ("0.7 * n <= 2.1;", 3), ("0.1 * n <= 0.3;", 2)]
)
def test_an_integer_bound_is_rounded_as_the_referee_rounds(rule, most):
    assert solve(made_up(*bet("n", rule), horizon=1)) == most


def open_ended(cpf, condition):
    text = rddl(bet("")[0], cpf, "-1", bet("")[3])
    return parse(text.replace("horizon = 5", f"horizon = terminate-when ({condition})"))


def test_a_round_without_a_horizon_is_exact_only_if_it_surely_ends():
    assert solve(open_ended("x' = x + 1 + n;", "x >= 20")) == -10
    assert solve(open_ended("x' = Bernoulli(0.5 + 0 * n);", "x >= 1")) == pytest.approx(-2)
    assert find_solution(open_ended("x' = x + 1 + n;", "x >= 1000")).bound is None


def test_a_grid_with_no_legal_point_is_refused():
    fluents = "x : { state-fluent, int, default = 0 }; a : { action-fluent, real, default = 0.0 };"
    rules = "action-preconditions { a >= 0; a <= 1; abs[a * a - 0.3] < 0.000001; };"
    with pytest.raises(Unsolvable, match="no action on the grid is legal"):
        find_solution(made_up(fluents, "x' = x;", "-1 - a", rules))


def test_a_belief_with_no_sure_action_is_avoided_and_gives_no_optimum():
    problem = hidden(
        """begun : { state-fluent, bool, default = false };
        left : { state-fluent, bool, default = false }; seen : { observ-fluent, bool };
        look : { action-fluent, bool, default = false };
        key : { action-fluent, bool, default = false };""",
        "begun' = true; left' = if (begun) then left else Bernoulli(0.5); seen = look ^ left';",
        "-1 - look",
        "action-preconditions { begun => (key == left); };",
    )
    claim = find_solution(problem).claim
    assert (claim.lower, claim.upper) == (pytest.approx(-6), None)
