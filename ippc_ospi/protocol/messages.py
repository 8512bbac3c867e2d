"""The messages of a session.

    client                     server
    session-request     ->     session-init
    round-request       ->     round-init, turn       (for each round)
    actions             ->     turn, or round-end     (for each step)
                               session-end            (after the last round-end)

A resource-request may stand in for a round-request or an actions.

Each field is the child element of the same name, with hyphens. Times are in milliseconds.
"""

from dataclasses import dataclass

Assignment = tuple[str, tuple[str, ...], str]  # fluent, arguments, value


@dataclass(frozen=True)
class SessionRequest:
    """The client names itself, and the instance that it wants to play."""

    problem_name: str
    client_name: str = ""
    input_language: str = "rddl"
    no_header: bool = False


@dataclass(frozen=True, kw_only=True)
class SessionInit:
    """The server gives the problem, the number of rounds and the time allowed."""

    task: bytes | None = None  # the RDDL; servers from before 2018 send none
    session_id: str = ""
    num_rounds: int
    time_allowed: float
    semantics: str | None = None  # only our own server says whose meaning of RDDL it plays


@dataclass(frozen=True)
class RoundRequest:
    """The client asks for the next round."""

    execute_policy: str = "yes"  # "no" asks for a practice round


@dataclass(frozen=True)
class RoundInit:
    """The server begins a round."""

    round_num: int  # from 1
    round_left: int | None = None  # rddlsim's spelling
    rounds_left: int | None = None  # pyRDDLGym's
    time_left: float | None = None


@dataclass(frozen=True)
class Turn:
    """The server gives the state or the observation, and the last step's reward."""

    turn_num: int  # from 1
    time_left: float | None = None
    immediate_reward: float = 0.0
    observed_fluent: tuple[Assignment, ...] = ()


@dataclass(frozen=True)
class Actions:
    """The client answers a turn with the fluents that leave their defaults."""

    action: tuple[Assignment, ...] = ()


@dataclass(frozen=True, kw_only=True)
class RoundEnd:
    """The server ends a round, and gives its reward."""

    instance_name: str = ""
    client_name: str = ""
    round_num: int = 0  # from 0
    round_reward: float  # discounted
    turns_used: int | None = None  # a refused action's turn does not count
    time_left: float | None = None
    immediate_reward: float = 0.0


@dataclass(frozen=True, kw_only=True)
class SessionEnd:
    """The server ends the session, and gives the total reward."""

    instance_name: str = ""
    total_reward: float
    rounds_used: int = 0
    client_name: str = ""
    session_id: str = ""
    time_left: float | None = None


@dataclass(frozen=True)
class ResourceRequest:
    """The client asks how much time is left."""


@dataclass(frozen=True)
class ResourceNotification:
    """The server answers a `ResourceRequest`."""

    time_left: float
    memory_left: str = "enough"


Message = (
    SessionRequest | SessionInit | RoundRequest | RoundInit | Turn | Actions | RoundEnd
    | SessionEnd | ResourceRequest | ResourceNotification
)  # fmt: skip
