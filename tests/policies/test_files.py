import dataclasses

import numpy as np
import pytest
import safetensors.numpy

from ippc_ospi import InputError, load_problem
from ippc_ospi.belief import planning_simulator
from ippc_ospi.deadline import Deadline
from ippc_ospi.files import shipped
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.policies import files
from ippc_ospi.policies.baselines import RandomPolicy
from ippc_ospi.policies.cache import cache_path, find_policy, remember
from ippc_ospi.policies.files import load_policy, save_policy
from ippc_ospi.policies.neural import NeuralPolicy
from ippc_ospi.policies.rollouts import round_returns, visited_states
from ippc_ospi.simulator import build_simulator
from ippc_ospi.simulator.noise import random_keys
from tests.helpers import DATA, LIFE, TEXTBOOK, parse, rng, simulator_for, trained_for


@pytest.fixture
def saved(tmp_path):
    save_policy(trained_for("life", 1), simulator_for("life", 1), tmp_path / "life.safetensors")
    return tmp_path / "life.safetensors"


@pytest.mark.parametrize("network", ["linear", "deep", "structured"])
def test_a_loaded_policy_behaves_like_the_saved_one_on_reformatted_rddl(tmp_path, network):
    simulator, trained = (
        simulator_for(LIFE, 4),
        trained_for(LIFE, 4, iterations=20, network=network),
    )
    save_policy(trained, simulator, tmp_path / "policy")
    loaded = load_policy(
        tmp_path / "policy", build_simulator(parse(simulator.problem.text.replace("\t", " ")))
    )
    batch = visited_states(simulator, RandomPolicy(simulator.legal_actions, rng()), 50, rng())
    assert (
        loaded.policy.propose(*batch, 3).actions == trained.policy.propose(*batch, 3).actions
    ).all()
    assert loaded.value(*batch) == pytest.approx(trained.value(*batch))
    assert loaded.horizon_errors == trained.horizon_errors


@pytest.mark.parametrize("network", ["deep", "structured"])
def test_a_version_1_file_still_plays_as_it_did(network):
    """These files are never regenerated: they pin the format, the fingerprint and the features."""
    simulator = build_simulator(parse((DATA / "version1" / "problem.rddl").read_text()))
    trained = load_policy(DATA / "version1" / f"{network}.safetensors", simulator)
    totals = round_returns(simulator, trained.policy, random_keys(rng(), 2000))
    assert totals.mean() == pytest.approx(trained.estimate, rel=0.03)


@pytest.mark.parametrize(
    ("file", "reward"),
    [
        # Its scores are over 1, which in version 1 meant sinh(6) at each of four steps.
        ("version1/unbounded.safetensors", 10 * np.sinh(6) - 4 * 3000),
        ("version2/route.safetensors", -0.6665),
    ],
)
def test_a_stored_policy_for_a_real_action_still_plays_as_it_did(tmp_path, file, reward):
    simulator = simulator_for(DATA / "version1" / "unbounded.rddl")
    save_policy(load_policy(DATA / file, simulator), simulator, tmp_path / "again")
    for path in (DATA / file, tmp_path / "again"):
        totals = round_returns(
            simulator, load_policy(path, simulator).policy, random_keys(rng(), 1)
        )
        assert totals[0] == pytest.approx(reward, abs=1e-3)


@pytest.mark.parametrize(
    ("kind", "case", "reward"),
    [
        ("table", "inventory1", -703.75),
        ("factored", "inventory1", -708.05),
        ("feedback", "lqr10", -56.68),
    ],
)
def test_a_version_3_file_still_plays_as_it_did(kind, case, reward):
    simulator = simulator_for(TEXTBOOK / case)
    policy = load_policy(DATA / "version3" / f"{kind}.safetensors", simulator).policy
    totals = round_returns(simulator, policy, random_keys(rng(), 2000))
    assert (policy.kind, totals.mean()) == (kind, pytest.approx(reward, rel=1e-3))


@pytest.mark.parametrize(
    ("kind", "reward"),
    [("noop", 154.1), ("random", 211), ("constant", 174.65), ("marginal", 331.4)],
)
def test_a_version_5_baseline_still_plays_as_it_did(kind, reward):
    simulator = simulator_for("SysAdmin_MDP_ippc2011", 1)
    policy = load_policy(DATA / "version5" / f"{kind}.safetensors", simulator).policy
    totals = round_returns(simulator, policy, random_keys(rng(), 400 if policy.is_random else 20))
    expected = pytest.approx(reward, rel=0.08 if policy.is_random else 1e-3)
    assert (policy.kind, totals.mean()) == (kind, expected)


@pytest.mark.parametrize(
    ("file", "case", "reward"),
    [
        ("version5/goal-directed", "goals/toy_workshop", 45.598),
        ("version5/certainty-equivalent", "goals/convoy", -448.223),
        ("version4/alpha", "textbook/tiger", 40.685),
    ],
)
def test_a_policy_for_goals_or_beliefs_still_plays_as_it_did(file, case, reward):
    simulator = simulator_for(TEXTBOOK.parent / case)
    policy = load_policy(DATA / f"{file}.safetensors", simulator).policy
    totals = round_returns(simulator, policy, random_keys(rng(), 200))
    assert (policy.kind, totals.mean()) == (file.split("/")[1], pytest.approx(reward, rel=1e-3))


