import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ippc_ospi.protocol import Dialect, ProtocolError, Wire
from ippc_ospi.protocol import messages as m
from tests.helpers import DATA

RECORDINGS = sorted(path.stem for path in (DATA / "wire").glob("*.jsonl"))


def recorded(name, sender):
    lines = map(json.loads, (DATA / "wire" / f"{name}.jsonl").read_text().splitlines())
    return [line["bytes"].encode() for line in lines if line["from"] == sender and "bytes" in line]


def read(pieces, wire=None):
    wire, messages = wire or Wire(is_server=False), []
    for piece in pieces:
        wire.feed(piece)
        messages += iter(wire.next_message, None)
    return messages


@pytest.mark.parametrize("name", RECORDINGS)
@pytest.mark.parametrize("sender", ["client", "server"])
def test_a_recording_reads_the_same_wherever_it_is_split(name, sender):
    whole = recorded(name, sender)
    expected, stream = read(whole), b"".join(whole)
    assert len(expected) == len(whole)
    for size in (1, 2, 3, 7, 64, 1000, len(stream)):
        wire = Wire(is_server=sender == "client")
        assert read((stream[i : i + size] for i in range(0, len(stream), size)), wire) == expected
        assert wire.dialect == (Dialect.PYRDDLGYM if "pyrddlgym" in name else Dialect.RDDLSIM)
    start = b"".join(whole[-2:])
    for cut in range(len(start)):
        assert read([start[:cut], start[cut:]]) == expected[-2:]


def test_the_fields_of_rddlsims_messages_are_read():
    init, _, turn, *_, round_end, session_end = read(recorded("rddlsim_enums", "server"))
    assert (init.num_rounds, init.time_allowed, b"domain forced_choice" in init.task) == (
        1,
        60000,
        True,
    )
    assert turn == m.Turn(1, 59798, 0, (("current", (), "@low"),))
    assert (round_end.round_reward, round_end.turns_used, session_end.total_reward) == (12, 6, 12)
    assert (
        read([b"<turn><turn-num>1</turn-num><time-left>1.08E7</time-left></turn>"])[0].time_left
        == 10_800_000
    )


@pytest.mark.parametrize("name", RECORDINGS)
def test_a_clients_messages_are_written_byte_for_byte_as_recorded(name):
    wire, sent = (
        Wire(is_server=False, dialect=Dialect(name.partition("_")[0])),
        recorded(name, "client"),
    )
    assert [wire.to_bytes(message) for message in read(sent)] == sent


@given(st.text(st.characters(min_codepoint=33, exclude_categories=["C", "Z"]), min_size=1))
def test_any_name_stays_text(name):
    message = m.SessionRequest(f"</session-request>&amp;<{name}", name)
    assert read([Wire(is_server=False).to_bytes(message)]) == [message]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b'<!DOCTYPE a [<!ENTITY e "x">]><turn>&e;</turn>', "without a DTD"),
        (b'<?xml version="1.0"?><!DOCTYPE turn SYSTEM "turn.dtd"><turn/>', "without a DTD"),
        (b"<turn>&e;</turn>", "malformed XML"),
        (b"<turn><turn-num>1</turn>", "malformed XML"),
        (b"<turn><turn-num>1\0", "malformed XML"),
        (b"<turn><a><b><c/></b></a></turn>", "nests more than 3"),
        (b"<turn><turn-num>one</turn-num></turn>", "cannot be 'one'"),
        (
            b"<turn><turn-num>1</turn-num><time-left>NaN</time-left></turn>",
            "cannot be 'NaN'",
        ),
        (b"<round-end></round-end>", "lacks <round-reward>"),
        (b"<greeting/>", "unknown message"),
        (b"HTTP/1.1 400 Bad Request", "expected an XML message"),
        (b"<" + b"a" * 5000, "expected an XML message"),
        (b"<turn>" + b" " * 2**20, "over the limit of 1 MiB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_message_is_refused_with_its_cause(data, message):
    with pytest.raises(ProtocolError, match=message):
        read([data], Wire(is_server=False, limit=2**20))


@settings(max_examples=300)
@given(
    st.lists(
        st.tuples(
            st.integers(0, 10**6),
            st.integers(0, 30),
            st.binary(max_size=4) | st.sampled_from([b"<", b">", b"</turn>", b"\0"]),
        ),
        max_size=3,
    ),
    st.integers(1, 500),
)
def test_a_damaged_stream_gives_messages_or_an_error_but_never_a_crash(edits, size):
    stream = bytearray(b"".join(recorded("rddlsim_enums", "server")))
    for position, length, replacement in edits:
        stream[position % len(stream) : position % len(stream) + length] = replacement
    try:
        assert len(read(bytes(stream[i : i + size]) for i in range(0, len(stream), size))) <= 10
    except ProtocolError as error:
        assert str(error)
