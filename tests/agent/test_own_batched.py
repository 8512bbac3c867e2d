"""Users' batched policies and values, under the search and against a server."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import torch

from ippc_ospi import Batched, Config, InputError, Planner, compete, make_vec
from ippc_ospi.competition.presets import Terms
from ippc_ospi.competition.server import Server
from tests.helpers import hidden, made_up

# Saving costs 1 now and pays 1 on every later step. Only two savings are allowed.
SAVINGS = made_up(
    """saved : { state-fluent, int, default = 0 };
    save : { action-fluent, bool, default = false };""",
    "saved' = saved + save;",
    "saved - save + Uniform(-0.01, 0.01)",
    "action-preconditions { save => (saved < 2); };",
    horizon=6,
)
ALONE, SEARCH = Config(search={"max_discrepancies": 0}), Config(search={"samples": 100})


def never(observations):
    return np.zeros(len(observations), int)


def keen_module():
    module = torch.nn.Linear(1, 2)
    module.weight.data[:], module.bias.data[:] = 0, torch.tensor([0.0, 1.0])
    return module


def test_the_search_improves_a_function_that_returns_actions():
    assert Planner(SAVINGS, ALONE, policy=Batched(never)).act({}) == {}
    assert Planner(SAVINGS, SEARCH, policy=Batched(never), seed=0).act({}) == {"save": True}


def test_a_module_that_returns_scores_plays_its_best_legal_action():
    planner = Planner(SAVINGS, ALONE, policy=keen_module())
    assert [planner.act({"saved": n}) for n in (1, 2)] == [{"save": True}, {}]


def test_a_policy_sees_the_environments_observations():
    seen = []
    policy = Batched(lambda batch: seen.append(batch) or never(batch), with_time=True)
    Planner(SAVINGS, ALONE, policy=policy).act({"saved": 1}, steps_to_go=5)
    env = make_vec(SAVINGS, with_time=True)
    env.reset()
    assert seen[-1].tolist() == env.step([1])[0].tolist()


def test_where_the_state_is_hidden_a_policy_sees_the_last_observation():
    problem = hidden(
        """coin : { state-fluent, bool, default = false };
        shown : { observ-fluent, bool }; call : { action-fluent, bool, default = false };""",
        "coin' = Bernoulli(0.5); shown = KronDelta(coin');",
        "call == coin",
    )
    planner = Planner(problem, ALONE, policy=Batched(lambda seen: seen[:, 0]))
    planner.act({})
    assert [planner.act({"shown": shown}) for shown in (True, False)] == [{"call": True}, {}]


def test_the_search_improves_real_actions():
    problem = made_up(
        "x : { state-fluent, real, default = 0.0 }; u : { action-fluent, real, default = 0.0 };",
        "x' = x + Uniform(-0.1, 0.1);",
        "-abs[u - 0.5]",
        "action-preconditions { u >= -1; u <= 1; };",
    )
    policy = Batched(lambda observations: np.full((len(observations), 1), -0.5))
    assert Planner(problem, ALONE, policy=policy).act({})["u"] == pytest.approx(-0.5)
    assert abs(Planner(problem, policy=policy, seed=0).act({})["u"] - 0.5) < 0.5


@pytest.mark.parametrize(("worth", "action"), [(5, {"save": True}), (-5, {})])
def test_batched_leaf_values_guide_the_tree(worth, action):
    config = Config(search={"samples": 100, "check": False})
    leaf = Batched(lambda observations: worth * observations[:, 0])
    assert Planner(SAVINGS, config, policy=Batched(never), leaf=leaf, seed=0).act({}) == action


@pytest.mark.parametrize(
    ("own", "cause"),
    [
        ({"policy": torch.nn.Linear(7, 2)}, "policy failed on observations of shape"),
        ({"policy": torch.nn.Linear(1, 5)}, "does not fit Discrete"),
        ({"policy": Batched(never), "leaf": torch.nn.Linear(1, 3)}, "returned the shape"),
    ],
)
def test_a_function_that_does_not_fit_is_refused_at_once(own, cause):
    with pytest.raises(InputError, match=cause):
        Planner(SAVINGS, **own)


@pytest.mark.parametrize(("search", "reward"), [(False, 0), (True, 7)])
def test_a_batched_policy_plays_a_server(search, reward):
    terms = Terms(rounds=2, time_allowed=600)
    with Server({SAVINGS.name: lambda: SAVINGS}, terms).running() as server:
        summary = compete(
            SAVINGS.name, port=server.port, config=SEARCH, policy=Batched(never), search=search
        )
    assert summary["rewards"] == pytest.approx([reward] * 2, abs=0.1)


def test_the_search_improves_on_a_briefly_trained_ppo():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "ppo.py"))
    gain, interval = example["main"](instance="1", steps=10_000, rounds=6, samples=300)
    assert gain > interval
