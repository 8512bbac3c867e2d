"""Every bound against brute force, an exact table or a hand calculation."""

import numpy as np
import pytest

from benchmarks.checks.true_bounds import Case, comparisons
from benchmarks.problems.airline import Network
from ippc_ospi import solve
from ippc_ospi.bounds.flat_pomdp import Sawtooth
from ippc_ospi.bounds.information_relaxation import information_relaxation
from ippc_ospi.bounds.inner_problems import DynamicProgramming, LinearProgramming
from ippc_ospi.bounds.lagrangian_decomposition import lagrangian_decomposition
from ippc_ospi.bounds.penalties import GradientPenalty
from ippc_ospi.bounds.portfolio import find_bound
from ippc_ospi.deadline import NEVER
from ippc_ospi.estimates import Estimate, upper_limit
from ippc_ospi.exact import Unsolvable
from ippc_ospi.exact.solving import hidden_model
from ippc_ospi.policies.baselines import NoopPolicy, RandomPolicy
from ippc_ospi.problem import load_problem
from ippc_ospi.problem.loading import with_values
from ippc_ospi.programmes.unrolling import Unroller, visited
from ippc_ospi.simulator import build_simulator
from ippc_ospi.simulator.compiler.program import Program
from ippc_ospi.simulator.noise import random_keys
from tests.helpers import TEXTBOOK, made_up, parse, rddl, rng

LONG = 60  # seconds that are never used up
STORE = """held : { state-fluent, real, default = 0.0 };
    price : { state-fluent, real, default = 0.5 };
    flow : { action-fluent, real, default = 0.0 };"""
WITHIN_ROOM = "action-preconditions { flow >= -held; flow <= 1 - held; };"


def store(cpf="held + flow", price="Uniform(0, 1)"):
    cpfs = f"held' = {cpf}; price' = {price};"
    return build_simulator(made_up(STORE, cpfs, "-price * flow", WITHIN_ROOM, horizon=4))


def bound_of(simulator, values=None, **settings):
    terms = NoopPolicy(simulator), values, rng(), NEVER.within(LONG, grace=0)
    return information_relaxation(simulator, *terms, **settings).claim


@pytest.mark.parametrize("seed", range(24))
def test_no_bound_is_below_the_brute_force_optimum(seed):
    assert min(excess for *_, excess in comparisons(seed)) > -1e-6


@pytest.mark.parametrize("seed", range(100, 130))
def test_the_programme_of_a_path_admits_its_best_plan(seed):
    """With the coin fixed there is one path, and dynamic programming is exact."""
    simulator = build_simulator(Case.generated(seed).problem(("true", "false")[seed % 2]))
    if not simulator.legal_actions.sample(simulator.initial_state, rng()).owners.size:
        pytest.skip("no action is legal at the start")
    keys = random_keys(rng(), 1)
    (best,) = DynamicProgramming(simulator, None, 0)(keys, rng(), NEVER)
    linear = LinearProgramming(Unroller(simulator, (), NEVER), NoopPolicy(simulator), None, 0)
    solver = linear.prepared(keys, rng(), NEVER)
    assert solver(0, 0)(0) >= solver(0, LONG)(0) >= best - 1e-6


def test_a_gradient_penalty_has_a_mean_of_zero_under_another_policy():
    simulator, keys = store(), random_keys(rng(), 4000)
    own = visited(simulator, NoopPolicy(simulator), keys, NEVER)
    other = visited(simulator, RandomPolicy(simulator.legal_actions, rng(1)), keys, NEVER)
    penalty = GradientPenalty(simulator, lambda states, _: np.exp(3 * states.prod(axis=0)), own)
    found = penalty(own[1], 3, 2, rng(2))
    nodes = Program(
        simulator.ground.graph, np.float64, (), penalty.nodes, simulator.coding.batch_row
    )
    changes = nodes(other[1].states, other[1].actions)[1] - found.origins
    charge = Estimate.of(found.luck + (found.slopes * changes).sum(axis=0))
    assert abs(charge.mean) < 3 * charge.error and found.slopes.std() > 0.5


