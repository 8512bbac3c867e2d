"""The client against recorded and misbehaving servers."""

import base64
import contextlib
import json
import re
import socket
import threading

import pytest

from ippc_ospi import InputError
from ippc_ospi.agent.config import Options
from ippc_ospi.competition import client
from ippc_ospi.competition.client import Venue, compete
from ippc_ospi.problem.loading import read_sources
from ippc_ospi.protocol import ProtocolError, Wire
from ippc_ospi.protocol import messages as m
from tests.helpers import CASES, DATA, Notices, fixed_work

OPTIONS = Options(config=fixed_work(iterations=4), seed=0)
PUMPS = "old_constraints_inst"


def script(name):
    lines = map(json.loads, (DATA / "wire" / f"{name}.jsonl").read_text().splitlines())
    return [
        (line["from"], line["bytes"].encode())
        for line in lines
        if "<resource-" not in line.get("bytes", "<resource-")
    ]


@contextlib.contextmanager
def replaying(lines, piece=2**20, hang_up=True, listener=None):
    """Serves a script. Yields the port, and a list that fills with what the client sent."""
    listener, heard = listener or socket.create_server(("127.0.0.1", 0)), []

    def serve():
        connection, wire = listener.accept()[0], Wire(is_server=True)
        with connection, contextlib.suppress(OSError):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            for sender, data in lines:
                for start in range(0, len(data) * (sender == "server"), piece):
                    connection.sendall(data[start : start + piece])
                while sender == "client" and not (message := wire.next_message()):
                    if not (received := connection.recv(4096)):
                        return
                    wire.feed(received)
                heard.extend([message] if sender == "client" else [])
            while not hang_up and connection.recv(4096):
                pass

    threading.Thread(target=serve, daemon=True).start()
    with listener:
        yield listener.getsockname()[1], heard


def play(lines, instance=PUMPS, options=OPTIONS, local=(), **how):
    with replaying(lines, **how) as (port, heard):
        return compete(
            Venue(instance, "127.0.0.1", port, local_rddl=read_sources(local)), options
        ), heard


def with_task(lines, task):
    element = b"<task>%s</task>" % base64.b64encode(task) if task else b""
    return [(sender, re.sub(rb"<task>.*</task>", element, data)) for sender, data in lines]


@pytest.mark.parametrize("piece", [1, 17, 2**20])
@pytest.mark.parametrize(
    ("name", "instance", "rewards"),
    [
        ("rddlsim_plain", PUMPS, [30, 30]),
        ("rddlsim_no_header", PUMPS, [30]),
        ("rddlsim_enums", "forced_choice_inst", [12]),
        ("pyrddlgym_server", "any name", [27]),
    ],
)
def test_a_recorded_session_is_played_to_its_end(name, instance, rewards, piece):
    result, heard = play(script(name), instance, piece=piece)
    assert (result.rewards, result.fault) == (rewards, None)
    first = (("shift", ("@high",), "true"),) if "enums" in name else (("run", ("p1",), "true"),)
    assert heard[2] == m.Actions(first)


def test_running_out_of_time_keeps_the_round_and_says_so():
    result, _ = play(script("rddlsim_out_of_time"), options=Options("noop"), hang_up=False)
    assert (result.rewards, str(result.fault)) == ([9], "the clock ran out after 1 of 2 rounds")


def test_a_closed_connection_is_named():
    assert "closed the connection" in str(play(script("rddlsim_illegal_action"))[0].fault)


@pytest.mark.parametrize(
    ("ending", "cause"),
    [
        (b"", "no complete message"),
        (b"<turn><turn-", "no complete message"),
        (b"<turn><<</turn>", "malformed XML"),
        (b"<session-request><problem-name/></session-request>", "instead of <turn> or <round-end>"),
        (
            b"<turn><turn-num>1</turn-num><observed-fluent><fluent-name>cold</fluent-name><fluent-value>true</fluent-value></observed-fluent></turn>",
            "`cold` is not a fluent",
        ),
    ],
    ids=range(5),
)
def test_a_fault_in_the_second_round_keeps_the_first(monkeypatch, ending, cause):
    monkeypatch.setattr(client, "PATIENCE_SECONDS", (1, 1))
    lines = script("rddlsim_plain")
    second = [i for i, (_, data) in enumerate(lines) if b"<round-init" in data][1]
    result, _ = play([*lines[: second + 1], ("server", ending)], hang_up=False)
    assert result.rewards == [30]
    assert cause in str(result.fault)


def test_learning_stops_when_the_server_goes_away():
    result, _ = play(
        script("rddlsim_plain")[:2], options=Options(config=fixed_work(iterations=10**6))
    )
    assert "closed the connection" in str(result.fault)


def test_an_unknown_instance_is_suspected_when_the_server_just_closes():
    with pytest.raises(ProtocolError, match="does it have `nonesuch`"):
        play(script("rddlsim_plain")[:1], "nonesuch")


@pytest.mark.parametrize("is_partial", [False, True])
def test_local_files_complete_a_missing_or_partial_task(tmp_path, is_partial):
    folder = CASES / "old_constraints"
    values, instance = (folder / "instance.rddl").read_text().split("instance ")
    (tmp_path / "values.rddl").write_text(values)
    task = ((folder / "domain.rddl").read_text() + "instance " + instance).encode() * is_partial
    lines = with_task(script("rddlsim_plain"), task)
    with pytest.raises(InputError, match="--rddl"):
        play(lines)
    assert play(lines, local=[tmp_path if is_partial else folder])[0].rewards == [30, 30]


def test_rddl_from_a_server_cannot_call_python():
    text = "".join(source.text for source in read_sources([CASES / "old_constraints"]))
    with pytest.raises(InputError, match="the server's task:10"):
        play(
            with_task(
                script("rddlsim_plain"),
                text.replace("= run(?p);", "= $print[?p](run(?p));").encode(),
            )
        )


def test_the_client_waits_for_a_server_that_is_still_starting():
    late = socket.socket()
    late.bind(("127.0.0.1", 0))
    venue = Venue(PUMPS, "127.0.0.1", late.getsockname()[1])
    with contextlib.ExitStack() as stack:

        class Starter(Notices):
            def notice(self, text):
                if "waiting" in text:
                    late.listen()
                    stack.enter_context(replaying(script("rddlsim_plain"), listener=late))

        assert compete(venue, OPTIONS, Starter()).rewards == [30, 30]
