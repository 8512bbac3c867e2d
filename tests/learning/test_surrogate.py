"""A quick network that stands in for a slow base policy."""

import numpy as np
import pytest

from ippc_ospi.agent.own import own_policy
from ippc_ospi.deadline import NEVER
from ippc_ospi.learning import surrogate
from ippc_ospi.policies.baselines import NoopPolicy
from ippc_ospi.search.assembly import Session, assemble
from ippc_ospi.search.settings import SearchSettings
from ippc_ospi.simulator import build_simulator
from tests.helpers import made_up, rng

FLUENTS = """coin : { state-fluent, bool, default = false };
    bet : { action-fluent, bool, default = false };
    tip : { action-fluent, bool, default = false };"""


def game():
    return build_simulator(
        made_up(FLUENTS, "coin' = Bernoulli(0.5);", "bet * (2 * coin - 1) + tip")
    )


def slow_down(monkeypatch, slow, seconds=1e-4):
    monkeypatch.setattr(
        surrogate, "_seconds_a_state", lambda _, own, *rest: seconds if own is slow else 1e-9
    )


def test_a_slow_policy_gets_a_likeness_and_a_quick_one_does_not(monkeypatch):
    simulator = game()
    policy = own_policy(simulator, lambda state: {"bet": state["coin"]}).policy
    slow_down(monkeypatch, policy)
    assert (
        surrogate.learn_surrogate(simulator, NoopPolicy(simulator), rng(), NEVER.within(2)) is None
    )
    found = surrogate.learn_surrogate(simulator, policy, rng(), NEVER.within(2)).policy
    batch = np.array([[0, 1]], simulator.dtype), np.array([3, 3]), 1
    assert (found.propose(*batch).actions == policy.propose(*batch).actions).all()


def test_a_policy_that_is_too_slow_to_imitate_is_left_alone(monkeypatch):
    simulator = game()
    policy = own_policy(simulator, lambda state: pytest.fail("it was called")).policy
    slow_down(monkeypatch, policy, seconds=0.05)
    assert surrogate.learn_surrogate(simulator, policy, rng(), NEVER.within(2)) is None


def test_one_that_earns_less_is_dropped(monkeypatch):
    simulator = game()
    policy = own_policy(simulator, lambda state: {"bet": state["coin"], "tip": True}).policy
    slow_down(monkeypatch, policy)
    monkeypatch.setattr(surrogate, "_IMITATION_SHARE", 0)
    assert surrogate.learn_surrogate(simulator, policy, rng(), NEVER.within(2)) is None


def test_the_policy_itself_gives_the_roots_action_and_audits_the_gain():
    simulator, asked = game(), []

    def slow(state):
        asked.append(state.steps_to_go)
        return {"bet": True}

    policy, session = own_policy(simulator, slow).policy, Session()
    settings, noop = SearchSettings(samples=200, horizon=5), NoopPolicy(simulator)
    search = assemble(simulator, policy, None, settings, rng(), session=session, surrogate=noop)
    decision = search.decide(simulator.initial_state, 5)
    assert simulator.coding.describe(decision.actions[:, 0]) == "bet"
    assert simulator.coding.describe(decision.action) == "tip"
    assert set(asked) == {5}
    session.audits[0].finish(NEVER)
    assert set(asked) == {1, 2, 3, 4, 5}
    assert session.audits[0].total == 2
