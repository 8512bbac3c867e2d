import numpy as np
import pyRDDLGym
import pytest

from ippc_ospi import Config, InputError, Planner, load_problem
from ippc_ospi.choice import LimitedDiscrepancy, NonStationary, depth_monotonic
from ippc_ospi.learning import portfolio
from ippc_ospi.learning.trainers.expert_iteration import ExpertIteration
from tests.helpers import CASES, fixed_work, made_up

PUMPS = load_problem(CASES / "old_constraints")


def slow_pump(state):
    return {"run___p2": True}


def widening(path):
    return path.state.actions[: 1 + path.depth] if path.depth < 3 else []


@pytest.mark.parametrize(
    ("case", "best"), [("old_constraints", 30), ("forced_choice", 12), ("guarded_division", 7)]
)
def test_the_planner_is_a_pyrddlgym_agent(case, best):
    files = [str(CASES / case / f"{name}.rddl") for name in ("domain", "instance")]
    planner = Planner(load_problem(*files), fixed_work(), seed=0)
    result = planner.evaluate(pyRDDLGym.make(*files, enforce_action_constraints=True), episodes=2)
    assert result["min"] == result["max"] == best


def test_search_improves_a_hand_coded_policy_and_explains_why():
    planner = Planner(PUMPS, policy=slow_pump)
    explanation = planner.explain({}, steps_to_go=3)
    assert planner.act({}) == {"run___p1": True}
    assert {(c.action, c.lower, c.upper) for c in explanation.considered} == {
        ("run(p2)", 6, 6),
        ("run(p1)", 7, 7),
        ("no-op", 4, 4),
    }
    assert str(explanation).startswith("policy's action: run(p2)")
    assert "chosen: run(p1)" in str(explanation)


@pytest.mark.parametrize(("check", "action"), [(False, {}), (True, {"run___p1": True})])
def test_a_wrong_hand_coded_leaf_evaluation_steers_only_an_unchecked_search(check, action):
    def dreads_warmth(state):
        return -50 * (state["warm___p1"] or state["warm___p2"])

    planner = Planner(PUMPS, Config(search={"check": check}), policy=slow_pump, leaf=dreads_warmth)
    assert planner.act({}) == action


def test_a_users_choice_function_over_paths_gives_the_values_of_the_built_in_one():
    config = Config.checked(
        {
            "search": {
                "choice": "limited_discrepancy_search",
                "horizon": 3,
                "max_discrepancies": 2,
                "leaf": "zero",
            }
        },
        "a test",
    )
    choice = LimitedDiscrepancy.limited_discrepancy_search(3, 2).ranked_by(
        lambda state: state.actions
    )
    values = [
        {
            c.action: c.lower
            for c in Planner(PUMPS, config, policy=slow_pump, choice=given).explain({}).considered
        }
        for given in (None, choice)
    ]
    assert values[0] == values[1] == {"run(p2)": 8, "run(p1)": 8, "no-op": 5}


def test_an_unsafe_choice_function_is_refused_with_a_path_unless_mended_or_allowed():
    with pytest.raises(InputError, match=r"not monotonic.*on the path \{\} -\[run\(p2\)\]->"):
        Planner(PUMPS, policy=slow_pump, choice=widening)
    for config, choice in (
        (None, depth_monotonic(widening)),
        (fixed_work(allow_unsafe=True), widening),
    ):
        assert Planner(PUMPS, config, policy=slow_pump, choice=choice).act({}) == slow_pump({})


def test_a_sequence_uses_each_steps_own_choice_function():
    steps = [
        LimitedDiscrepancy(2, limit, 0).ranked_by(lambda state: state.actions) for limit in (0, 1)
    ]
    planner = Planner(PUMPS, policy=slow_pump, choice=NonStationary(steps))
    assert [planner.act({}, steps_to_go) for steps_to_go in (10, 9)] == [
        {"run___p2": True},
        {"run___p1": True},
    ]


def test_an_illegal_hand_coded_action_is_named():
    with pytest.raises(InputError, match=r"`run\(p1\), run\(p2\)`, which is illegal"):
        Planner(PUMPS, policy=lambda state: {"run___p1": True, "run___p2": True}).act({})


def test_a_configuration_survives_saving(tmp_path):
    config = fixed_work(preset="paper", width=5)
    config.save(tmp_path / "saved.toml")
    assert Config.load(tmp_path / "saved.toml") == config
    assert (config.search.horizon, config.search.width) == (4, (5,))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[search]\nhorizn = 3", "unknown setting `search.horizn`; did you mean `horizon`"),
        ("[search]\nhorizon = 0", "`search.horizon`: Input should be greater"),
        ("[search]\nhorizon = 2\nmax_discrepancies = 3", "K must be from 0 to H = 2"),
        ("version = 2", "`version`"),
        ("[search", "not valid TOML"),
    ],
)
def test_a_bad_configuration_names_the_file_and_the_cause(tmp_path, text, message):
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(InputError, match=f"bad.toml.*{message}"):
        Config.load(tmp_path / "bad.toml")


@pytest.mark.parametrize("timers", [{}, {"setup_seconds": 30}])
def test_a_sound_choice_function_is_accepted_where_the_random_policy_earns_most(
    monkeypatch, timers
):
    """With no training, a network is the no-op, which is the worst policy here."""
    monkeypatch.setattr(portfolio, "TRAINERS", {"idle": Idle})
    problem = made_up(
        """was : { state-fluent, bool, default = false }; x : { state-fluent, real, default = 0.0 };
        on : { action-fluent, bool, default = false };""",
        "was' = on; x' = Normal(x, 1);", "(on ~= was) + 0.001 * x", horizon=20,
    )  # fmt: skip

    def follow(path):
        return [action for action in path.state.actions if not action][: path.depth < 3]

    config = fixed_work(iterations=1, exact=False)
    assert Planner(problem, config, choice=follow, seed=0, **timers).act({}) == {}


class Idle(ExpertIteration):
    def update(self, progress, deadline):
        pass

    def snapshot(self):
        self.policy.set_scores(np.float32([-9]))
        return super().snapshot()