@pytest.mark.parametrize(
    ("file", "case", "reward"),
    [("priority-list", "jobs40", -12029.2), ("cross-entropy", "bandit", 15.74)],
)
def test_a_policy_of_a_trainer_that_is_gone_still_plays_as_it_did(file, case, reward):
    simulator = simulator_for(TEXTBOOK / case)
    policy = load_policy(DATA / "version4" / f"{file}.safetensors", simulator).policy
    totals = round_returns(simulator, policy, random_keys(rng(), 200))
    assert totals.mean() == pytest.approx(reward, rel=1e-3)


def test_a_file_of_every_version_and_of_every_kind_is_kept():
    headers = [files.read_header(path) for path in DATA.glob("version*/*.safetensors")]
    assert {header["version"] for header in headers} == set(range(1, files.VERSION + 1))
    assert {header["policy"]["kind"] for header in headers} == set(files.KINDS)


@pytest.mark.parametrize(
    ("file", "words"),
    [
        ("version3/table", (TEXTBOOK / "inventory1",)),
        ("version3/factored", (TEXTBOOK / "inventory1",)),
        ("version3/feedback", (TEXTBOOK / "lqr10",)),
        ("version4/alpha", (TEXTBOOK / "tiger",)),
        ("version5/marginal", ("SysAdmin_MDP_ippc2011", 1)),
        ("version5/mean-field", ("SysAdmin_MDP_ippc2011", 1)),
        ("version5/goal-directed", (TEXTBOOK.parent / "goals" / "toy_workshop",)),
        ("version5/certainty-equivalent", (TEXTBOOK.parent / "goals" / "convoy",)),
    ],
)
def test_without_the_compiled_problem_a_file_plays_or_says_what_it_lacks(file, words):
    simulator = planning_simulator(load_problem(*words), deadline=Deadline(at=0, limit=0))
    try:
        policy = load_policy(DATA / f"{file}.safetensors", simulator).policy
    except files.NeedsCompiling as error:
        assert "too short to compile" in str(error)
    else:
        assert len(policy.propose(simulator.initial_state, np.array([1]), 1).owners) == 1


def test_scores_are_matched_by_name():
    policy = trained_for("life", 1).policy
    names = policy.score_names[:0:-1]
    shuffled = NeuralPolicy(policy.space, policy.encoder, policy.architecture, names)
    shuffled.network.last.bias.data[:] = shuffled.network.last.bias.new_tensor(range(8))
    shuffled.refresh()
    scores = shuffled.scores(simulator_for("life", 1).initial_state, np.array([1]))
    assert scores[:, 0].tolist() == [-1000, 7, 6, 5, 4, 3, 2, 1, 0]


def test_a_policy_for_another_problem_is_refused_by_name(saved):
    with pytest.raises(InputError, match="a policy for life_1 of life, not for life_2 of life"):
        load_policy(saved, simulator_for("life", 2))


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[:-100],
        lambda data: data[:-9] + bytes([data[-9] ^ 1]) + data[-8:],
        lambda data: data.replace(b"value_scale", b"value_scald"),
        lambda data: safetensors.numpy.save({"x": np.zeros(1)}),
    ],
)
def test_a_damaged_file_is_refused_by_name(saved, damage):
    saved.write_bytes(damage(saved.read_bytes()))
    with pytest.raises(
        InputError, match=r"life\.safetensors is (a damaged|not an ippc-ospi) policy"
    ):
        load_policy(saved, simulator_for("life", 1))


def test_a_newer_format_asks_for_an_upgrade(saved, monkeypatch):
    monkeypatch.setattr(files, "VERSION", 0)
    with pytest.raises(InputError, match="upgrade"):
        load_policy(saved, simulator_for("life", 1))


def test_a_damaged_cache_entry_is_reported_and_rebuilt():
    simulator, notices = simulator_for("life", 1), []
    remember(trained_for("life", 1), simulator)
    cache_path(simulator).write_bytes(b"rubbish")
    assert find_policy(simulator, LearningSettings().allows, notices.append) is None
    assert "unusable" in notices[0]
    remember(trained_for("life", 1), simulator)
    assert find_policy(simulator, LearningSettings().allows, notices.append)[1] == "cached"


@pytest.mark.parametrize("instance", range(1, 11))
def test_both_policies_ship_for_each_game_of_life(instance):
    for network, hidden_layers in (("linear", 0), ("deep", 3)):
        trained, source = find_policy(simulator_for(LIFE, instance), network.__eq__, print)
        assert (source, len(trained.policy.architecture.hidden)) == ("shipped", hidden_layers)


def test_the_shipped_policies_are_small():
    assert sum(path.stat().st_size for path in shipped("policies").rglob("*")) < 10_000_000


def test_a_lucky_estimate_does_not_keep_a_worse_policy_in_the_cache():
    simulator, good = (
        simulator_for("greenhouse"),
        trained_for("greenhouse", iterations=30, network="deep"),
    )
    untrained = NeuralPolicy(good.policy.space, good.policy.encoder, good.policy.architecture)
    lucky = dataclasses.replace(good, policy=untrained, estimate=1e6, seconds=1e6)
    for trained in (lucky, good, lucky):
        remember(trained, simulator)
    assert find_policy(simulator, LearningSettings().allows, print)[0].estimate == good.estimate
