"""Play one session against a server."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ippc_ospi.agent import runtime
from ippc_ospi.agent.clock import Clock
from ippc_ospi.agent.config import Options
from ippc_ospi.agent.listener import Listener, Played, once
from ippc_ospi.agent.player import Player
from ippc_ospi.competition.channel import Channel, ConnectionClosed, connect
from ippc_ospi.competition.feasibility import check_feasible
from ippc_ospi.competition.refereeing import without_at_signs
from ippc_ospi.deadline import Deadline
from ippc_ospi.errors import InputError, OspiError
from ippc_ospi.exact.claims import Bound
from ippc_ospi.files import decode
from ippc_ospi.learning.log import LogEntry
from ippc_ospi.problem import Problem, Source, read_problem
from ippc_ospi.problem.library import Library
from ippc_ospi.problem.semantics import Semantics
from ippc_ospi.protocol import Dialect, ProtocolError, Wire
from ippc_ospi.protocol import messages as m
from ippc_ospi.workers import Workers

CLIENT_NAME = "ippc-ospi"
_DIALECT_SECONDS = 0.05  # for a terminator that trails its message
PATIENCE_SECONDS = (5.0, 30.0)  # with a silent server: what is left of the clock, within these


@dataclass(frozen=True)
class Venue:
    """The server to play, and the instance to ask it for."""

    instance: str
    host: str = "localhost"
    port: int = 2323
    wait: float = 10.0  # for a server that is still starting
    dialect: Dialect | None = None  # detected if not given
    local_rddl: Sequence[Source] = ()  # for a server that sends no task, or part of one
    time_allowed: float | None = None  # in place of what the server announces


@dataclass
class SessionResult:
    """A session's rewards and timings, and the fault that ended it early, if any."""

    instance: str
    rounds: int = 0  # that the server announced
    time_allowed: float = 0.0
    rewards: list[float] = field(default_factory=list)
    referee: str = ""  # what computed them, as far as the client can tell
    refusals: int = 0  # rounds that the server ended because it refused an action
    steps: int = 0
    seconds: float = 0.0
    compile_seconds: float = 0.0
    fault: OspiError | None = None  # why the session is not complete
    player: Player | None = None
    is_planned_game: bool = True  # false if the server's rounds or its meaning of RDDL differ

    @property
    def bound(self) -> Bound | None:
        return self.player.strategy.bound if self.player and self.is_planned_game else None

    @property
    def learning_log(self) -> list[LogEntry]:
        training = self.player.strategy.training if self.player else None
        return training.log if training else []


def compete(venue: Venue, options: Options, listener: Listener | None = None) -> SessionResult:
    """Raises if no session starts. A later fault is in the result, with the rounds played."""
    listener = listener or Listener()
    helpers = options.threads - 1 if options.agent in ("search", "policy") else 0
    with (
        Workers(helpers, runtime.warm_up, listener.notice) as workers,  # before the clock starts
        connect(venue.host, venue.port, venue.wait, listener.notice) as connection,
    ):
        channel = Channel(connection, Wire(False, venue.dialect))
        session = _Session(channel, venue, options, listener, workers)
        is_complete = False
        try:
            session.play()
            is_complete = True
        except ProtocolError as error:
            session.result.fault = error
        except KeyboardInterrupt:
            session.result.fault = OspiError("interrupted")
        finally:
            session.result.seconds = time.perf_counter() - session.started
            session.player.close(is_complete)
        return session.result


