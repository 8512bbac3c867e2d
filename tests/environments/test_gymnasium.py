"""The environments, against Gymnasium's specification and pyRDDLGym's returns."""

import numpy as np
import pyRDDLGym
import pytest
from gymnasium import spaces
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env
from gymnasium.wrappers.vector import RecordEpisodeStatistics

from ippc_ospi import InputError, make, make_vec
from ippc_ospi.estimates import Estimate
from tests.helpers import hidden, made_up

KINDS = {
    "discrete": ("SysAdmin_MDP_ippc2011", "1", spaces.Discrete),
    "concurrent": ("AcademicAdvising_ippc2018", "20", spaces.MultiBinary),
    "continuous": ("Reservoir_ippc2023", "1", spaces.Box),
    "partially observed": ("SysAdmin_POMDP_ippc2011", "1", spaces.Discrete),
}
# Each climb pays the height before it. One may not climb from 2, and a jump ends the round.
STAIRS = made_up(
    """height : { state-fluent, int, default = 0 }; out : { state-fluent, bool, default = false };
    climb : { action-fluent, bool, default = false };
    jump : { action-fluent, bool, default = false };""",
    "height' = height + climb; out' = jump;",
    "climb * (1 + height)",
    "action-preconditions { climb => (height < 2); }; termination { out; };",
    "max-nondef-actions = 1;",
    horizon=4,
)
NOOP, CLIMB, JUMP = range(3)


@pytest.mark.filterwarnings("ignore:.*(Box|render)")  # advice on unbounded and unscaled spaces
@pytest.mark.parametrize("kind", KINDS)
def test_gymnasiums_checker_passes(kind):
    *words, space = KINDS[kind]
    env = make(*words, with_time=True)
    assert isinstance(env.action_space, space)
    check_env(env)


@pytest.mark.filterwarnings("ignore:State invariant")
@pytest.mark.parametrize("kind", KINDS)
def test_mean_returns_agree_with_pyrddlgyms(kind):
    """Both follow one random sequence of actions, and do nothing where that is illegal."""
    words = KINDS[kind][:2]
    env, referee = make_vec(*words, num_envs=2000, illegal="raise"), pyRDDLGym.make(*words)
    env.reset(seed=0)
    model, plan = env.model, env.model.sample_actions(env.states[:8], seed=0)

    def if_legal(states, action):
        actions = np.array([action] * len(states))
        actions[~model.is_legal(states, actions)] = 0
        return actions

    def their_reward(action):
        (action,) = if_legal(model.states_from([referee.state]), action)
        return referee.step(model.describe(action))[1]

    def their_return(seed):
        referee.reset(seed=seed)
        return sum(map(their_reward, plan))

    ours = sum(env.step(if_legal(env.states, action))[1] for action in plan)
    gap = Estimate.of(ours) - Estimate.of([their_return(seed) for seed in range(60)])
    assert abs(gap.mean) <= 3 * gap.error + 1e-6


def test_columns_and_actions_have_names_and_the_no_op_is_first():
    env = make(STAIRS, with_time=True)
    assert env.observation_names == ("height", "out", "share_to_go")
    assert [env.model.describe(n) for n in range(3)] == [{}, {"climb": True}, {"jump": True}]
    env.reset()
    assert env.step(CLIMB)[0].tolist() == [1, 0, 0.75]


def test_an_enum_is_observed_as_one_column_a_value():
    env = make(made_up(
        """hue : { state-fluent, colour, default = @green };
        go : { action-fluent, bool, default = false };""",
        "hue' = if (go) then @blue else hue;",
    ))  # fmt: skip
    assert env.observation_names == ("hue___red", "hue___green", "hue___blue")
    assert (env.reset()[0].tolist(), env.step(1)[0].tolist()) == ([0, 1, 0], [0, 0, 1])


def test_the_mask_follows_the_state_and_an_illegal_action_is_replaced_and_flagged():
    env = make(STAIRS)
    assert env.reset()[1]["action_mask"].tolist() == [1, 1, 1]
    env.step(CLIMB)
    assert env.step(CLIMB)[4]["action_mask"].tolist() == [1, 0, 1]
    observation, reward, terminated, truncated, info = env.step(CLIMB)
    assert (observation[0], reward, terminated, truncated) == (2, 0, False, False)
    assert info["illegal"]
    assert env.step(NOOP)[2:4] == (False, True)


