"""Where one message ends and the next begins.

Peers disagree on the terminator and some send none, so a message ends where its root element
closes. The bytes between messages only show which dialect the peer speaks.
"""

import re
from enum import StrEnum

from ippc_ospi.protocol.codec import ProtocolError, decode, encode
from ippc_ospi.protocol.messages import Message, RoundInit

MAX_MESSAGE_BYTES = 64 * 2**20
_MAX_OPENING_BYTES = 4096  # blanks, the declaration and the root's start tag

_DECLARATION = b'<?xml version="1.0" encoding="UTF-8"?>\n'
_GAP = re.compile(rb"[\s\0]*")
_OPENING = re.compile(rb"(<\?xml[^<>]*\?>\s*)?(<([A-Za-z][\w.-]*)(?:\s[^<>]*?)?(/?)>)")
_UNFINISHED_OPENING = re.compile(rb"(<\?xml[^<>]*\?>\s*)?(<(?!!)[^<>]*)?")


class Dialect(StrEnum):
    """The ways in which peers end a message."""

    RDDLSIM = "rddlsim"
    PYRDDLGYM = "pyrddlgym"


# Until a server shows its dialect, a client ends its messages in a way that suits both.
# rddlsim stops at the NUL and takes the newlines for blanks; pyRDDLGym's server stops at the
# first three newlines and drops the rest.
_TERMINATORS = {Dialect.RDDLSIM: b"\0", Dialect.PYRDDLGYM: b"\n\n\n", None: b"\n\n\n\0\n\n\n"}


class Wire:
    """One end of a connection."""

    def __init__(
        self, is_server: bool, dialect: Dialect | None = None, limit: int = MAX_MESSAGE_BYTES
    ) -> None:
        self.is_server, self.dialect, self._limit = is_server, dialect, limit
        self.bare = False  # the client sent <no-header/>: no declaration, no terminator
        self._buffer = bytearray()
        self._gap = b""  # what has come since the last message
        self._has_message = False
        self._searched = 0

    def to_bytes(self, message: Message) -> bytes:
        if self.bare:
            return encode(message)
        declares = self.is_server and self.dialect != Dialect.PYRDDLGYM
        return _DECLARATION * declares + encode(message) + _TERMINATORS[self.dialect]

    def feed(self, data: bytes) -> None:
        self._check_size(len(self._buffer))
        self._buffer += data
        self._skip_gap()

    def next_message(self) -> Message | None:
        """None until more bytes come."""
        buffer = self._buffer
        opening = _OPENING.match(buffer, 0, _MAX_OPENING_BYTES)
        if opening is None:
            if len(buffer) >= _MAX_OPENING_BYTES or not _UNFINISHED_OPENING.fullmatch(buffer):
                raise ProtocolError(
                    f"expected an XML message without a DTD, got {bytes(buffer[:40])!r}"
                )
            return None
        start, end = opening.span(2)
        if not opening[4]:
            closing = re.compile(rb"</" + re.escape(bytes(opening[3])) + rb"\s{0,16}>|\0")
            found = closing.search(buffer, max(end, self._searched - len(opening[3]) - 20))
            self._searched = end = found.end() if found else len(buffer)
            self._check_size(end)
            if found is None:
                return None
        is_declared, element = bool(opening[1]), bytes(buffer[start:end])
        self._buffer, self._gap, self._searched, self._has_message = buffer[end:], b"", 0, True
        message = decode(element)
        if self.dialect is None and is_declared and not self.is_server:
            self.dialect = Dialect.RDDLSIM
        if self.dialect is None and isinstance(message, RoundInit):
            self.dialect = Dialect.RDDLSIM if message.rounds_left is None else Dialect.PYRDDLGYM
        self._skip_gap()
        return message

    def _check_size(self, size: int) -> None:
        if size > self._limit:
            raise ProtocolError(f"a message is over the limit of {self._limit // 2**20} MiB")

    def _skip_gap(self) -> None:
        gap = _GAP.match(self._buffer)
        if gap and gap.end():
            self._gap = self._gap[-2:] + bytes(gap.group())
            del self._buffer[: gap.end()]
        if self.dialect is None and self._has_message:
            if b"\0" in self._gap:
                self.dialect = Dialect.RDDLSIM
            elif b"\n\n\n" in self._gap:
                self.dialect = Dialect.PYRDDLGYM
