"""Arguments and options that several commands share."""

import math
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

if TYPE_CHECKING:
    from ippc_ospi.agent.config import Config


class AgentName(StrEnum):
    search = "search"
    policy = "policy"
    random = "random"
    noop = "noop"


class SemanticsName(StrEnum):
    auto = "auto"
    rddlsim = "rddlsim"
    pyrddlgym = "pyrddlgym"


def positive(seconds: float | None) -> float | None:
    if seconds is not None and not 0 < seconds < math.inf:
        raise typer.BadParameter("it must be a positive number of seconds")
    return seconds


ProblemWords = Annotated[
    list[str],
    Argument(
        metavar="DOMAIN [INSTANCE]",
        help="An installed domain and an instance number; or files or a folder, then the "
        "instance's name if they hold several.",
    ),
]
Agent = Annotated[AgentName, Option(help="Who plays.")]
Semantics = Annotated[
    SemanticsName, Option(help="Whose meaning of RDDL holds; by default, the referee's own.")
]
PolicyFile = Annotated[
    Path | None, Option("--policy", metavar="FILE", help="A file from `train` or `solve`.")
]
ConfigFile = Annotated[
    Path | None, Option("--config", metavar="FILE.toml", help="Search and learning settings.")
]
Threads = Annotated[int, Option(min=1, max=256, metavar="N", help="Cores for learning and search.")]
Seed = Annotated[int | None, Option(min=0, metavar="N", help="Seed the random numbers.")]
Fresh = Annotated[bool, Option("--fresh", help="Ignore shipped and cached policies.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object on standard output.")]
Record = Annotated[
    Path | None, Option(metavar="FILE.gif", help="Save an animation of the last round.")
]
Log = Annotated[
    Path | None, Option(metavar="FILE.csv", help="Save the learning log: rewards and losses.")
]
Rounds = Annotated[int | None, Option(min=1, metavar="N", help="Rounds in a session.")]
TimeAllowed = Annotated[
    float | None,
    Option(callback=positive, metavar="SECONDS", help="The clock for a whole session."),
]
Port = Annotated[int, Option(min=0, max=65535, metavar="N")]
Workers = Annotated[
    int | None, Option(min=1, metavar="N", help="Jobs at a time; by default, one a core.")
]


def read_config(path: Path | None, semantics: SemanticsName = SemanticsName.auto) -> "Config":
    """The flag, if it is given, overrides the file."""
    from ippc_ospi.agent.config import Config

    config = Config.load(path) if path else Config()
    is_given = semantics != SemanticsName.auto
    return config.model_copy(update={"semantics": semantics.value}) if is_given else config