def test_an_illegal_action_can_raise_and_leave_the_round_as_it_was():
    env = make(STAIRS, illegal="raise")
    env.reset()
    env.step(CLIMB), env.step(CLIMB)
    with pytest.raises(InputError, match=r"climb.* is illegal"):
        env.step(CLIMB)
    assert env.step(NOOP)[2:4] == (False, False)


def test_by_default_a_round_restarts_on_the_step_after_its_end():
    env = make_vec(STAIRS, num_envs=2)
    env.reset()
    observations, rewards, terminated, _, _ = env.step([JUMP, CLIMB])
    assert (observations.tolist(), terminated.tolist()) == ([[0, 1], [1, 0]], [True, False])
    observations, rewards, terminated, _, _ = env.step([CLIMB, CLIMB])
    assert (observations.tolist(), rewards.tolist()) == ([[0, 0], [2, 0]], [0, 2])
    assert not terminated.any()


def test_a_round_can_restart_on_the_same_step():
    env = make_vec(STAIRS, num_envs=2, autoreset_mode="SameStep")
    env.reset()
    observations, _, _, _, info = env.step([JUMP, CLIMB])
    assert observations.tolist() == [[0, 0], [1, 0]]
    assert (info["final_obs"][0].tolist(), info["_final_obs"].tolist()) == ([0, 1], [True, False])


def test_without_autoreset_the_user_restarts_chosen_rounds():
    env = make_vec(STAIRS, num_envs=2, autoreset_mode="Disabled")
    env.reset()
    ended = env.step([JUMP, CLIMB])[2]
    with pytest.raises(ResetNeeded):
        env.step([NOOP, NOOP])
    assert env.reset(options={"reset_mask": ended})[0].tolist() == [[0, 0], [1, 0]]


def test_gymnasiums_wrappers_count_the_returns():
    env = RecordEpisodeStatistics(make_vec(STAIRS, num_envs=2))
    env.reset()
    for action in (CLIMB, CLIMB, NOOP, NOOP):
        info = env.step(np.array([action, NOOP]))[4]
    assert info["episode"]["r"].tolist() == [3, 0]


def test_a_seed_repeats_the_rounds_and_the_rounds_differ_from_each_other():
    env = make_vec(*KINDS["discrete"][:2], num_envs=50)

    def played(seed):
        env.reset(seed=seed)
        return np.hstack([env.step(np.zeros(50, int))[0] for _ in range(20)])

    assert (played(1) == played(1)).all()
    assert (played(1) != played(2)).any()
    assert len(np.unique(played(1), axis=0)) > 45


def test_neither_observations_nor_masks_give_a_hidden_state_away():
    env = make_vec(
        hidden(
            """secret : { state-fluent, bool, default = false };
            beep : { observ-fluent, bool }; go : { action-fluent, bool, default = false };""",
            "secret' = Bernoulli(0.5); beep = KronDelta(true);",
            domain="action-preconditions { go => secret; };",
        ),
        num_envs=40,
    )
    assert not env.reset(seed=0)[0].any()
    observations, *_, info = env.step(np.zeros(40, int))
    assert 0 < env.states.mean() < 1
    assert observations.tolist() == [[1]] * 40
    assert info["action_mask"].all()


@pytest.mark.parametrize(
    ("actions", "cause"),
    [([0, 3], "outside"), ([0.5, 0], "outside"), ([0], "shape"), (["up", 0], "numbers")],
)
def test_a_malformed_action_names_its_fault(actions, cause):
    env = make_vec(STAIRS, num_envs=2)
    env.reset()
    with pytest.raises(InputError, match=cause):
        env.step(actions)


@pytest.mark.parametrize("wrong", [{"num_envs": 0}, {"illegal": "x"}, {"autoreset_mode": "x"}])
def test_a_wrong_argument_is_named(wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        make_vec(STAIRS, **wrong)
