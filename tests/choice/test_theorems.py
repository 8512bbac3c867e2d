"""The paper's results, checked with exact values on small MDPs."""

import functools
import itertools

import numpy as np
import pytest

from ippc_ospi import Expectimax, FiniteMDP, InputError
from ippc_ospi.choice import (
    LDCF,
    LimitedDiscrepancy,
    NonStationary,
    Path,
    check_consistency,
    check_monotonicity,
    check_sequence,
    check_subsumption,
    depth_monotonic,
    leaf_bound,
    loss_bound,
    min_horizon,
    satisfying_paths,
    top_k,
)  # fmt: skip

STATES, ACTIONS, BRANCHING, SEEDS = range(4), "abc", 2, range(40)


class Trial:
    """A random MDP with a ranking of actions, an LDCF and a noisy leaf evaluation."""

    def __init__(self, seed):
        rng = self.rng = np.random.default_rng(seed)

        def outcome():
            successors = rng.choice(STATES, BRANCHING, replace=False).tolist()
            return rng.normal(), dict(zip(successors, rng.dirichlet([1] * BRANCHING), strict=True))

        self.mdp = FiniteMDP.from_table(
            {s: {a: outcome() for a in ACTIONS} for s in STATES}, rng.uniform(0.3, 0.95)
        )
        self.ranking = {s: rng.permutation(list(ACTIONS)).tolist() for s in STATES}.__getitem__
        horizon = int(rng.integers(1, 4))
        proposals = tuple(sorted(rng.integers(1, 3, 3).tolist(), reverse=True))
        self.limits = LimitedDiscrepancy(
            horizon, int(rng.integers(1, horizon + 1)), int(rng.integers(horizon)), proposals
        )
        self.choose = self.limits.ranked_by(self.ranking)
        self.base = self.mdp.policy_values(self.choose.policy)
        self.error = rng.choice([0, 0.05, 1.0])
        self.leaf = {s: self.base[s] + self.error * rng.choice([-1, 1]) for s in STATES}

    def paths(self, choose):
        return list(satisfying_paths(choose, self.mdp, STATES))

    def online(self, *steps):
        return self.mdp.policy_values(*(Expectimax(self.mdp, c, self.leaf.get) for c in steps))


def counter_example():
    """From A, b pays 10 and ends; a loops; c leads to C, where a second c pays 600."""
    end = {"end": 1.0}
    mdp = FiniteMDP.from_table(
        {
            "A": {"a": (0, {"A": 1.0}), "b": (10, end), "c": (0, {"C": 1.0})},
            "C": {"b": (0, end), "c": (600, {"C": 1.0})},
            "end": {"b": (0, end)},
        },
        discount=0.9,
    )

    def choose(path):
        if path.depth == 3:
            return []
        extra = {(): ["a"], ("a",): ["c"], ("a", "c"): ["c"]}.get(path.actions, [])
        return ["b", *extra] if path.states[0] == "A" else ["b"]

    return mdp, choose, lambda state: "b"


def test_the_counter_example_falls_from_10_to_0_although_it_is_consistent():
    mdp, choose, policy = counter_example()
    base = mdp.policy_values(policy)
    search = Expectimax(mdp, choose, base.get)
    assert base["A"] == pytest.approx(10)
    assert search.action_values(Path(("A",))) == pytest.approx({"a": 0.81 * 600, "b": 10})
    assert mdp.policy_values(search)["A"] == pytest.approx(0)
    assert check_consistency(choose, policy, satisfying_paths(choose, mdp, mdp.states)) is None


def test_the_monotonicity_check_catches_the_counter_example_and_the_wrapper_mends_it():
    mdp, choose, policy = counter_example()
    violation = check_monotonicity(choose, satisfying_paths(choose, mdp, mdp.states))
    assert violation.path == Path(("A", "A"), ("a",))
    assert "c is offered now" in str(violation)
    mended = Expectimax(mdp, depth_monotonic(choose), mdp.policy_values(policy).get)
    assert mdp.policy_values(mended)["A"] == pytest.approx(10)


@pytest.mark.parametrize("seed", SEEDS)
def test_theorem_1_bounds_the_loss(seed):
    trial = Trial(seed)
    bound = loss_bound(
        trial.error, trial.mdp.discount, min_horizon(trial.choose, trial.paths(trial.choose))
    )
    online = trial.online(trial.choose)
    assert all(trial.base[s] - online[s] <= bound + 1e-9 for s in STATES)


def test_the_random_trials_include_both_gains_and_losses():
    changes = [t.online(t.choose)[s] - t.base[s] for t in map(Trial, range(200)) for s in STATES]
    assert min(changes) < -0.01 < 0.01 < max(changes)


