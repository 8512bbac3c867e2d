"""The local server: a thread for each client, so that one cannot hold up another."""

import contextlib
import itertools
import socket
import socketserver
import threading
import time
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from ippc_ospi.competition.channel import Channel
from ippc_ospi.competition.presets import Terms
from ippc_ospi.competition.refereeing import RefereedSession, SessionLog
from ippc_ospi.errors import InputError, OspiError, suggestion
from ippc_ospi.problem import Problem
from ippc_ospi.protocol import Dialect, ProtocolError, Wire
from ippc_ospi.protocol.messages import SessionRequest
from ippc_ospi.referee import Referee

MAX_CONNECTIONS = 64
MAX_REQUEST_BYTES = 16 * 2**20
GREETING_SECONDS = 30.0  # how long a new client may take to send its session-request


class Server(socketserver.ThreadingTCPServer):
    """Serves RDDL problems to planners by rddlsim's protocol."""

    allow_reuse_address = daemon_threads = True
    request_queue_size = MAX_CONNECTIONS

    def __init__(
        self,
        problems: Mapping[str, Callable[[], Problem]],
        terms: Terms,
        host: str = "127.0.0.1",
        port: int = 0,
        seed: int | None = None,
        say: Callable[[str], None] = lambda line: None,
        finished: Callable[[SessionLog], None] = lambda log: None,
    ) -> None:
        """`problems` gives each instance's loader by name. Port 0 takes any free port."""
        self.problems, self.terms = problems, terms
        self.seed, self.say, self.finished = seed, say, finished
        self._numbers, self._seats = itertools.count(1), threading.Semaphore(MAX_CONNECTIONS)
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__((host, port), socketserver.BaseRequestHandler)
        except OSError as error:
            raise OspiError(f"cannot listen on {host}:{port}: {error.strerror}") from None
        self.port: int = self.server_address[1]

    @contextlib.contextmanager
    def running(self) -> Iterator["Server"]:
        """Serve in the background for the length of a `with` block."""
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield self
        finally:
            self.shutdown()
            self.server_close()

    def finish_request(self, request: object, client_address: object) -> None:
        assert isinstance(request, socket.socket)
        if not self._seats.acquire(blocking=False):
            self.say(f"a client was turned away: {MAX_CONNECTIONS} are connected")
            return
        start, log = time.perf_counter(), SessionLog(next(self._numbers))

        def say(line: str) -> None:
            # A client chooses some of these words, and must not be able to forge a line.
            self.say(
                f"session {log.number}: " + "".join(c if c.isprintable() else "?" for c in line)
            )

        try:
            self._serve(Channel(request, Wire(True, limit=MAX_REQUEST_BYTES)), start, log, say)
            say(f"finished: total reward {sum(log.rewards):.6g} in {len(log.rewards)} rounds")
        except (OspiError, OSError) as error:
            log.fault = str(error)
            say(f"ended early: {error}")
        finally:
            log.seconds = time.perf_counter() - start
            self._seats.release()
            self.finished(log)

    def _serve(
        self, channel: Channel, start: float, log: SessionLog, say: Callable[[str], None]
    ) -> None:
        request = channel.receive(GREETING_SECONDS, SessionRequest)
        channel.await_dialect(patience=1.0)
        channel.wire.dialect = channel.wire.dialect or Dialect.RDDLSIM
        channel.wire.bare = request.no_header
        log.client, log.instance = request.client_name[:200], request.problem_name[:200]
        if request.input_language != "rddl":
            raise ProtocolError(f"the input language `{request.input_language[:40]}` is not served")

        name = request.problem_name
        if name == "domain" and name not in self.problems:  # pyRDDLGym's client asks for no other
            name = next(iter(self.problems))
        if name not in self.problems:
            raise InputError(
                f"no instance `{log.instance}`{suggestion(log.instance, self.problems)}"
            )
        say(f"{log.client or 'a client'} plays {name}")
        loading = time.perf_counter()
        problem = self.problems[name]()
        time_allowed = self.terms.time_allowed
        deadline = start + time_allowed + time.perf_counter() - loading  # our time, not theirs
        # The stream is the referee's own: a planner given the same seed cannot foresee it.
        noise = np.random.SeedSequence(self.seed, spawn_key=(1,))
        terms = Referee(problem), noise, self.terms.rounds, deadline
        RefereedSession(channel, problem, *terms, log, say).run(time_allowed)
