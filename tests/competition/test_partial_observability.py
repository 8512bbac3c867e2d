"""Partially observed problems, through the servers, the commands and the Python API."""

import socket
import threading

import numpy as np
import pyRDDLGym
import pytest
from pyRDDLGym.core.client import RDDLSimClient
from pyRDDLGym.core.policy import BaseAgent

from ippc_ospi import InputError, Planner, load_problem, solve
from ippc_ospi.agent.config import Options
from ippc_ospi.belief import planning_simulator
from ippc_ospi.competition.channel import Channel
from ippc_ospi.competition.client import Venue, compete
from ippc_ospi.competition.local import run_session
from ippc_ospi.competition.presets import Terms
from ippc_ospi.competition.rddlsim import running_rddlsim
from ippc_ospi.competition.server import Server
from ippc_ospi.estimates import Estimate
from ippc_ospi.policies.files import load_policy
from ippc_ospi.policies.rollouts import round_returns
from ippc_ospi.problem.loading import with_semantics
from ippc_ospi.protocol import Dialect, Wire
from ippc_ospi.protocol import messages as m
from ippc_ospi.simulator.noise import random_keys
from tests.helpers import (
    CASES,
    DATA,
    fixed_work,
    hidden,
    made_up,
    needs_rddlsim,
    rng,
    simulator_for,
    trained_for,
)  # fmt: skip

PARTIAL = CASES / "partial"
# One hidden draw is shown in four ways, each at its own step, and asked for at the next.
ECHO = (
    """
    step : { state-fluent, int, default = 0 }; on : { state-fluent, bool, default = false };
    flag(thing) : { observ-fluent, bool }; hue : { observ-fluent, colour };
    count : { observ-fluent, int }; depth : { observ-fluent, real };
    say : { action-fluent, bool, default = false };
    """,
    """
    step' = step + 1; on' = Bernoulli(0.5);
    flag(?t) = (step' == 1) ^ on';
    hue = if ((step' == 2) ^ on') then @blue else @green;
    count = if ((step' == 3) ^ on') then -7 else 2;
    depth = if ((step' == 4) ^ on') then 0.00001 else 12345678.5;
    """,
    "if ((step > 0) ^ (say <=> on)) then 1 else 0",
)
ECHOING = Options(config=fixed_work(iterations=12, samples=64), seed=0)


@pytest.mark.parametrize(
    ("case", "best", "settings"),
    [
        ("signpost", 9, {"iterations": 30}),
        # In a race, half of so few updates would be too few to tell who wins.
        ("diagnosis", 13.418, {"iterations": 120, "network": "deep", "exact": False}),
        ("thermometer", 92.135, {"iterations": 30}),
        ("combination", 24, {"iterations": 40}),
    ],
)
def test_a_learned_policy_is_within_two_percent_of_the_optimum(case, best, settings):
    policy = trained_for(PARTIAL / case, **settings).policy
    simulator, generator, totals = simulator_for(PARTIAL / case), rng(), []
    while not totals or Estimate.of(totals).error > 0.004 * best:
        totals += round_returns(simulator, policy, random_keys(generator, 5000)).tolist()
    assert 0.98 * best < Estimate.of(totals).mean < 1.02 * best


@pytest.mark.parametrize("dialect", Dialect)
def test_every_kind_of_observation_crosses_the_wire(dialect):
    problem = hidden(*ECHO)
    with Server(
        {problem.name: lambda: problem}, Terms(rounds=4, time_allowed=600)
    ).running() as server:
        result = compete(Venue(problem.name, "127.0.0.1", server.port, dialect=dialect), ECHOING)
    assert (result.rewards, result.fault) == ([4] * 4, None)


@needs_rddlsim
def test_every_kind_of_observation_is_read_from_rddlsim():
    problem = hidden(*ECHO)
    with running_rddlsim(problem, 6, 120, seed=0) as rddlsim:
        result = compete(Venue(problem.name, "127.0.0.1", rddlsim.port), ECHOING)
    assert (result.rewards, result.fault) == ([4] * 6, None)


