"""Suite files, and the self-contained jobs that they expand to."""

import base64
import shlex
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, NonNegativeInt, model_validator

from ippc_ospi.agent.config import Config
from ippc_ospi.errors import InputError, suggestion
from ippc_ospi.experiments.own_code import Code, Parts
from ippc_ospi.files import read_toml, shipped
from ippc_ospi.problem import Problem, Source, read_problem
from ippc_ospi.problem.catalog import catalog_entry
from ippc_ospi.problem.library import Library
from ippc_ospi.problem.loading import read_sources, with_values
from ippc_ospi.problem.semantics import SemanticsSetting
from ippc_ospi.settings import Settings


class ProblemSet(Settings):
    """A `[[problems]]` table: some instances of an installed domain, or of the user's files."""

    domain: str  # an installed domain or, with `files`, a label
    files: tuple[str, ...] = ()
    instances: tuple[int | str, ...] = ()  # numbers, or names in `files`; all if empty
    set: dict[str, bool | int | float | str] = Field(default_factory=dict)  # as `--set`
    data: tuple[str, ...] = ()  # as `--data`


class Agent(Settings):
    """An `[[agents]]` table: this planner with some settings, or another planner's command."""

    name: str = Field(min_length=1)
    agent: Literal["search", "policy", "random", "noop"] = "search"
    command: tuple[str, ...] | str | None = None  # another planner, in place of ours
    config: Config | str = Config()
    policy: str | None = None  # a file, or the user's own `module:name`, as the next two are
    leaf: str | None = None
    choice: str | None = None
    threads: int = Field(default=1, ge=1)
    fresh: bool = True


class Conditions(Settings):
    """What must be equal for two results to be compared."""

    rounds: int = Field(default=30, ge=1)
    time_allowed: float = Field(default=120.0, gt=0)
    referee: Literal["local", "rddlsim", "timers"] = "local"
    setup_seconds: float = Field(default=3600.0, gt=0)  # these two replace `time_allowed`
    round_seconds: float = Field(default=240.0, gt=0)  # if the referee is "timers"
    semantics: SemanticsSetting = "auto"  # whose meaning of RDDL the local referee plays

    @model_validator(mode="after")
    def _referee_can_play(self) -> Self:
        if self.referee == "rddlsim" and self.semantics == "pyrddlgym":
            raise ValueError("rddlsim cannot referee pyRDDLGym's meaning of RDDL")
        return self

    @property
    def timers(self) -> tuple[float, float]:
        return self.setup_seconds, self.round_seconds

    @property
    def seconds(self) -> float:
        """The most that a session may take."""
        if self.referee == "timers":
            return self.setup_seconds + self.rounds * self.round_seconds
        return self.time_allowed

    @property
    def game(self) -> SemanticsSetting:
        return "rddlsim" if self.referee == "rddlsim" else self.semantics


class Suite(Conditions):
    """A suite file: every agent plays every problem on every seed."""

    version: Literal[1] = 1
    seeds: tuple[NonNegativeInt, ...] = Field(default=(1,), min_length=1)
    memory_gb: float = Field(default=8.0, gt=0)
    problems: tuple[ProblemSet, ...] = Field(min_length=1)
    agents: tuple[Agent, ...] = Field(default=(Agent(name="ippc-ospi"),), min_length=1)

    @model_validator(mode="after")
    def _names_differ(self) -> Self:
        if len({agent.name for agent in self.agents}) < len(self.agents):
            raise ValueError("two agents have the same name")
        return self

    @model_validator(mode="after")
    def _timers_apply(self) -> Self:
        has_timers = self.referee == "timers"
        if not has_timers and self.timers != Conditions().timers:
            raise ValueError('`setup_seconds` and `round_seconds` need `referee = "timers"`')
        if has_timers and self.time_allowed != Conditions().time_allowed:
            raise ValueError("under timers, `setup_seconds` and `round_seconds` set the time")
        if has_timers and any(agent.command for agent in self.agents):
            raise ValueError("under timers there is no server for a `command` to connect to")
        return self

    def with_policy(self, path: Path) -> Self:
        """For each of our agents that plays one."""
        from ippc_ospi.policies.files import check_policy_file  # it needs Torch

        check_policy_file(path)
        agents = tuple(
            agent.model_copy(update={"policy": str(path.absolute())})
            if agent.command is None and agent.agent in ("search", "policy")
            else agent
            for agent in self.agents
        )
        return self.model_copy(update={"agents": agents})


