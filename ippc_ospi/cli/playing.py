"""`compete`, `run` and `serve`."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ippc_ospi.cli import options as o
from ippc_ospi.errors import InputError
from ippc_ospi.files import check_outputs

if TYPE_CHECKING:
    from ippc_ospi.agent.config import Options
    from ippc_ospi.agent.listener import Listener
    from ippc_ospi.competition.client import SessionResult

DEFAULT_ROUNDS, DEFAULT_SECONDS = 30, 120.0  # for `run`


class DialectName(StrEnum):
    """The values of `--dialect`."""

    auto = "auto"
    rddlsim = "rddlsim"
    pyrddlgym = "pyrddlgym"


def compete(
    instance: Annotated[str, Argument(help="The instance's name on the server.")],
    host: str = "localhost",
    port: o.Port = 2323,
    agent: o.Agent = o.AgentName.search,
    policy: o.OwnPolicy = None,
    leaf: o.OwnLeaf = None,
    choice: o.OwnChoice = None,
    config: o.ConfigFile = None,
    semantics: o.Semantics = o.SemanticsName.auto,
    threads: o.Threads = 1,
    seed: o.Seed = None,
    fresh: o.Fresh = False,
    as_json: o.Json = False,
    record: o.Record = None,
    log: o.Log = None,
    trace: o.Trace = None,
    rddl: Annotated[
        list[Path] | None,
        Option(
            metavar="PATH",
            help="A file or folder with RDDL that the server does not send; repeatable.",
        ),
    ] = None,
    dialect: Annotated[DialectName, Option(help="The kind of server.")] = DialectName.auto,
    wait: Annotated[
        float, Option(min=0, metavar="SECONDS", help="How long to wait for the server to start.")
    ] = 10,
    time_allowed: Annotated[
        float | None,
        Option(
            callback=o.positive, metavar="SECONDS", help="Plan for this clock, not the server's."
        ),
    ] = None,
) -> None:
    """Play a running server; the RDDL arrives over the wire."""
    from ippc_ospi.experiments.own_code import Parts
    from ippc_ospi.problem.loading import read_sources

    sources, settings = read_sources(rddl or []), o.read_config(config, semantics)
    outputs = _Outputs(as_json, record, log, trace)
    parts = Parts.named(policy, leaf, choice)
    outputs.check([*parts.files, config, *(source.name for source in sources)])
    from ippc_ospi.agent.config import Options
    from ippc_ospi.competition import client
    from ippc_ospi.protocol import Dialect

    spoken = None if dialect == DialectName.auto else Dialect(dialect)
    venue = client.Venue(instance, host, port, wait, spoken, sources, time_allowed)
    options = parts.given_to(Options(agent.value, None, settings, threads, seed, fresh))
    _play(lambda listener: client.compete(venue, options, listener), options, outputs)


def run(
    words: o.ProblemWords,
    rounds: o.Rounds = DEFAULT_ROUNDS,
    time_allowed: o.TimeAllowed = DEFAULT_SECONDS,
    agent: o.Agent = o.AgentName.search,
    policy: o.OwnPolicy = None,
    leaf: o.OwnLeaf = None,
    choice: o.OwnChoice = None,
    config: o.ConfigFile = None,
    semantics: o.Semantics = o.SemanticsName.auto,
    threads: o.Threads = 1,
    seed: o.Seed = None,
    fresh: o.Fresh = False,
    as_json: o.Json = False,
    record: o.Record = None,
    log: o.Log = None,
    trace: o.Trace = None,
    values: o.Values = None,
    data: o.Data = None,
) -> None:
    """Start the local server on a free loopback port and compete against it."""
    from ippc_ospi.experiments.own_code import Parts

    named, outputs = o.NamedProblem(words, values, data), _Outputs(as_json, record, log, trace)
    parts = Parts.named(policy, leaf, choice)
    outputs.check([*parts.files, config, *named.files])
    settings = o.read_config(config, semantics)
    problem = named.load(settings.semantics)
    from ippc_ospi.agent.config import Options
    from ippc_ospi.competition.local import run_session
    from ippc_ospi.competition.presets import Terms

    terms = Terms(rounds=rounds or DEFAULT_ROUNDS, time_allowed=time_allowed or DEFAULT_SECONDS)
    options = parts.given_to(Options(agent.value, None, settings, threads, seed, fresh))
    _play(lambda listener: run_session(problem, terms, options, listener), options, outputs)


def serve(
    words: Annotated[
        list[str],
        Argument(
            metavar="DOMAIN...",
            help="Files, folders or installed domains; numbers after a domain pick its instances.",
        ),
    ],
    host: Annotated[str, Option(help="The address to listen on.")] = "127.0.0.1",
    port: o.Port = 2323,
    rounds: o.Rounds = None,
    time_allowed: o.TimeAllowed = None,
    preset: Annotated[
        str, Option(metavar="NAME", help="The competition whose rounds and clock are the default.")
    ] = "ippc2014",
    semantics: o.Semantics = o.SemanticsName.auto,
    values: o.Values = None,
    data: o.Data = None,
    seed: o.Seed = None,
) -> None:
    """Run the local server, for any client, until Ctrl-C."""
    from ippc_ospi.cli.display import say
    from ippc_ospi.competition.presets import Terms, load_preset
    from ippc_ospi.competition.server import Server
    from ippc_ospi.problem.collection import collect_problems

    usual, named = load_preset(preset), o.NamedProblem(words, values, data)
    problems = collect_problems(
        words, semantics.value, lambda own: named.changed(own, semantics.value)
    )
    terms = Terms(rounds=rounds or usual.rounds, time_allowed=time_allowed or usual.time_allowed)
    next(iter(problems.values()))()  # a fault in the domain shows now, not at the first client
    with Server(problems, terms, host, port, seed, say) as server:
        say(f"listening on {host}:{server.port}; {terms.rounds} round(s) of: {', '.join(problems)}")
        try:
            server.serve_forever()
        except KeyboardInterrupt:
            say("stopped")


@dataclass(frozen=True)
class _Outputs:
    as_json: bool
    record: Path | None
    log: Path | None
    trace: Path | None

    def check(self, inputs: list[str | Path | None]) -> None:
        if self.record and self.record.suffix.lower() != ".gif":
            raise InputError(f"--record writes a GIF, so {self.record} must end in .gif")
        check_outputs({"--record": self.record, "--log": self.log, "--trace": self.trace}, inputs)


def _play(
    play: "Callable[[Listener], SessionResult]", options: "Options", outputs: _Outputs
) -> None:
    from ippc_ospi.agent import runtime
    from ippc_ospi.cli.display import SessionDisplay, progress_bars, say, summary_text
    from ippc_ospi.experiments.summary import summarise
    from ippc_ospi.experiments.trace import Trace
    from ippc_ospi.learning.log import write_log
    from ippc_ospi.policies.files import check_policy_file

    if options.policy:
        check_policy_file(options.policy)  # before a session is spent on finding out
    runtime.warm_up(say)
    with progress_bars() as bars:
        display = SessionDisplay(bars, keeps_all=bool(outputs.trace))
        result = play(display)
    summary = summarise(result)
    if outputs.as_json:
        say(summary_text(summary))
    print(json.dumps(summary) if outputs.as_json else summary_text(summary), flush=True)
    assert result.player
    problem = result.player.problem
    if log := outputs.log:
        write_log(result.learning_log, log)
        say(f"saved {log}" if result.learning_log else f"nothing was learned, so {log} has no rows")
    if outputs.trace:
        trace = Trace(problem, problem.percepts)
        for number, steps in enumerate(display.played, start=1):
            trace.add(options.agent, number, steps)
        trace.save(outputs.trace)
        say(f"saved {outputs.trace}")
    if (record := outputs.record) and display.last_states:
        from ippc_ospi.experiments.animation import save_animation

        save_animation(problem, display.played[-1], display.last_states, record, display.notice)
        say(f"saved {record}")
    if result.fault:
        raise result.fault
