"""The competitions' rounds and clocks, from `server/`."""

from typing import Literal

from ippc_ospi.errors import InputError
from ippc_ospi.files import read_toml, shipped
from ippc_ospi.problem import Problem
from ippc_ospi.settings import Settings


class Terms(Settings):
    """A session's clock is `time_allowed`, plus `seconds_a_step` for each step of each round."""

    version: Literal[1] = 1
    rounds: int
    time_allowed: float = 0.0
    seconds_a_step: float = 0.0

    def clock(self, problem: Problem) -> float:
        return self.time_allowed + self.seconds_a_step * self.rounds * problem.horizon

    def changed(self, rounds: int | None, time_allowed: float | None) -> "Terms":
        if time_allowed is not None:
            return Terms(rounds=rounds or self.rounds, time_allowed=time_allowed)
        return self.model_copy(update={"rounds": rounds or self.rounds})


def load_preset(name: str) -> Terms:
    paths = {path.stem: path for path in sorted(shipped("server").glob("*.toml"))}
    if name not in paths:
        raise InputError(f"there is no preset `{name}`; choose from: {', '.join(paths)}")
    return Terms.checked(read_toml(paths[name]), str(paths[name]))
