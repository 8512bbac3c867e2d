"""Files that the release at 4be2b65 wrote. They are never regenerated."""

import shutil
import tomllib

import pytest
import safetensors.numpy

from ippc_ospi import Config, load_problem, solve
from ippc_ospi.experiments.bench import remaining_jobs
from ippc_ospi.experiments.ledger import open_ledger
from ippc_ospi.experiments.paper import Recipe
from ippc_ospi.experiments.report.gathering import gather
from ippc_ospi.experiments.report.tables import build_tables
from ippc_ospi.experiments.suite import expand, load_suite
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.policies.cache import cache_path, find_policy
from ippc_ospi.policies.files import load_policy, read_header, save_policy
from ippc_ospi.policies.rollouts import round_returns
from ippc_ospi.simulator import build_simulator
from ippc_ospi.simulator.noise import random_keys
from tests.helpers import DATA, rng, simulator_for

RELEASED = DATA / "released-4be2b65"


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("deep", (DATA / "version1" / "problem.rddl",)),
        ("plan", ("MountainCar_ippc2023", 1)),
        ("numeric", ("Reservoir_ippc2023", 1)),
    ],
)
def test_a_policy_opens_whole_and_earns_what_it_did(tmp_path, name, words):
    simulator, path = simulator_for(*words), RELEASED / f"{name}.safetensors"
    trained = load_policy(path, simulator)
    totals = round_returns(simulator, trained.policy, random_keys(rng(), 2000))
    assert totals.mean() == pytest.approx(read_header(path)["estimate"], abs=totals.std() / 4)

    save_policy(trained, simulator, tmp_path / "again")
    before, after = read_header(path), read_header(tmp_path / "again")
    assert all(before[key] == after[key] for key in before.keys() - {"version", "fingerprint"})
    assert before["fingerprint"] == simulator.problem.fingerprint_without_invariants
    old, new = map(safetensors.numpy.load_file, (path, tmp_path / "again"))
    assert old.keys() == new.keys()
    assert all((old[key] == new[key]).all() for key in old)


def test_a_configuration_keeps_every_value():
    written = tomllib.loads((RELEASED / "config.toml").read_text())
    read = Config.load(RELEASED / "config.toml").model_dump(mode="json")
    for table in ("search", "learning"):
        assert written[table].items() <= read[table].items()


def test_a_results_folder_reports_and_resumes(tmp_path):
    folder = shutil.copytree(RELEASED / "results", tmp_path / "results")
    suite = load_suite(RELEASED / "suite.toml").model_copy(update={"seeds": (1, 2)})
    with open_ledger(folder) as ledger:
        assert [job.seed for job in remaining_jobs(expand(suite, RELEASED), ledger, True)] == [2, 2]
    rewards = next(t for t in build_tables(gather([folder])) if t.title == "Mean reward of a round")
    assert {"searching", "from a file"} <= set(rewards.header)


@pytest.mark.parametrize("semantics", ["pyrddlgym", "rddlsim"])
def test_a_policy_for_the_earlier_greenhouse_opens_and_is_found_in_the_cache(semantics):
    simulator = build_simulator(load_problem("greenhouse", semantics=semantics))
    path = RELEASED / "greenhouse" / "policy.safetensors"
    header = read_header(path)
    totals = round_returns(simulator, load_policy(path, simulator).policy, random_keys(rng(), 2000))
    assert totals.mean() == pytest.approx(header["estimate"], rel=0.03)

    cached = cache_path(simulator).with_stem(header["fingerprint"])
    cached.parent.mkdir(parents=True)
    shutil.copy(path, cached)
    assert find_policy(simulator, LearningSettings().allows, print)[1] == "cached"


def test_results_for_the_earlier_greenhouse_resume(tmp_path):
    folder = shutil.copytree(RELEASED / "greenhouse", tmp_path / "results")
    with open_ledger(folder) as ledger:
        assert remaining_jobs(expand(load_suite(folder / "suite.toml"), folder), ledger, True) == []


def test_the_greenhouse_still_means_the_same_to_pyrddlgym():
    earlier = load_problem(RELEASED / "greenhouse")
    assert solve(load_problem("greenhouse")) == pytest.approx(solve(earlier), rel=1e-12)


def test_a_folder_of_the_papers_experiment_resumes():
    assert Recipe.load().identity(retrain=False) == "5ab56ed4e173ceca"
