"""Nothing hidden reaches a policy, a value, a tree's choice or the player."""

import numpy as np
import pytest

from ippc_ospi import Config, Planner, load_problem
from ippc_ospi.agent.config import Options
from ippc_ospi.belief import planning_simulator
from ippc_ospi.competition.local import run_session
from ippc_ospi.competition.presets import Terms
from ippc_ospi.learning.learner import learn
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.policies.rollouts import visited_states
from ippc_ospi.referee import Referee
from tests.helpers import CASES, Notices, fixed_work, hidden, rng, simulator_for

SIGNPOST = CASES / "partial" / "signpost"
ICE = """
    thin : { state-fluent, bool, default = false }; crack : { observ-fluent, bool };
    depth : { state-fluent, real, default = 5.0 };
    tap : { action-fluent, bool, default = false };
    cross : { action-fluent, bool, default = false };
"""


def ice(depth="depth", rule="cross => ~thin;"):
    cpfs = f"thin' = Bernoulli(0.3); crack = tap ^ thin'; depth' = {depth};"
    return hidden(ICE, cpfs, "10 * cross - tap", f"action-preconditions {{ {rule} }};", horizon=8)


@pytest.mark.parametrize(
    "build",
    [
        lambda: simulator_for("Wildfire_POMDP_ippc2014", 1),
        lambda: simulator_for("Elevators_POMDP_ippc2014", 1),
        lambda: planning_simulator(ice()),
        lambda: planning_simulator(ice("depth + Normal(0, 1)", "cross => ~thin ^ depth > 0;")),
    ],
)
def test_columns_with_one_history_are_treated_alike(build):
    simulator = build()
    trained = learn(simulator, LearningSettings(iterations=4, network="deep"), 1, 0)
    states, times = visited_states(simulator, trained.policy, 300, rng())
    others, rows = states.copy(), simulator.filter.uncertain
    others[rows] = rng(1).permutation(states[rows], axis=1)
    assert (others != states).any()
    ours, theirs = (trained.policy.propose(batch, times, 4) for batch in (states, others))
    assert np.array_equal(ours.actions, theirs.actions)
    assert np.array_equal(trained.value(states, times), trained.value(others, times))
    actions, keys = ours.actions[:, ours.ranks == 0], np.arange(len(times), dtype=np.uint32)
    seen = simulator.step(states, actions, keys).observations
    after = [simulator.perceive(batch, actions, seen) for batch in (states, others)]
    assert np.array_equal(*after, equal_nan=True)


def test_two_hidden_states_with_one_history_get_the_same_actions():
    problem, played = load_problem(CASES / "partial" / "diagnosis"), []
    for is_cracked in (False, True):
        planner, referee = Planner(problem, fixed_work(50), seed=0), Referee(problem)
        state, seen, actions = (
            problem.states.from_dict({"begun": True, "cracked": is_cracked}),
            {},
            [],
        )
        for alarm in (False, True, False, True, True, True):
            actions.append(planner.act(seen))
            action = problem.actions.from_dict(actions[-1])
            wanted = alarm and "test" in actions[-1]
            # The noise is chosen so that both states show the same.
            while (outcome := referee.step(state, action)).observation[0] != wanted:
                pass
            state, seen = outcome.state, problem.observations.to_dict(outcome.observation)
        played.append(actions)
    assert played[0] == played[1]
    assert {"test": True} in played[0]


def guess_unless_told(belief):
    """It never reads the sign."""
    side = (
        "go-left"
        if belief["prize-left"] > 0.9
        else "go-right"
        if belief["prize-left"] < 0.1
        else ""
    )
    return {side: True} if side and belief["step"] == 6 else {}


@pytest.mark.parametrize(
    "search",
    [
        {"leaf": "rollout"},
        {"leaf": "rollout", "max_discrepancies": 2, "max_discrepancy_depth": 2, "check": False},
        # A tree that knew its particle would open the right gate without reading.
        {"leaf": "zero", "rule": "plain", "horizon": 6, "max_discrepancies": 2,
         "max_discrepancy_depth": 5, "proposals": 3, "width": (8, 1, 1, 1, 1, 32)},
    ],
)  # fmt: skip
def test_the_search_pays_for_information(search):
    config = Config(search={"samples": 64, **search})
    planner = Planner(load_problem(SIGNPOST), config, policy=guess_unless_told, seed=0)
    planner.act({})
    explanation = planner.explain({})
    assert explanation.considered[explanation.chosen].action == "read"
    assert explanation.considered[0].lower == 0
    assert explanation.considered[explanation.chosen].lower == pytest.approx(9)


@pytest.mark.parametrize("agent", ["search", "random"])
@pytest.mark.parametrize("depth", ["depth", "depth + Normal(0, 1)"])
def test_actions_are_legal_in_every_state_that_the_belief_allows(agent, depth):
    options = Options(agent, config=fixed_work(12, 64), seed=0)
    result = run_session(ice(depth), Terms(rounds=8, time_allowed=600), options)
    assert (result.fault, result.refusals, result.steps) == (None, 0, 64)
    assert max(result.rewards) > 15  # so it crossed after tapping, not only at the first step


def test_the_player_says_when_no_action_is_sure_to_be_legal():
    problem, notices = ice(rule="cross <=> ~thin; ~tap;"), Notices()
    run_session(problem, Terms(rounds=1, time_allowed=600), Options("random", seed=0), notices)
    assert "no action is legal in every state" in notices
