"""One client's session, by rddlsim's protocol and on the local referee."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ippc_ospi.competition.channel import Channel, Expected
from ippc_ospi.errors import InputError
from ippc_ospi.problem import Problem
from ippc_ospi.protocol import Dialect
from ippc_ospi.protocol import messages as m
from ippc_ospi.referee import Referee

GRACE_SECONDS = 10.0  # how long past the end of its clock a client may stay silent
_MAX_LISTED_FLUENTS = 20_000  # in a larger state, those at their default are left out of a turn
# pyRDDLGym's client loses a turn that arrives in the same read as its round-init.
_PYRDDLGYM_PAUSE_SECONDS = 0.1


@dataclass
class SessionLog:
    """What the server records of one session."""

    number: int
    client: str = ""
    instance: str = ""
    rewards: list[float] = field(default_factory=list)  # of the rounds that count
    referee: str = ""  # what computed them
    steps: int = 0
    illegal_actions: int = 0
    seconds: float = 0.0
    out_of_time: bool = False
    fault: str | None = None  # why it ended early


@dataclass
class RefereedSession:
    """The server's side of a session."""

    channel: Channel
    problem: Problem
    referee: Referee
    noise: np.random.SeedSequence
    rounds: int
    deadline: float  # on `time.perf_counter`
    log: SessionLog
    say: Callable[[str], None]

    _practices: int = 0

    def run(self, time_allowed: float) -> None:
        log, session_id = self.log, str(self.log.number)
        self.channel.send(
            m.SessionInit(
                task=self.problem.text.encode(),
                session_id=session_id,
                num_rounds=self.rounds,
                time_allowed=1000.0 * time_allowed,
                semantics=self.problem.semantics,
            )
        )
        while len(log.rewards) < self.rounds and not log.out_of_time:
            self._round(is_practice=self._request(m.RoundRequest).execute_policy == "no")
        self.channel.send(
            m.SessionEnd(
                instance_name=log.instance,
                total_reward=float(sum(log.rewards)),
                rounds_used=len(log.rewards),
                client_name=log.client,
                session_id=session_id,
                time_left=self._time_left(),
            )
        )

    def _round(self, is_practice: bool) -> None:
        problem, log = self.problem, self.log
        number, left = len(log.rewards), self.rounds - len(log.rewards) - (not is_practice)
        if self.channel.wire.dialect == Dialect.PYRDDLGYM:
            self.channel.send(
                m.RoundInit(number + 1, rounds_left=left, time_left=self._time_left())
            )
            time.sleep(_PYRDDLGYM_PAUSE_SECONDS)
            self.deadline += _PYRDDLGYM_PAUSE_SECONDS
        else:
            self.channel.send(m.RoundInit(number + 1, round_left=left, time_left=self._time_left()))

        state, total, reward, turns, is_over, note = problem.initial_state, 0.0, 0.0, 0, False, ""
        self._practices += is_practice
        # Each step's noise follows from the seed, the round and the step alone, so that agents
        # with one seed stay paired after they differ. A practice round gives none of it away.
        key = (*self.noise.spawn_key, number, self._practices * is_practice)
        seeds = np.random.default_rng(np.random.SeedSequence(self.noise.entropy, spawn_key=key))
        percept = None if problem.is_partially_observed else state
        while not is_over:
            shown = () if percept is None else self._assignments(percept)
            self.channel.send(m.Turn(turns + 1, self._time_left(), reward, shown))
            action = self._legal_action(state, self._request(m.Actions))
            log.out_of_time = self._time_left() < 0
            if isinstance(action, str):
                log.illegal_actions += 1
                note = f" (illegal action: {action})"
                break
            self.referee.seed(int(seeds.integers(2**62)))
            state, observation, reward, is_terminal = self.referee.step(state, action)
            percept = observation if problem.is_partially_observed else state
            total, turns = total + problem.discount**turns * reward, turns + 1
            is_last = turns == problem.horizon and not problem.is_open_ended
            is_over = is_terminal or is_last or log.out_of_time
        log.steps, log.referee = log.steps + turns, self.referee.name
        if not is_practice:
            log.rewards.append(total)
        name = "practice round" if is_practice else f"round {number + 1}/{self.rounds}"
        note += " (out of time)" if log.out_of_time else ""
        self.say(f"{name}: reward {total:.6g} in {turns} steps{note}")
        self.channel.send(
            m.RoundEnd(
                instance_name=log.instance,
                client_name=log.client,
                round_num=number,
                round_reward=total,
                turns_used=turns,
                time_left=int(self._time_left()),
                immediate_reward=reward,
            )
        )

    def _legal_action(self, state: np.ndarray, message: m.Actions) -> np.ndarray | str:
        """The action, or what is wrong with it."""
        try:
            action = self.problem.actions.from_assignments(message.action)
        except InputError as error:
            return str(error)[:200]
        if not np.isfinite(action).all():
            return "a value is not a finite number"
        return self.referee.violation(state, action) or action

    def _assignments(self, percept: np.ndarray) -> tuple[m.Assignment, ...]:
        layout = self.problem.percepts
        if self.channel.wire.dialect == Dialect.PYRDDLGYM:
            return without_at_signs(layout.to_assignments(percept, range(layout.size)))
        is_small = layout.size <= _MAX_LISTED_FLUENTS
        rows = range(layout.size) if is_small else layout.changed_rows(percept)
        return tuple(layout.to_assignments(percept, rows))

    def _request(self, kind: type[Expected]) -> Expected:
        """The client's next real message; its questions about the clock are answered on the way."""
        while True:
            patience = max(self._time_left() / 1000 + GRACE_SECONDS, 0)
            message = self.channel.receive(patience, kind, m.ResourceRequest)
            if isinstance(message, kind):
                return message
            self.channel.send(m.ResourceNotification(self._time_left()))

    def _time_left(self) -> float:
        return float(math.floor(1000 * (self.deadline - time.perf_counter())))


def without_at_signs(assignments: list[m.Assignment]) -> tuple[m.Assignment, ...]:
    """pyRDDLGym writes an enum's values like any other object."""
    return tuple(
        (name, tuple(text.lstrip("@") for text in arguments), value.lstrip("@"))
        for name, arguments, value in assignments
    )
