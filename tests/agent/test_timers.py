import signal
import time

import numpy as np
import pyRDDLGym
import pytest

from ippc_ospi import Config, InputError, Planner, load_problem
from ippc_ospi.agent.clock import Timers
from ippc_ospi.agent.interruption import interruptible
from ippc_ospi.files import shipped
from tests.helpers import fixed_work, made_up

GREENHOUSE = [
    str(shipped("rddl") / "greenhouse" / f"{name}.rddl") for name in ("domain", "instance1")
]


@pytest.fixture
def alarm():
    def expire(*_):
        raise Exception("Timed out!")

    earlier = signal.signal(signal.SIGALRM, expire)
    yield lambda: signal.raise_signal(signal.SIGALRM)
    assert signal.signal(signal.SIGALRM, earlier) is expire


def counter():
    """It pays to wait, and to cash in at the last step."""
    return made_up(
        """n : { state-fluent, int, default = 0 }; cash : { action-fluent, bool, default = false };
        tip : { action-fluent, bool, default = false };""",
        "n' = if (cash) then 0 else n + 1;",
        reward="cash * n * n + tip",
        horizon=4,
    )


def play(env, agent):
    (state, _), total, is_over = env.reset(), 0, False
    while not is_over:
        state, reward, *ends, _ = env.step(agent.sample_action(state))
        total, is_over = total + reward, any(ends)
    return total


@pytest.mark.parametrize("timers", [{}, {"setup_seconds": 60}])
def test_a_vectorised_environment_is_played_as_a_plain_one(timers):
    totals = []
    for vectorized in (False, True):
        env = pyRDDLGym.make(*GREENHOUSE, vectorized=vectorized, enforce_action_constraints=True)
        agent = Planner(env, fixed_work(), seed=1, fresh=True, **timers)
        env.seed(1)
        totals.append([play(env, agent) for _ in range(2)])
        assert agent.use_tensor_obs == vectorized
    assert totals[0] == totals[1]
    assert min(totals[0]) > 0


def test_a_vectorised_environment_may_hide_its_state():
    env = pyRDDLGym.make("SysAdmin_POMDP_ippc2011", "1", vectorized=True)
    env.horizon = 3
    agent = Planner(env, policy=lambda state: {}, setup_seconds=2, round_seconds=0.3)
    assert agent.problem.horizon == 3
    assert all(play(env, agent) > 15 for _ in range(2))


def test_each_round_gets_its_own_timer_and_nothing_carries_over():
    clock = Timers(time.perf_counter(), 1000, 100, horizon=10)
    assert 900 < clock.safe < 1000
    for _ in range(2):
        clock.begin_round(1)
        assert 90 < clock.time_left <= 100
        clock.end_step(0, 0, 0)
        clock.end_step(0, 0, 0)
        assert 5 < clock.seconds_a_step() < 100 / 8


def test_a_timers_exception_passes_every_handler_of_failures(alarm):
    with pytest.raises(Exception, match="Timed out"), interruptible():
        try:
            alarm()
        except Exception:
            pytest.fail("it was taken for a failure")


def test_after_an_interruption_the_next_round_is_searched_from_its_start(alarm):
    is_due = False

    def never_tip(state):
        if is_due:
            alarm()
        return {"cash": state.steps_to_go == 1}

    config = Config(learning={"share": 0})
    agent = Planner(counter(), config, policy=never_tip, setup_seconds=60, seed=0)
    agent.sample_action({"n": 0})
    is_due = True
    with pytest.raises(Exception, match="Timed out"):
        agent.sample_action({"n": 1})
    is_due, n, total = False, 0, 0
    for _ in range(4):
        action = agent.sample_action({"n": n})
        n, total = (0, total + n * n) if "cash" in action else (n + 1, total)
        total += "tip" in action
    assert total == 9 + 4


def test_it_learns_in_the_set_up_and_counts_the_steps_of_each_round():
    agent = Planner(counter(), setup_seconds=30, round_seconds=2, fresh=True)
    actions = [agent.act({"n": n}) for n in np.tile(range(4), 2).tolist()]
    assert actions == ([{"tip": True}] * 3 + [{"tip": True, "cash": True}]) * 2
    assert "cash" in str(agent.explain({"n": 3}, steps_to_go=1))


@pytest.mark.parametrize("given", [{"setup_seconds": 0}, {"round_seconds": "3"}, {"threads": 0}])
def test_bad_timers_are_named(given):
    with pytest.raises(InputError, match=next(iter(given))):
        Planner(load_problem(*GREENHOUSE), **given)


def test_an_environment_without_files_is_refused():
    model = pyRDDLGym.make(*GREENHOUSE).model
    with pytest.raises(InputError, match="not from files"):
        Planner(pyRDDLGym.make(model, None))
