import numpy as np
import pytest
import torch

from ippc_ospi import solve
from ippc_ospi.deadline import NEVER, Deadline
from ippc_ospi.estimates import Estimate
from ippc_ospi.exact.solving import find_solution
from ippc_ospi.experiments.refereed import policy_actor, refereed_rewards
from ippc_ospi.learning import learner
from ippc_ospi.learning.monte_carlo import fit_leaf_values
from ippc_ospi.learning.novelty_search import explore
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.learning.teachers.backward_induction import ExactTeacher
from ippc_ospi.learning.trainers import initialisation
from ippc_ospi.policies.networks.flat import Perceptron
from ippc_ospi.policies.networks.native import NativePerceptron
from ippc_ospi.policies.networks.structure import find_structure
from ippc_ospi.policies.rollouts import visited_states
from ippc_ospi.simulator import Proposals, build_simulator
from tests.helpers import CASES, LIFE, made_up, rng, simulator_for, trained_for


def reward_of(simulator, trained, rounds=16):
    return Estimate.of(refereed_rewards(simulator, policy_actor(trained.policy), rounds, 0))


@pytest.mark.parametrize("words", [("life", 2), ("Blackjack_arcade", 0)])
@pytest.mark.parametrize(("hidden", "batch"), [((), 1), ((5,), 63), ((128, 30, 64), 300)])
def test_native_inference_matches_torch(words, hidden, batch):
    torch.manual_seed(0)
    policy = trained_for(*words, network="deep", exact=False).policy
    network = Perceptron(policy.encoder.size, hidden, 7)
    for weights in network.parameters():
        torch.nn.init.normal_(weights, std=0.2)
    visited = visited_states(simulator_for(*words), policy, batch, rng())
    expected = network(torch.from_numpy(policy.encoder(*visited))).detach().numpy()
    native = NativePerceptron(network)(policy.encoder.sources(*visited))
    assert native == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("network", ["linear", "deep", "structured"])
def test_each_kind_of_policy_learns_to_beat_random_play(network):
    trained = trained_for(LIFE, 4, iterations=20, network=network)
    assert trained.policy.architecture.kind == network
    assert reward_of(simulator_for(LIFE, 4), trained).mean > 250  # random play earns 142


def test_the_exact_teacher_leads_to_the_optimum():
    simulator = simulator_for("greenhouse")
    reward = reward_of(simulator, trained_for("greenhouse", iterations=30, network="deep"), 200)
    assert reward.mean == pytest.approx(solve(simulator.problem), abs=3 * reward.error)


def test_exploration_finds_a_goal_that_random_play_never_would():
    simulator = simulator_for("TriangleTireworld_MDP_ippc2014", 10)
    reached = simulator.problem.states.keys.index("goal-reward-received")
    assert explore(simulator, 128, rng(), NEVER)[reached].any()


def test_a_real_valued_action_is_learned_within_bounds_that_follow_the_state():
    problem = made_up(
        "x : { state-fluent, real, default = 2.0 }; push : { action-fluent, real, default = 0.0 };",
        "x' = Uniform(1, 3);",
        "-abs[push - x + 0.5]",
        "action-preconditions { push >= 0; push <= x; };",
    )
    simulator = build_simulator(problem)
    trained = learner.learn(simulator, LearningSettings(iterations=40), 1, 0)
    assert reward_of(simulator, trained).mean > -0.5  # the middle of the range earns -2.5


def test_a_fixed_amount_of_learning_repeats_exactly():
    simulator, settings = simulator_for(LIFE, 4), LearningSettings(iterations=4)
    first, second = (learner.learn(simulator, settings, 1, seed=7) for _ in range(2))
    assert all(
        map(torch.equal, first.value.network.parameters(), second.value.network.parameters())
    )


def test_with_time_to_spare_both_kinds_of_network_are_tried(monkeypatch):
    monkeypatch.setattr(initialisation, "RACE_SECONDS", 0)
    student, kinds = (
        learner.Learner(simulator_for(LIFE, 4), LearningSettings(iterations=12), 0),
        [],
    )

    def watch():
        kinds.append([entry.trainer.policy.architecture.kind for entry in student._entrants])

    student.run(1, Deadline(poll=watch))
    assert ["deep", "structured"] in kinds
    assert all(entry.spent for entry in student._entrants)


def test_a_cell_listens_to_its_neighbours():
    structure = find_structure(
        simulator_for("life", 1), trained_for("life", 1).policy.encoder.features
    )
    assert structure.listens.sum(axis=1).tolist() == [3, 5, 3, 5, 8, 5, 3, 5, 3]


def test_a_monte_carlo_value_predicts_the_policys_reward():
    simulator, trained = (
        simulator_for("greenhouse"),
        trained_for("greenhouse", iterations=30, network="deep"),
    )
    (value,) = fit_leaf_values(simulator, trained.policy, [(32,)], 3000, rng())
    assert value(simulator.initial_state, np.array([20]))[0] == pytest.approx(
        reward_of(simulator, trained, 200).mean, rel=0.1
    )


def test_the_exact_teacher_gives_no_value_for_what_it_does_not_know():
    simulator = simulator_for(CASES / "guarded_division")
    solution, time = find_solution(simulator.problem), np.array([2, 2])
    teacher = ExactTeacher(simulator, solution.lookup, solution.action_values)
    states = np.array([[1.0, 99.0]])  # the second is unreachable
    invitations = Proposals(np.array([[1.0, 77.0, 1.0]]), np.array([0, 0, 1]), np.zeros(3, int))
    values = teacher.action_values(states, time, np.zeros(2, np.uint32), invitations)
    assert values == pytest.approx([12, np.nan, np.nan], nan_ok=True)
    assert teacher.state_values(states, time) == pytest.approx([12, np.nan], nan_ok=True)