def test_the_server_sends_observations_only_and_none_at_first():
    problem, turns = hidden(*ECHO), []
    with (
        Server(
            {problem.name: lambda: problem}, Terms(rounds=1, time_allowed=600)
        ).running() as server,
        socket.create_connection(("127.0.0.1", server.port)) as connection,
    ):
        channel = Channel(connection, Wire(False, Dialect.RDDLSIM))
        channel.send(m.SessionRequest(problem.name))
        channel.receive(30, m.SessionInit)
        channel.send(m.RoundRequest())
        channel.receive(30, m.RoundInit)
        for _ in range(3):
            turns.append({name for name, _, _ in channel.receive(30, m.Turn).observed_fluent})
            channel.send(m.Actions())
    assert turns == [set(), *[{"flag", "hue", "count", "depth"}] * 2]


def test_pyrddlgyms_client_is_sent_the_observations():
    problem, seen = load_problem("leaks"), []

    class Watcher(BaseAgent):
        def sample_action(self, state):
            seen.append(set(state))
            return {}

    with Server(
        {problem.name: lambda: problem}, Terms(rounds=1, time_allowed=600)
    ).running() as server:
        client = threading.Thread(target=RDDLSimClient(Watcher(), server.port).run, daemon=True)
        client.start()
        client.join(30)
    assert len(seen) == problem.horizon
    assert seen[1] == set(problem.observations.keys)


def test_the_planner_is_a_pyrddlgym_agent():
    files = [str(PARTIAL / "signpost" / f"{name}.rddl") for name in ("domain", "instance")]
    planner = Planner(load_problem(*files), fixed_work(30, 64), seed=0)
    assert planner.evaluate(pyRDDLGym.make(*files), episodes=6, seed=0)["min"] == 9


def test_explaining_shows_the_belief_and_does_not_move_it():
    planner = Planner(load_problem(PARTIAL / "thermometer"), fixed_work(3, 32), seed=0)
    planner.act({})
    beliefs = [planner.explain({"reading": 1.0}).belief for _ in range(2)]
    chances = [float(belief.split("warm ")[1].rstrip("%}")) for belief in beliefs]
    assert chances == pytest.approx([100 / (1 + np.exp(-2))] * 2, abs=2)


def test_a_policy_is_cached_and_used_again():
    problem, options = load_problem("leaks"), Options("policy", config=fixed_work(25), seed=0)
    results = [run_session(problem, Terms(rounds=1, time_allowed=600), options) for _ in range(2)]
    assert [result.player.strategy.base.source for result in results] == ["learned", "cached"]


def test_a_stored_policy_over_beliefs_still_plays():
    simulator = simulator_for(PARTIAL / "signpost")
    policy = load_policy(DATA / "version2" / "signpost.safetensors", simulator).policy
    assert (round_returns(simulator, policy, random_keys(rng(), 50)) == 9).all()


def test_solving_is_refused_with_the_reason():
    with pytest.raises(InputError, match="too large to solve exactly"):
        solve(load_problem("leaks"))


COIN = (
    "on : { state-fluent, bool, default = false }; say : { action-fluent, bool, default = false };"
)


@pytest.mark.parametrize("semantics", ["pyrddlgym", "rddlsim"])
def test_an_observation_fluent_hides_the_state_whatever_the_requirements_say(semantics):
    undeclared = made_up(COIN + "o : { observ-fluent, bool };", "on' = Bernoulli(0.5); o = on';")
    unobserved = hidden(COIN, "on' = Bernoulli(0.5);", "say <=> on")
    for problem, hides in ((undeclared, True), (unobserved, False)):
        assert not problem.differences
        assert with_semantics(problem, semantics).is_partially_observed == hides


@pytest.mark.parametrize("noise", ["false", "Bernoulli(0.5)"])
def test_an_observation_may_read_another_as_in_rddlsim(noise):
    """Together they tell the coin, but only if the second reads the first one's own draw."""
    fluents = COIN + "key : { observ-fluent, bool }; coded : { observ-fluent, bool };"
    problem = hidden(
        fluents, f"on' = Bernoulli(0.5); key = {noise}; coded = key ~= on';", "say <=> on"
    )
    assert "only rddlsim accepts an observation in another" in str(problem.differences[0])
    assert run_session(problem, Terms(rounds=4, time_allowed=600), ECHOING).rewards == [5] * 4


def test_an_observation_may_read_the_current_state_as_in_rddlsim():
    cpfs = "on' = Bernoulli(0.5); changed = on' ~= on;"
    problem = hidden(COIN + "changed : { observ-fluent, bool };", cpfs, "say <=> on")
    assert "only rddlsim accepts the current state" in str(problem.differences[0])
    assert "factored" in planning_simulator(problem).engine
    assert run_session(problem, Terms(rounds=4, time_allowed=600), ECHOING).rewards == [5] * 4
