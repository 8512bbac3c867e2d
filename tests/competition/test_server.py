import contextlib
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from ippc_ospi.competition import refereeing
from ippc_ospi.competition import server as server_module
from ippc_ospi.competition.channel import Channel, ConnectionClosed
from ippc_ospi.competition.presets import Terms, load_preset
from ippc_ospi.competition.server import Server
from ippc_ospi.problem.collection import collect_problems
from ippc_ospi.protocol import Dialect, Wire
from ippc_ospi.protocol import messages as m
from tests.helpers import CASES

PUMPS = "old_constraints_inst"
PROBLEMS = collect_problems([str(CASES / "old_constraints"), str(CASES / "guarded_division")])


def run(*pumps):
    return m.Actions(tuple(("run", (pump,), "true") for pump in pumps))


def serving(rounds=2, seconds=600, **how):
    return Server(PROBLEMS, Terms(rounds=rounds, time_allowed=seconds), **how).running()


@contextlib.contextmanager
def connected(server, instance=PUMPS, dialect=Dialect.RDDLSIM, name="test"):
    with socket.create_connection(("127.0.0.1", server.port)) as connection:
        channel = Channel(connection, Wire(False, dialect))
        channel.send(m.SessionRequest(instance, name))
        channel.receive(30, m.SessionInit)
        yield channel


def start_round(channel, execute="yes"):
    channel.send(m.RoundRequest(execute))
    return channel.receive(30, m.RoundInit), channel.receive(30, m.Turn)


def play_round(channel, actions, execute="yes"):
    message = start_round(channel, execute)[1]
    while isinstance(message, m.Turn):
        channel.send(actions)
        message = channel.receive(30, m.Turn, m.RoundEnd)
    return message


def test_the_server_binds_to_loopback_by_default():
    with serving() as server:
        assert server.server_address[0] == "127.0.0.1"


@pytest.mark.parametrize(
    ("instance", "actions"),
    [
        (PUMPS, run("p1", "p2")),
        (PUMPS, run("p9")),
        (PUMPS, m.Actions((("run", ("p1",), "perhaps"),))),
        ("guarded_division_inst", m.Actions((("invite", (), "5"),))),
        ("guarded_division_inst", m.Actions((("invite", (), "1.5"),))),
    ],
)
def test_an_illegal_action_ends_the_round_at_once(instance, actions):
    lines = []
    with serving(say=lines.append) as server, connected(server, instance) as channel:
        assert play_round(channel, actions).turns_used == 0
        assert play_round(channel, m.Actions()).turns_used > 0
    assert "illegal action" in lines[1]


def test_practice_rounds_do_not_count_and_resource_requests_are_answered():
    with serving(rounds=1) as server, connected(server) as channel:
        assert play_round(channel, run("p2"), execute="no").round_reward == 20
        channel.send(m.ResourceRequest())
        assert 0 < channel.receive(30, m.ResourceNotification).time_left <= 600_000
        assert play_round(channel, run("p1")).round_num == 0
        end = channel.receive(30, m.SessionEnd)
    assert (end.total_reward, end.rounds_used) == (30, 1)


def test_running_out_of_time_ends_the_round_and_the_session():
    with serving(seconds=0.05) as server, connected(server) as channel:
        time.sleep(0.1)
        end = play_round(channel, run("p1"))
        assert (end.turns_used, end.time_left < 0) == (1, True)
        assert channel.receive(30, m.SessionEnd).rounds_used == 1


def test_an_unknown_instance_gets_a_closed_connection_and_cannot_forge_a_log_line():
    lines = []
    with (
        serving(say=lines.append) as server,
        pytest.raises(ConnectionClosed),
        connected(server, "x\nsession 9: won"),
    ):
        pass
    assert lines == ["session 1: ended early: no instance `x?session 9: won`"]


def test_a_client_that_asks_for_no_header_gets_bare_elements():
    with serving() as server, socket.create_connection(("127.0.0.1", server.port)) as connection:
        request = Wire(False, Dialect.RDDLSIM).to_bytes(m.SessionRequest(PUMPS, no_header=True))
        connection.sendall(b'<?xml version="1.0" encoding="UTF-8"?>' + request)
        connection.shutdown(socket.SHUT_WR)
        answer = connection.makefile("rb").read()
    assert answer.startswith(b"<session-init>")
    assert answer.endswith(b"</session-init>")


def test_silent_clients_are_dropped_and_extra_ones_turned_away(monkeypatch):
    monkeypatch.setattr(server_module, "MAX_CONNECTIONS", 1)
    monkeypatch.setattr(refereeing, "GRACE_SECONDS", 0)
    with serving(seconds=2) as server, connected(server) as silent:
        with pytest.raises(ConnectionClosed), connected(server):
            pass
        with pytest.raises(ConnectionClosed):
            silent.receive(30, m.Turn)


def test_twelve_clients_finish_with_correct_totals_while_four_misbehave():
    def behave(number):
        with connected(server, dialect=list(Dialect)[number % 2]) as channel:
            rewards = [
                play_round(channel, run(f"p{1 + number % 2}")).round_reward for _ in range(5)
            ]
            return sum(rewards), channel.receive(30, m.SessionEnd).total_reward

    def misbehave(data):
        channel = stack.enter_context(connected(server))
        start_round(channel)
        with contextlib.suppress(OSError):
            channel.connection.sendall(data) if data else channel.connection.close()

    faults = [b"<actions><act", b"", b"\xff\xfe not XML", b"<actions>" + b" " * 17 * 2**20]
    with (
        serving(rounds=5) as server,
        contextlib.ExitStack() as stack,
        ThreadPoolExecutor(16) as pool,
    ):
        bad, good = pool.map(misbehave, faults), pool.map(behave, range(12))
        assert list(good) == [(150, 150), (100, 100)] * 6
        assert len(list(bad)) == 4


@pytest.mark.parametrize(
    ("name", "rounds", "minutes"),
    [("ippc2011", 30, 18), ("ippc2014", 30, 18), ("ippc2023", 50, 260)],
)
def test_a_preset_gives_the_competitions_rounds_and_clock(name, rounds, minutes):
    assert load_preset(name) == Terms(rounds=rounds, time_allowed=60 * minutes)