class Job(Settings):
    """One session. It needs no file, so it can run on another machine."""

    domain: str
    instance: str
    instance_name: str  # in the RDDL
    rddl: tuple[tuple[str, str], ...]  # each file's name and text
    agent: Agent  # with `config` read, and `policy` holding the file itself in base64
    conditions: Conditions
    seed: int
    code: dict[str, Code] = Field(default_factory=dict)  # the user's own parts
    place: tuple[int, int, int] = (0, 0, 0)  # in the suite: its problem set, instance and agent

    @property
    def key(self) -> str:
        return f"{self.domain}/{self.instance}/{self.agent.name}/{self.seed}"

    def problem(self) -> Problem:
        """As the suite's referee plays it. An agent's settings have no say in that."""
        sources = [Source(*file) for file in self.rddl]
        return read_problem(sources, self.instance_name, self.conditions.game)


def find_suite(name: str) -> Path:
    built_in = {path.stem: path for path in sorted((shipped("rddl") / "suites").glob("*.toml"))}
    if name in built_in and not Path(name).is_file():
        return built_in[name]
    if not Path(name).exists():
        hint = suggestion(name, built_in) or f"; the built-in ones are {', '.join(built_in)}"
        raise InputError(f"no suite file or built-in suite is called `{name}`{hint}")
    return Path(name)


def load_suite(path: Path, **overrides: float | str | None) -> Suite:
    given = {key: value for key, value in overrides.items() if value is not None}
    return Suite.checked(read_toml(path) | given, str(path))


def expand(
    suite: Suite, folder: Path, domains: Sequence[str] = (), instances: Sequence[str] = ()
) -> list[Job]:
    """`folder` is where the suite's relative paths start. A filter is a name, a part of a
    domain's name, or a pattern with `*`."""
    agents = [_resolved(agent, folder) for agent in suite.agents]
    conditions = Conditions(**{name: getattr(suite, name) for name in Conditions.model_fields})
    jobs = [
        Job(
            domain=group.domain, instance=label, instance_name=name, agent=agent,
            rddl=tuple((Path(source.name).name, source.text) for source in changed),
            conditions=conditions, seed=seed, code=code, place=(first, second, third),
        )
        for first, group in enumerate(suite.problems)
        if not domains or any(fnmatchcase(group.domain.lower(), f"*{d.lower()}*") for d in domains)
        for second, (label, name, sources) in enumerate(_instances(group, folder))
        if not instances or any(fnmatchcase(label, i) or name == i for i in instances)
        for changed in [_changed(sources, name, group, folder, suite)]
        for seed in suite.seeds
        for third, (agent, code) in enumerate(agents)
    ]  # fmt: skip
    if not jobs:
        raise InputError("no job of the suite matches --domain and --instance")
    by_key: dict[str, Job] = {}
    for job in jobs:
        earlier = by_key.setdefault(job.key, job)
        if earlier != job.model_copy(update={"place": earlier.place}):
            raise InputError(
                f"two different jobs would be called `{job.key}`; give each set of problems a "
                "`domain` of its own"
            )
    return list(by_key.values())


def _instances(group: ProblemSet, folder: Path) -> Iterator[tuple[str, str, Sequence[Source]]]:
    wanted = [str(instance) for instance in group.instances]
    if group.files:
        library = Library(read_sources([folder / file for file in group.files]))
        names = dict.fromkeys(library.instance_names)
        if not names:
            raise InputError(f"there is no `instance` block in {', '.join(group.files)}")
        for name in wanted or names:
            if name not in names:
                raise InputError(
                    f"`{group.domain}` has no instance `{name}`{suggestion(name, names)}"
                )
            yield name, name, library.sources_for(name)
    else:
        entry = catalog_entry(group.domain)
        for number in wanted or entry.instances:
            sources = read_sources(entry.files(number))
            yield number, Library(sources).instance_names[0], sources


def _changed(
    sources: Sequence[Source], name: str, group: ProblemSet, folder: Path, suite: Suite
) -> Sequence[Source]:
    if not (group.set or group.data):
        return sources
    problem = read_problem(sources, name, suite.game)
    return with_values(problem, group.set, [folder / f for f in group.data], suite.game).sources


def _resolved(agent: Agent, folder: Path) -> tuple[Agent, dict[str, Code]]:
    changes: dict[str, object] = dict.fromkeys(("policy", "leaf", "choice"))
    parts = Parts.named(agent.policy, agent.leaf, agent.choice, folder)
    if isinstance(agent.config, str):
        changes["config"] = Config.load(folder / agent.config)
    try:
        if parts.policy_file:
            changes["policy"] = base64.b64encode(parts.policy_file.read_bytes()).decode()
        if agent.command is not None:
            words = shlex.split(agent.command) if isinstance(agent.command, str) else agent.command
            changes["command"] = tuple(
                word.replace("{suite}", str(folder.absolute())) for word in words
            )
    except (OSError, ValueError) as error:
        raise InputError(f"agent `{agent.name}`: {error}") from None
    if changes.get("command") == ():
        raise InputError(f"agent `{agent.name}` has an empty command")
    return agent.model_copy(update=changes), parts.code