@pytest.mark.parametrize("seed", SEEDS[:20])
def test_corollary_1_holds_for_every_consistent_policy(seed):
    trial = Trial(seed)
    choose = LimitedDiscrepancy.top_k(trial.limits.horizon, 2).ranked_by(trial.ranking)
    online, paths = trial.online(choose), trial.paths(choose)
    policies = [p.__getitem__ for p in itertools.product(ACTIONS, repeat=len(STATES))]
    consistent = [p for p in policies if check_consistency(choose, p, paths) is None]
    assert len(consistent) == 2 ** len(STATES)
    for values in map(trial.mdp.policy_values, consistent):
        error = max(abs(values[s] - trial.leaf[s]) for s in STATES)
        bound = loss_bound(error, trial.mdp.discount, trial.limits.horizon)
        assert all(online[s] >= values[s] - bound - 1e-9 for s in STATES)


@pytest.mark.parametrize("seed", SEEDS)
def test_theorem_2_bounds_the_loss_of_a_widening_sequence(seed):
    trial = Trial(seed)
    horizon = trial.limits.horizon
    widest = LimitedDiscrepancy.limited_discrepancy_search(horizon, horizon)
    steps = [
        limits.ranked_by(trial.ranking)
        for limits in (LimitedDiscrepancy(horizon, 1, 0, (1,)), trial.limits, widest)
    ]
    paths = trial.paths(steps[-1])
    assert check_sequence(NonStationary(steps), trial.choose.policy, paths) is None
    assert "does not subsume" in str(
        check_sequence(NonStationary(steps[::-1]), trial.choose.policy, paths)
    )
    online, bound = trial.online(*steps), loss_bound(trial.error, trial.mdp.discount, horizon)
    assert all(trial.base[s] - online[s] <= bound + 1e-9 for s in STATES)


@pytest.mark.parametrize("seed", SEEDS)
def test_theorem_3_an_ldcf_with_nested_proposals_is_safe(seed):
    trial = Trial(seed)
    paths = trial.paths(trial.choose)
    assert trial.limits.widening_depth() is None
    assert check_monotonicity(trial.choose, paths) is None
    assert check_consistency(trial.choose, trial.choose.policy, paths) is None


@pytest.mark.parametrize("seed", SEEDS)
def test_the_leaves_are_within_their_bound(seed):
    trial = Trial(seed)
    leaves = [p for p in satisfying_paths(trial.choose, trial.mdp, [0]) if not trial.choose(p)]
    bound = leaf_bound(trial.limits, max(trial.limits.proposals), BRANCHING)
    assert len(leaves) <= bound
    assert len(leaves) == bound or trial.limits.horizon > 1 or trial.limits.proposals[0] < 2


def test_proposals_that_widen_with_depth_are_not_monotonic():
    trial, limits = Trial(0), LimitedDiscrepancy(3, 1, 1, (1, 2))
    choose = limits.ranked_by(trial.ranking)
    assert limits.widening_depth() == 1
    assert check_monotonicity(choose, trial.paths(choose)).path.depth == 1


@pytest.mark.parametrize("seed", SEEDS[:10])
def test_the_wrapper_makes_a_ranking_that_depends_on_the_path_safe(seed):
    trial = Trial(seed)

    @functools.cache
    def ranking(path):
        own, *others = trial.ranking(path.state)
        return [own, *trial.rng.permutation(others).tolist()]

    unsafe = top_k(ranking, 2, horizon=3)
    safe = depth_monotonic(unsafe)
    assert check_monotonicity(unsafe, trial.paths(unsafe))
    assert check_sequence(NonStationary([safe]), trial.choose.policy, trial.paths(unsafe)) is None
    assert check_subsumption(unsafe, safe, trial.paths(unsafe)) is None


def test_a_sequence_may_not_deepen():
    trial = Trial(0)
    steps = [LimitedDiscrepancy.policy_rollout(h).ranked_by(trial.ranking) for h in (1, 2)]
    assert "leaves change" in str(
        check_sequence(NonStationary(steps), steps[0].policy, trial.paths(steps[1]))
    )


def test_leaving_out_the_policys_action_is_inconsistent():
    trial = Trial(0)
    choose = LDCF(lambda state: trial.ranking(state)[1], LimitedDiscrepancy(2, 0, 0), lambda *_: [])
    assert check_consistency(choose, trial.choose.policy, trial.paths(choose)).path == Path((0,))


def test_a_full_multi_step_rollout_is_value_iteration():
    trial = Trial(3)
    search = Expectimax(
        trial.mdp, LimitedDiscrepancy.multi_step_rollout(3, 3).ranked_by(trial.ranking), lambda s: 0
    )
    assert {s: search.value(Path((s,))) for s in STATES} == pytest.approx(
        trial.mdp.optimal_values(3)
    )


@pytest.mark.parametrize("parameters", [(0, 0, 0), (2, 3, 0), (2, 1, 2), (2, 1, 0, ())])
def test_parameters_outside_the_definition_are_refused(parameters):
    with pytest.raises(InputError):
        LimitedDiscrepancy(*parameters)
