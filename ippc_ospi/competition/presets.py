"""The competitions' rounds and clocks, from `server/`."""

from typing import Literal

from ippc_ospi.errors import InputError
from ippc_ospi.files import read_toml, shipped
from ippc_ospi.settings import Settings


class Terms(Settings):
    """The number of rounds in a session, and the time allowed for all of them."""

    version: Literal[1] = 1
    rounds: int
    time_allowed: float  # seconds, for the whole session


def load_preset(name: str) -> Terms:
    paths = {path.stem: path for path in sorted(shipped("server").glob("*.toml"))}
    if name not in paths:
        raise InputError(f"there is no preset `{name}`; choose from: {', '.join(paths)}")
    return Terms.checked(read_toml(paths[name]), str(paths[name]))
