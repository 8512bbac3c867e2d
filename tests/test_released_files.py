"""Files that the release at 4be2b65 wrote. They are never regenerated."""

import shutil
import tomllib

import pytest
import safetensors.numpy

from ippc_ospi import Config
from ippc_ospi.experiments.bench import remaining_jobs
from ippc_ospi.experiments.ledger import open_ledger
from ippc_ospi.experiments.report.scores import gather
from ippc_ospi.experiments.report.tables import build_tables
from ippc_ospi.experiments.suite import expand, load_suite
from ippc_ospi.policies.files import load_policy, read_header, save_policy
from ippc_ospi.policies.rollouts import round_returns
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
    assert read_header(path).items() <= read_header(tmp_path / "again").items()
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
