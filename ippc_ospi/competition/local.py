"""A whole session on this machine: our client against our server, over loopback."""

from ippc_ospi.agent.config import Options
from ippc_ospi.agent.listener import Listener
from ippc_ospi.competition.client import SessionResult, Venue, compete
from ippc_ospi.competition.presets import Terms
from ippc_ospi.competition.refereeing import SessionLog
from ippc_ospi.competition.server import Server
from ippc_ospi.errors import InputError
from ippc_ospi.problem import Problem
from ippc_ospi.protocol import Dialect


def run_session(
    problem: Problem, terms: Terms, options: Options, listener: Listener | None = None
) -> SessionResult:
    logs: list[SessionLog] = []
    problems = {problem.name: lambda: problem}
    with Server(problems, terms, seed=options.seed, finished=logs.append).running() as server:
        venue = Venue(problem.name, "127.0.0.1", server.port, dialect=Dialect.RDDLSIM)
        result = compete(venue, options, listener)
    if result.fault and logs and logs[0].fault and "the client" not in logs[0].fault:
        result.fault = InputError(logs[0].fault)  # the referee could not simulate the problem
    return result
