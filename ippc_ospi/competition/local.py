"""A whole session on this machine: our client against our server, over loopback."""

import contextlib
import queue

from ippc_ospi.agent.config import Options
from ippc_ospi.agent.listener import Listener
from ippc_ospi.competition.client import SessionResult, Venue, compete
from ippc_ospi.competition.feasibility import check_feasible
from ippc_ospi.competition.presets import Terms
from ippc_ospi.competition.refereeing import SessionLog
from ippc_ospi.competition.server import Server
from ippc_ospi.errors import InputError
from ippc_ospi.problem import Problem
from ippc_ospi.problem.loading import with_semantics
from ippc_ospi.protocol import Dialect


def run_session(
    problem: Problem, terms: Terms, options: Options, listener: Listener | None = None
) -> SessionResult:
    problem, logs = with_semantics(problem, options.config.semantics), queue.Queue[SessionLog]()
    check_feasible(problem, terms.rounds, terms.time_allowed)
    problems = {problem.name: lambda: problem}
    with Server(problems, terms, seed=options.seed, finished=logs.put).running() as server:
        venue = Venue(problem.name, "127.0.0.1", server.port, dialect=Dialect.RDDLSIM)
        result = compete(venue, options, listener)
    with contextlib.suppress(queue.Empty):
        log = logs.get(timeout=1)
        result.referee = log.referee or result.referee
        if result.fault and log.fault and "the client" not in log.fault:
            result.fault = InputError(log.fault)  # the referee could not simulate the problem
    return result
