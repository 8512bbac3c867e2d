"""One policy for a domain: training, its files, and the cache's warm start."""

import json
import sys

import numpy as np
import pytest

from ippc_ospi import Config, InputError, Planner, load_problem, solve, train
from ippc_ospi.agent import warm_start
from ippc_ospi.agent.config import Options
from ippc_ospi.belief import planning_simulator
from ippc_ospi.cli import main
from ippc_ospi.competition.local import run_session
from ippc_ospi.competition.presets import Terms
from ippc_ospi.experiments.suite import Suite, expand
from ippc_ospi.learning import domain as domain_learning
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.policies.cache import domain_cache_path
from ippc_ospi.policies.files import load_policy
from ippc_ospi.policies.rollouts import round_returns
from ippc_ospi.problem.collection import load_problems
from ippc_ospi.simulator.noise import random_keys
from tests.helpers import DATA, TEXTBOOK, Notices, parse, rng

STORED = DATA / "version4" / "corridor.safetensors"
CORRIDOR = """
domain corridor {
    types { cell : object; };
    pvariables {
        NEXT(cell, cell) : { non-fluent, bool, default = false };
        GOAL(cell) : { non-fluent, bool, default = false };
        at(cell) : { state-fluent, bool, default = false };
        moves : { interm-fluent, bool };
        left : { action-fluent, bool, default = false };
        right : { action-fluent, bool, default = false };
    };
    cpfs {
        moves = Bernoulli(0.9);
        at'(?c) = if (moves ^ (left | right) ^ exists_{?a : cell, ?b : cell}
                        [at(?a) ^ ((right ^ NEXT(?a, ?b)) | (left ^ NEXT(?b, ?a)))])
            then exists_{?d : cell} [at(?d) ^ ((right ^ NEXT(?d, ?c)) | (left ^ NEXT(?c, ?d)))]
            else at(?c);
    };
    reward = sum_{?c : cell} [GOAL(?c) * at(?c)];
}
"""


def corridor_instance(cells, start, goal):
    links = " ".join(f"NEXT(c{i}, c{i + 1});" for i in range(cells - 1))
    return f"""
    non-fluents cells {{
        domain = corridor;
        objects {{ cell : {{ {", ".join(f"c{i}" for i in range(cells))} }}; }};
        non-fluents {{ GOAL(c{goal}); {links} }};
    }}
    instance walk {{
        domain = corridor; non-fluents = cells; init-state {{ at(c{start}); }};
        max-nondef-actions = 1; horizon = {cells + 4}; discount = 1.0;
    }}"""


def corridor(cells, start, goal, domain=CORRIDOR):
    return parse(domain + corridor_instance(cells, start, goal))


def small_corridors():
    return [corridor(6, 0, 4), corridor(7, 6, 1), corridor(8, 1, 4)]


def mean_reward(path, problem):
    simulator = planning_simulator(problem)
    policy = load_policy(path, simulator).policy
    return round_returns(simulator, policy, random_keys(rng(), 1000)).mean()


def fixed(iterations):
    return Config(learning={"iterations": iterations})


def test_small_instances_teach_the_optimum_of_a_larger_one(tmp_path):
    facts = train(small_corridors(), tmp_path / "p", seconds=1, config=fixed(45), seed=0)
    assert facts["kind"] == "relational"
    large = corridor(16, 14, 5)
    assert mean_reward(tmp_path / "p", large) == pytest.approx(solve(large), rel=0.02)


def test_imitation_ends_before_a_long_budget_can_overfit(monkeypatch):
    monkeypatch.setattr(domain_learning, "_MOST_UPDATES", 2)
    simulators = [*map(planning_simulator, small_corridors())]
    settings = LearningSettings(network="relational")
    learner = domain_learning.DomainLearner(simulators, settings, seed=0)
    learner.run(60)
    assert (learner.updates, learner.progress) == (6, 1)


def test_a_version_4_file_plays_another_instance():
    large = corridor(15, 2, 10)
    assert mean_reward(STORED, large) == pytest.approx(solve(large), rel=0.02)
    assert Planner(large, policy=STORED, seed=0).act({"at___c2": True}) == {"right": True}


