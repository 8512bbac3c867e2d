"""Arguments and options that several commands share."""

import contextlib
import math
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

if TYPE_CHECKING:
    from ippc_ospi.agent.config import Config
    from ippc_ospi.problem import Problem
    from ippc_ospi.problem.semantics import SemanticsSetting


class AgentName(StrEnum):
    """The values of `--agent`."""

    search = "search"
    policy = "policy"
    random = "random"
    noop = "noop"


class SemanticsName(StrEnum):
    """The values of `--semantics`."""

    auto = "auto"
    rddlsim = "rddlsim"
    pyrddlgym = "pyrddlgym"


def positive(seconds: float | None) -> float | None:
    if seconds is not None and not 0 < seconds < math.inf:
        raise typer.BadParameter("it must be a positive number of seconds")
    return seconds


def share(text: str) -> float:
    """The sign is required, since 1 and 0.01 could both mean 1%."""
    with contextlib.suppress(ValueError):
        if text.endswith("%") and 0 < (percent := float(text[:-1])) < 100:
            return percent / 100
    raise typer.BadParameter("it must be a percentage between 0% and 100%, such as 1%")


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
OwnPolicy = Annotated[
    str | None,
    Option(
        "--policy", metavar="P", help="A file from `train` or `solve`, or your own module:name."
    ),
]
OwnLeaf = Annotated[
    str | None, Option("--leaf", metavar="MODULE:NAME", help="Your own leaf evaluation.")
]
OwnChoice = Annotated[
    str | None, Option("--choice", metavar="MODULE:NAME", help="Your own choice function.")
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
Trace = Annotated[
    Path | None,
    Option(metavar="FILE.csv", help="Save a row for each step: state, action and reward."),
]
Values = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="NAME=VALUE",
        help="Change a non-fluent, the initial state or the horizon, as in 'RATE(a)=2.5'; "
        "repeatable.",
    ),
]
Data = Annotated[
    list[Path] | None,
    Option(metavar="FILE.csv", help="A table of non-fluents by object; repeatable."),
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


@dataclass(frozen=True)
class NamedProblem:
    """What `DOMAIN [INSTANCE]`, `--set` and `--data` say together."""

    words: list[str]
    values: list[str] | None
    data: list[Path] | None

    @property
    def files(self) -> list[str | Path]:
        from ippc_ospi.problem.collection import problem_files

        return [*problem_files(self.words), *(self.data or ())]

    def load(self, semantics: "SemanticsSetting" = "auto") -> "Problem":
        from ippc_ospi.problem import load_problem

        return self.changed(load_problem(*self.words, semantics=semantics), semantics)

    def changed(self, problem: "Problem", semantics: "SemanticsSetting") -> "Problem":
        from ippc_ospi.problem.changes import parse_setting
        from ippc_ospi.problem.loading import with_values

        values = dict(map(parse_setting, self.values or ()))
        return with_values(problem, values, self.data or (), semantics)
