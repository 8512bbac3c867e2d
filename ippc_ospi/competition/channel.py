"""Messages over a socket, with a deadline on every wait."""

import select
import socket
import time
from collections.abc import Callable
from typing import TypeVar

from ippc_ospi.protocol import ProtocolError, Wire
from ippc_ospi.protocol.codec import tag_of
from ippc_ospi.protocol.messages import Message

Expected = TypeVar("Expected", bound=Message)

_SEND_SECONDS = 30.0
_RETRY_SECONDS = 0.1


class ConnectionClosed(ProtocolError):
    """The peer has hung up."""


class Channel:
    """Sends and receives whole messages on a connected socket."""

    def __init__(self, connection: socket.socket, wire: Wire) -> None:
        self.connection, self.wire = connection, wire
        self._peer = "the client" if wire.is_server else "the server"
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def send(self, message: Message) -> None:
        try:
            self.connection.settimeout(_SEND_SECONDS)
            self.connection.sendall(self.wire.to_bytes(message))
        except TimeoutError:
            raise ProtocolError(f"{self._peer} stopped reading") from None
        except OSError:
            raise self._closed() from None

    def receive(self, patience: float, *kinds: type[Expected]) -> Expected:
        deadline = time.perf_counter() + patience
        while (message := self.wire.next_message()) is None:
            if not self._read(deadline):
                raise ProtocolError(f"{self._peer} sent no complete message for {patience:.0f} s")
        if not isinstance(message, kinds):
            expected = " or ".join(f"<{tag_of(kind)}>" for kind in kinds)
            raise ProtocolError(
                f"{self._peer} sent <{tag_of(type(message))}> instead of {expected}"
            )
        return message

    def await_dialect(self, patience: float) -> None:
        """A terminator may arrive a moment after its message."""
        deadline = time.perf_counter() + patience
        while self.wire.dialect is None and self._read(deadline):
            pass

    def check_open(self) -> None:
        """Raise at once if the other end has gone, so that long work can stop."""
        if select.select([self.connection], [], [], 0)[0]:
            self._read(time.perf_counter() + 1)

    def _read(self, deadline: float) -> bool:
        """False if the deadline passes first."""
        if (seconds := deadline - time.perf_counter()) <= 0:
            return False
        try:
            self.connection.settimeout(seconds)
            if hasattr(socket, "TCP_QUICKACK"):
                # rddlsim writes a long turn in pieces, and each would wait 40 ms for a delayed ACK.
                self.connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
            data = self.connection.recv(2**18)
        except TimeoutError:
            return False
        except OSError:
            data = b""
        if not data:
            raise self._closed()
        self.wire.feed(data)
        return True

    def _closed(self) -> ConnectionClosed:
        return ConnectionClosed(f"{self._peer} closed the connection")


def connect(host: str, port: int, wait: float, notify: Callable[[str], None]) -> socket.socket:
    """Keep trying for `wait` seconds, since the server may still be starting."""
    deadline, is_first = time.perf_counter() + wait, True
    while True:
        try:
            return socket.create_connection((host, port), timeout=max(wait, 1))
        except (OSError, UnicodeError) as error:
            if not isinstance(error, ConnectionRefusedError) or time.perf_counter() >= deadline:
                reason = getattr(error, "strerror", None) or error
                raise ProtocolError(f"no server at {host}:{port}: {reason}") from None
        if is_first:
            notify(f"waiting up to {wait:g} s for a server at {host}:{port}")
        is_first = False
        time.sleep(_RETRY_SECONDS)
