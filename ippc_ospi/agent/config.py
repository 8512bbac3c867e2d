"""A planner's configuration, and its TOML file."""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import tomli_w

from ippc_ospi.files import read_toml, write_atomically
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.problem.semantics import SemanticsSetting
from ippc_ospi.search.settings import SearchSettings
from ippc_ospi.settings import Settings

if TYPE_CHECKING:
    from ippc_ospi.agent.own import OwnChoice, OwnLeaf, OwnPolicy


class Config(Settings):
    """The settings of search and learning. Each table may be given as a dictionary."""

    version: Literal[1] = 1
    semantics: SemanticsSetting = "auto"  # whose meaning of RDDL to plan for
    search: SearchSettings = SearchSettings()
    learning: LearningSettings = LearningSettings()

    @classmethod
    def given(cls, config: object) -> "Config":
        """For the public functions that take one, or None for the defaults."""
        return cls.checked({} if config is None else config, "`config`")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Config":
        """Read a TOML file."""
        return cls.checked(read_toml(Path(path)), str(path))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a TOML file that `load` and `--config` read."""
        values = self.model_dump(mode="json", exclude_none=True)
        write_atomically(Path(path), tomli_w.dumps(values).encode())


@dataclass(frozen=True)
class Options:
    """Who plays a session, and with what."""

    agent: Literal["search", "policy", "random", "noop"] = "search"
    policy: Path | None = None
    config: Config = field(default_factory=Config)
    threads: int = 1
    seed: int | None = None
    fresh: bool = False
    own_policy: "OwnPolicy | None" = None  # in place of a trained one
    own_leaf: "OwnLeaf | None" = None
    own_choice: "OwnChoice | None" = None  # in place of the LDCF

    @property
    def own_parts(self) -> list[object]:
        return [own for own in (self.own_policy, self.own_leaf, self.own_choice) if own is not None]

    def with_policy(self, policy: "str | os.PathLike[str] | OwnPolicy | None") -> "Options":
        """A file, or a policy of the user's own."""
        if isinstance(policy, str | os.PathLike):
            return replace(self, policy=Path(policy))
        return replace(self, own_policy=policy)