def test_exact_values_take_away_the_gain_of_foresight():
    """A unit is bought below 1/2 and sold above, which earns 1/8 in each of the two middle steps.
    Foresight earns each rise of the price: 1/8 + 1/6 + 1/6."""

    def values(states, left):
        held, price = states
        return held * price * (left > 0) + np.maximum(0.5 - price, 0) * (left > 1)

    simulator = store()
    assert bound_of(simulator, most_paths=400).upper == pytest.approx(11 / 24, abs=0.06)
    assert 0.25 <= bound_of(simulator, values, most_paths=400).upper < 0.29


def test_a_clip_that_never_binds_gives_nothing_away():
    simulator = store("max[0, min[1, held + flow]]", price="1 - price / 2")
    assert len(Unroller(simulator, (), NEVER).idle_clips) == 2
    claim = bound_of(simulator)  # the prices are 0.5, 0.75, 0.625 and 0.6875
    assert (claim.upper, claim.bound.is_sampled) == (pytest.approx(0.3125, abs=1e-4), False)


def test_a_concave_reward_is_followed_by_its_tangents():
    rules = "action-preconditions { flow >= 0; flow <= 4 - held; };"
    problem = made_up(STORE, "held' = held + flow; price' = price;", "sqrt[flow]", rules, horizon=4)
    assert 4 <= bound_of(build_simulator(problem)).upper < 4.1


def test_rounds_that_all_agree_do_not_rule_out_a_rare_prize():
    problem = made_up(STORE, "held' = held; price' = price;", "1000 * Bernoulli(0.0001)", horizon=1)
    assert bound_of(build_simulator(problem), most_paths=20).upper > 0.1


def test_the_upper_limit_covers_a_skewed_mean_about_as_often_as_it_says():
    samples = rng().exponential(size=(4000, 30))
    assert np.mean([upper_limit(own, 0.99) < 1 for own in samples]) < 0.025


def test_legs_that_share_a_request_are_priced_apart():
    """Granting every request as it comes would promise far more."""
    chances = np.array([[0.4, 0.3, 0.1], [0.1, 0.2, 0.6]])
    problem = Network([2, 3], [4.0, 3.0, 9.0], [[0], [1], [0, 1]], chances, 8).problem()
    found = lagrangian_decomposition(problem, NEVER.within(LONG))
    assert solve(problem) <= found.claim.upper < 1.05 * solve(problem)
    assert "2 components" in found.method and found.claim.optimum is None


@pytest.mark.parametrize(
    "fee", ["exists_{?t : thing} [buy(?t) > 0]", "(sum_{?t : thing} buy(?t)) > 0"]
)
def test_a_shared_fee_is_found_however_it_is_worded(fee):
    problem = made_up(
        """n(thing) : { state-fluent, int, default = 0 };
        buy(thing) : { action-fluent, int, default = 0 };""",
        "n'(?t) = min[3, max[0, n(?t) + buy(?t) - Bernoulli(0.8)]];",
        f"-6 * ({fee}) - (sum_{{?t : thing}} [0.5 * n(?t) + 3 * (n(?t) + buy(?t) == 0)])",
        "action-preconditions { forall_{?t : thing} [buy(?t) >= 0 ^ buy(?t) <= 3]; };",
    )
    upper = lagrangian_decomposition(problem, NEVER.within(LONG)).claim.upper
    assert solve(problem) <= upper < 0.9 * solve(problem)


def test_sawtooth_backups_lower_the_informed_bound_to_the_optimum():
    problem = with_values(load_problem(TEXTBOOK / "tiger"), {"horizon": 6})
    model, generator = hidden_model(problem, LONG, NEVER)[0], rng()
    bound, start = Sawtooth(model, 6, 1.0, NEVER), np.eye(1, len(model.rewards))
    informed = bound.values(start, 6)[0]
    for _ in range(60):
        bound.trial(generator, NEVER)
    assert informed - 1 > bound.values(start, 6)[0] == pytest.approx(solve(problem), abs=1e-6)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (rddl(STORE, "held' = held; price' = price;", "flow"), "no finite optimum"),
        (
            rddl(STORE, "held' = held + 1; price' = price;", "-1").replace(
                "horizon = 5", "horizon = terminate-when (held > 999)"
            ),
            "no fixed horizon",
        ),
    ],
)
def test_where_there_is_no_bound_the_reason_is_given(text, reason):
    with pytest.raises(Unsolvable, match=reason):
        find_bound(build_simulator(parse(text)), None, None, rng(), NEVER.within(LONG))