class _Session:
    def __init__(
        self, channel: Channel, venue: Venue, options: Options, listener: Listener, workers: Workers
    ) -> None:
        self.channel, self.listener, self.started = channel, listener, time.perf_counter()
        self._tell = once(listener.notice)
        channel.send(m.SessionRequest(venue.instance, CLIENT_NAME))
        try:
            init = channel.receive(PATIENCE_SECONDS[1], m.SessionInit)
        except ConnectionClosed as error:
            raise ProtocolError(
                f"{error} without an answer: does it have `{venue.instance}`?"
            ) from None
        if init.num_rounds < 1:
            raise ProtocolError(f"the server announced {init.num_rounds} rounds")
        received, self._has_own_clock = time.perf_counter(), venue.time_allowed is not None
        if channel.wire.dialect is None:
            channel.await_dialect(_DIALECT_SECONDS)
        is_gym = channel.wire.dialect == Dialect.PYRDDLGYM
        theirs: Semantics = "pyrddlgym" if is_gym or init.semantics == "pyrddlgym" else "rddlsim"
        semantics = theirs if options.config.semantics == "auto" else options.config.semantics
        self.problem = problem = _problem(init.task, venue, semantics)
        if problem.differences:
            listener.notice(f"the referees differ here (see `check`); planning for {semantics}")
        time_allowed = venue.time_allowed or init.time_allowed / 1000
        check_feasible(problem, init.num_rounds, time_allowed)
        listener.session_started(problem, init.num_rounds, time_allowed)
        self.clock = Clock(self.started, time_allowed, init.num_rounds, problem.horizon)
        self.player = Player(
            problem, options, self.clock, listener, Deadline(poll=channel.check_open), workers
        )
        self.result = SessionResult(
            problem.name, init.num_rounds, time_allowed,
            compile_seconds=time.perf_counter() - received, player=self.player,
            is_planned_game=semantics == theirs or problem.is_same_for_both_referees,
        )  # fmt: skip
        own = "pyRDDLGym" if is_gym else "rddlsim"
        self.result.referee = "ippc-ospi serve" if init.semantics else own

    def play(self) -> None:
        result = self.result
        self.player.strategy.learn()
        while len(result.rewards) < result.rounds:
            self.channel.send(m.RoundRequest())
            try:
                answer: m.Message = self.channel.receive(
                    self._patience(), m.RoundInit, m.SessionEnd
                )
            except ConnectionClosed:
                if not result.rewards or self.clock.time_left > 0:
                    raise
                answer = m.SessionEnd(total_reward=0)  # it has gone before we could read that
            if isinstance(answer, m.SessionEnd):
                cause = (
                    "the clock ran out"
                    if self.clock.time_left <= 0
                    else "the server ended the session"
                )
                raise ProtocolError(
                    f"{cause} after {len(result.rewards)} of {result.rounds} rounds"
                )
            was_cut_short = self._play_round()
        self.channel.receive(self._patience(), m.SessionEnd)
        if was_cut_short:
            raise ProtocolError("the clock ran out in the last round")
        if self.player.legality.dead_ends:
            raise ProtocolError(
                f"{self.player.legality.dead_ends} round(s) ended in a state with no legal action"
            )
        if result.refusals:
            raise ProtocolError(f"the server refused an action in {result.refusals} round(s)")

    def _play_round(self) -> bool:
        """Whether the clock cut it short."""
        result, layout = self.result, self.problem.actions
        is_gym = self.channel.wire.dialect == Dialect.PYRDDLGYM
        self.player.begin_round(result.rounds - len(result.rewards))
        steps_to_go, sent, action = self.problem.horizon, 0, layout.defaults
        last: tuple[Played, np.ndarray] | None = None  # a step whose reward is still to come
        while True:
            message: m.Message = self.channel.receive(self._patience(), m.Turn, m.RoundEnd)
            assert isinstance(message, m.Turn | m.RoundEnd)
            if is_gym and message.time_left == 1000 and steps_to_go == self.problem.horizon:
                steps_to_go -= 1  # pyRDDLGym's server plays one step fewer, and has no clock
                result.is_planned_game = False
            if message.time_left is not None and not is_gym and not self._has_own_clock:
                self.clock.synchronise(message.time_left / 1000)
            if last:
                self.listener.step(last[0]._replace(reward=message.immediate_reward), last[1])
            if isinstance(message, m.RoundEnd):
                break
            percept, departures = self._percept(message, not sent), self.player.strategy.departures
            action = self.player.act(percept, max(steps_to_go, 1))
            played = Played(percept, action, 0.0, self.player.strategy.departures > departures)
            last = played, self.player.tracker.particles[:, 0].astype(float)
            assignments = layout.to_assignments(action, layout.changed_rows(action))
            self.channel.send(
                m.Actions(without_at_signs(assignments) if is_gym else tuple(assignments))
            )
            steps_to_go, sent, result.steps = steps_to_go - 1, sent + 1, result.steps + 1
            if self.problem.is_open_ended and steps_to_go < self.problem.horizon // 2:
                steps_to_go = self.problem.horizon  # the horizon recedes
                self.clock.steps_left += self.problem.horizon // 2
        if not is_gym and message.turns_used is not None and message.turns_used < sent:
            result.refusals += 1
            self.listener.notice(
                f"the server refused `{layout.describe(action)[:200] or 'no-op'}` at step {sent}, "
                f"and ended round {len(result.rewards) + 1} there"
            )
        elif steps_to_go > 0 and (message.time_left or 1) > 0 and self._only_invariants_end():
            self._tell("a round ended early on a broken state invariant; `check` looks for it")
        result.rewards.append(message.round_reward)
        self.listener.round_finished(result.rewards)
        return steps_to_go > 0 and message.time_left is not None and message.time_left <= 0

    def _only_invariants_end(self) -> bool:
        model = self.problem.model
        return bool(model.invariants and not model.terminations and self.result.is_planned_game)

    def _percept(self, turn: m.Turn, is_first: bool) -> np.ndarray:
        """The state, or the observation. In the first turn there is none, whatever is sent."""
        problem, roles = self.problem, self.problem.model.variable_types
        role = "observ-fluent" if problem.is_partially_observed else "state-fluent"
        shown = [a for a in turn.observed_fluent if roles.get(a[0], role) == role]
        if problem.is_partially_observed and is_first:
            shown = []
        try:
            return problem.percepts.from_assignments(shown)
        except InputError as error:
            what = "an observation" if problem.is_partially_observed else "a state"
            raise ProtocolError(
                f"the server sent {what} that does not fit the RDDL: {error}"
            ) from None

    def _patience(self) -> float:
        return float(np.clip(self.clock.time_left, *PATIENCE_SECONDS))


def _problem(task: bytes | None, venue: Venue, semantics: Semantics) -> Problem:
    sources = list(venue.local_rddl)
    if task and task.strip():
        sources.insert(0, Source("the server's task", decode(task)))
    elif not sources:
        raise InputError("the server sent no RDDL; give the problem's files with --rddl")
    names = Library(sources).instance_names
    try:
        # pyRDDLGym's server has one problem, whatever it is asked for.
        name = None if venue.instance not in names and len(names) == 1 else venue.instance
        return read_problem(sources, name, semantics)
    except InputError as error:
        if venue.local_rddl:
            raise
        raise InputError(
            f"{error}\nIf the server's task is incomplete, add files with --rddl."
        ) from None