def test_numbers_and_their_defaults_carry_over(tmp_path):
    """Ordering nothing is good and ordering a little is bad, which a regression would blur."""
    home = TEXTBOOK / "inventory20"
    small = [
        load_problem(home / "domain.rddl", f) for f in sorted(TEXTBOOK.parent.glob("transfer/inv*"))
    ]
    train(small, tmp_path / "p", seconds=1, config=fixed(90), seed=0)
    assert mean_reward(tmp_path / "p", load_problem(home)) > 1.06 * -20225.68


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("Bernoulli(0.9)", "Bernoulli(0.8)", "differ in the CPF of `moves`"),
        ("[GOAL(?c) * at(?c)]", "[2 * GOAL(?c) * at(?c)]", "differ in the reward"),
        ("left", "back", "only one of them has the fluent `left`"),
    ],
)
def test_another_domain_is_refused_with_the_first_difference(tmp_path, old, new, cause):
    other = corridor(5, 0, 3, CORRIDOR.replace(old, new))
    with pytest.raises(InputError, match=cause):
        load_policy(STORED, planning_simulator(other))
    with pytest.raises(InputError, match=f"two domains.*{cause}"):
        train([corridor(5, 0, 3), other], tmp_path / "p", seconds=1)


def test_a_ground_network_cannot_have_several_instances(tmp_path):
    with pytest.raises(InputError, match="fits one instance, but 3 were given"):
        train(small_corridors(), tmp_path / "p", seconds=1, network="deep")


def test_the_command_takes_files_whose_instances_have_one_name(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fixed(3).save("quick.toml")
    texts = {
        "d.rddl": CORRIDOR,
        "a.rddl": corridor_instance(4, 0, 2),
        "b.rddl": corridor_instance(5, 4, 1),
    }
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    assert [problem.states.size for problem in load_problems([*texts])] == [4, 5]
    flags = "--network relational --seconds 1 --out p --config quick.toml --json --log log.csv"
    monkeypatch.setattr(sys, "argv", ["ippc-ospi", "train", *texts, *flags.split()])
    with pytest.raises(SystemExit) as stop:
        main()
    assert not stop.value.code
    assert json.loads(capsys.readouterr().out)["kind"] == "relational"
    assert np.isfinite(mean_reward(tmp_path / "p", corridor(9, 0, 5)))
    assert "imitation" in (tmp_path / "log.csv").read_text()


def test_several_cores_train_one_policy(tmp_path):
    train(small_corridors(), tmp_path / "p", seconds=4, threads=2, seed=0)
    assert mean_reward(tmp_path / "p", corridor(6, 0, 4)) > 0  # the no-op's, as at the start


def test_a_suites_own_agents_take_the_policy():
    agents = [{"name": "ours"}, {"name": "idle", "agent": "noop"}, {"name": "x", "command": "x"}]
    suite = Suite.checked({"problems": [{"domain": "greenhouse"}], "agents": agents}, "a test")
    jobs = expand(suite.with_policy(STORED), DATA)
    assert [bool(job.agent.policy) for job in jobs] == [True, False, False]


def test_a_session_starts_from_its_domains_policy_unless_it_is_fresh():
    large = corridor(15, 2, 10)
    path = domain_cache_path(planning_simulator(large))
    path.parent.mkdir(parents=True)
    path.write_bytes(STORED.read_bytes())
    config = Config(learning={"exact": False, "share": 0}, search={"samples": 10})
    for fresh, source in ((False, "cached"), (True, "constant")):
        options = Options(config=config, seed=0, fresh=fresh)
        result = run_session(large, Terms(rounds=2, time_allowed=20), options)
        assert result.player.strategy.base.source == source


def test_a_session_teaches_its_domains_policy_even_if_that_was_damaged(monkeypatch):
    monkeypatch.setattr(warm_start, "_TEACHING_SECONDS", (0, 1.5))
    small, notices = corridor(6, 0, 4), Notices()
    path = domain_cache_path(planning_simulator(small))
    path.parent.mkdir(parents=True)
    path.write_text("damaged")
    run_session(small, Terms(rounds=1, time_allowed=60), Options(seed=0), notices)
    assert "domain's cached policy is unusable" in notices
    assert load_policy(path, planning_simulator(corridor(9, 1, 7))).policy.kind == "relational"
