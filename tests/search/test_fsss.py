import copy
import dataclasses

import numpy as np
import pytest

from ippc_ospi.choice import LimitedDiscrepancy
from ippc_ospi.choice.batched import BatchedLDCF
from ippc_ospi.policies.rollouts import visited_states
from ippc_ospi.search.decision import decide_plainly
from ippc_ospi.search.fsss import FSSS, Sampling
from ippc_ospi.search.layer import Layer, Places
from ippc_ospi.search.leaves import ZeroLeaf
from ippc_ospi.simulator import noise
from tests.helpers import CASES, LIFE, rng, simulator_for, trained_for

PROBLEMS = [
    (LIFE, 2),
    ("SysAdmin_MDP_ippc2011", 1),
    ("Blackjack_arcade", 0),
    (CASES / "guarded_division",),
]
LIMITS = LimitedDiscrepancy(3, 2, 1, (4, 1))


def search_on(words, limits, sampling, leaf=None):
    chooser = BatchedLDCF(trained_for(*words).policy.propose, limits)
    return FSSS(simulator_for(*words), chooser, leaf or ZeroLeaf(), sampling)


def roots_of(search, states, steps_to_go):
    return search.choose(states, steps_to_go, 0, np.zeros(len(steps_to_go), int))


def sparse_sampling(search, state, steps_to_go, key, depth=0, used=0):
    """The textbook recursion, with no bounds and no merging: a value for each action."""
    propose, limits, width = search.choose.propose, search.choose.limits, search.sampling.widths[0]
    count = 1 + limits.proposals_at(depth) * limits.may_deviate(depth, used)
    values = []
    for rank, action in enumerate(propose(state, np.array([steps_to_go]), count).actions.T):
        total = 0.0
        for sample in range(width):
            sample_key = noise.derive(key, depth << 16 | sample, 1)
            step = search.simulator.step(state, action[:, None], sample_key)
            future = 0.0
            if steps_to_go > 1 and not step.terminal[0]:
                if depth + 1 == limits.horizon:
                    future = search.leaf(step.states, np.array([steps_to_go - 1]))[0]
                else:
                    future = max(
                        sparse_sampling(
                            search, step.states, steps_to_go - 1, key, depth + 1, used + (rank > 0)
                        )
                    )
            total += step.rewards[0] + search.simulator.problem.discount * future
        values.append(total / width)
    return values


@pytest.mark.parametrize("words", PROBLEMS)
@pytest.mark.parametrize("optimistic", [False, True])
@pytest.mark.parametrize("learned_leaf", [False, True])
def test_fsss_picks_the_action_of_unpruned_sparse_sampling(words, optimistic, learned_leaf):
    trained = trained_for(*words)
    search = search_on(
        words, LIMITS, Sampling((2,), True, optimistic), trained.value if learned_leaf else None
    )
    states, times = visited_states(simulator_for(*words), trained.policy, 12, rng())
    keys, roots = noise.random_keys(rng(), len(times)), roots_of(search, states, times)
    found, settled = (
        search(states, times, keys, roots, settle_all) for settle_all in (False, True)
    )
    for tree in range(len(times)):
        expected = np.array(sparse_sampling(search, states[:, [tree]], times[tree], keys[[tree]]))
        own = roots.owners == tree
        assert expected[found.lower[own].argmax()] == pytest.approx(expected.max(), abs=1e-9)
        assert (found.lower[own] - 1e-4 <= expected).all()
        assert (expected <= found.upper[own] + 1e-4).all()
        assert settled.lower[own] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("common_noise", [False, True])
def test_fsss_prunes_without_changing_its_choice(common_noise):
    words = ("SysAdmin_MDP_ippc2011", 1)
    search = search_on(words, LimitedDiscrepancy(3, 3, 2, (5,)), Sampling((3,), common_noise, True))
    unpruned = dataclasses.replace(search, simulator=copy.copy(search.simulator))
    unpruned.simulator.reward_range = (-np.inf, np.inf)
    state, work = simulator_for(*words).initial_state, np.zeros(2)
    roots = roots_of(search, state, np.array([40]))
    for seed in range(10):
        pruned, full = (decide_plainly(s, state, 40, roots, rng(seed)) for s in (search, unpruned))
        assert pruned.chosen == full.chosen
        work += pruned.transitions, full.transitions
    assert work[0] < 0.9 * work[1]


def test_equal_nodes_are_merged():
    words = (CASES / "old_constraints",)  # three actions, and a state that is just the last action
    search = search_on(words, LimitedDiscrepancy(8, 1, 0), Sampling((3,)))
    state = simulator_for(*words).initial_state
    decision = decide_plainly(search, state, 10, roots_of(search, state, np.array([10])), rng())
    assert decision.transitions <= 3 * (3 + 3 + 6)  # a tree would have over 3 ** 8


def test_the_tree_stops_at_the_end_of_the_round():
    words = (CASES / "old_constraints",)
    search = search_on(words, LimitedDiscrepancy.multi_step_rollout(8, 8), Sampling((1,)))
    state = simulator_for(*words).initial_state
    decision = decide_plainly(search, state, 2, roots_of(search, state, np.array([2])), rng())
    assert decision.lower[decision.chosen] == 6


def test_each_of_very_many_roots_keeps_its_own_value():
    words, count = (CASES / "guarded_division",), 100_000
    search = search_on(words, LimitedDiscrepancy(1, 0, 0), Sampling((1,)))
    heirs, times = rng().integers(1, 5, (1, count)).astype(float), np.ones(count, int)
    values = search(heirs, times, np.zeros(count, np.uint32), roots_of(search, heirs, times), True)
    assert (values.lower == 8 / heirs[0]).all()


def test_roots_stay_apart_even_if_their_hashes_are_equal():
    same, bounds = np.zeros(3, int), np.zeros((2, 2))
    nodes = (np.ones((1, 3)), Places(same, same, same + 1, same > 0), bounds)
    assert Layer(merges=False).add_nodes(*nodes).tolist() == [0, 1, 2]
    assert Layer(merges=True).add_nodes(*nodes).tolist() == [0, 0, 0]
