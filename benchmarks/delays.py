"""Forty seeded sessions through a proxy on loopback that holds messages back.

    python benchmarks/delays.py

Each must play every round. The delays are the worst that the clock's rule covers: a steady referee
that needs 70% of the clock, and one that slows, for good or in bursts, to a pace of 25%. In every
other session of an agent that thinks, a worker process is also stopped at a random time.
"""

import contextlib
import itertools
import os
import socket
import sys
import tempfile
import threading
import time
from collections.abc import Callable

import numpy as np
import psutil

from ippc_ospi import load_problem
from ippc_ospi.agent import runtime
from ippc_ospi.agent.config import Options
from ippc_ospi.competition.client import Venue, compete
from ippc_ospi.competition.presets import Terms
from ippc_ospi.competition.server import Server
from ippc_ospi.protocol import Dialect

SESSIONS, CLOCK, STEPS = 40, 8.0, 200
PROBLEMS = (
    ("SysAdmin_MDP_ippc2011", 5),
    ("PowerGen_ippc2023", 1),
    ("Pendulum_gym", 0),
    ("Tamarisk_POMDP_ippc2014", 3),
    ("GameOfLife_MDP_ippc2011", 10),
    ("UAV_ippc2023", 1),
    ("Elevators_MDP_ippc2011", 5),
)
AGENTS = ("search", "policy", "search", "random", "search", "policy", "search", "noop")
# The share of the clock that all steps would take at the pace of the moment, from the share that
# has passed and a random moment.
PACES: dict[str, Callable[[float, float], float]] = {
    "steady": lambda now, moment: 0.7,
    "slowdown": lambda now, moment: 0.25 * (now > moment),
    "bursts": lambda now, moment: 0.25 * ((7 * now + moment) % 1 < 0.5),
    "late slowdown": lambda now, moment: 0.25 * (now > 0.55 + moment / 3),
    "none": lambda now, moment: 0.0,
}


def proxy(
    front: socket.socket, port: int, pace: Callable[[float], float], start: list[float]
) -> None:
    """An answer is held back until `pace` seconds have passed since what it answers."""
    near, far, asked = front.accept()[0], socket.create_connection(("127.0.0.1", port)), [0.0]
    start.append(time.monotonic())

    def pump(source: socket.socket, sink: socket.socket) -> None:
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with contextlib.suppress(OSError):
            while data := source.recv(2**20):
                if source is near:
                    asked[0] = time.monotonic()
                else:
                    time.sleep(max(asked[0] + pace(asked[0] - start[0]) - time.monotonic(), 0))
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)

    threading.Thread(target=pump, args=(far, near), daemon=True).start()
    pump(near, far)


def stop_workers(start: list[float], after: float) -> None:
    while not start or time.monotonic() < start[0] + after:
        time.sleep(0.02)
    for child in psutil.Process().children():
        with contextlib.suppress(psutil.Error):
            if "spawn_main" in " ".join(child.cmdline()):
                child.suspend()


def play(seed: int, words: tuple[str, int], agent: str, delay: str) -> bool:
    rng, problem, start = np.random.default_rng(seed), load_problem(*words), list[float]()
    rounds, moment, when = max(STEPS // problem.horizon, 1), rng.random(), rng.uniform(0.1, 0.95)
    a_step = CLOCK / (rounds * (problem.horizon + 1))
    threads = 2 if agent in ("search", "policy") and seed // 2 % 2 else 1
    server = Server(
        {problem.name: lambda: problem}, Terms(rounds=rounds, time_allowed=CLOCK), seed=seed
    )
    with server.running(), socket.create_server(("127.0.0.1", 0)) as front:
        terms = front, server.port, lambda now: a_step * PACES[delay](now / CLOCK, moment), start
        threading.Thread(target=proxy, args=terms, daemon=True).start()
        stopping = threading.Thread(target=stop_workers, args=(start, when * CLOCK * (threads > 1)))
        stopping.start()
        venue = Venue(problem.name, "127.0.0.1", front.getsockname()[1], dialect=Dialect.RDDLSIM)
        result = compete(venue, Options(agent, threads=threads, seed=seed, fresh=True))
        stopping.join()
    thinking = result.player.strategy.learning_seconds + result.player.strategy.search_seconds
    print(
        f"{words[0]:<26}{agent:<7}{delay:<15}{threads} core(s) "
        f"{len(result.rewards)}/{rounds} rounds in {result.seconds:.2f} s, "
        f"{thinking:.1f} of them thinking  {result.fault or ''}",
        flush=True,
    )
    return result.fault is None


if __name__ == "__main__":
    runtime.warm_up()
    with tempfile.TemporaryDirectory() as os.environ["IPPC_OSPI_CACHE"]:
        settings = zip(
            range(SESSIONS), *map(itertools.cycle, (PROBLEMS, AGENTS, PACES)), strict=False
        )
        finished = sum(play(*own) for own in settings)
    print(f"{finished} of {SESSIONS} sessions played every round")
    sys.exit(finished < SESSIONS)
