"""`compete` for Python: play a server, with a policy or leaf values of your own if you like."""

import logging
import os
from pathlib import Path
from typing import Any

from ippc_ospi.agent import runtime
from ippc_ospi.agent.config import Config, Options
from ippc_ospi.agent.listener import Listener
from ippc_ospi.agent.own import OwnLeaf, OwnPolicy
from ippc_ospi.competition import client
from ippc_ospi.experiments.summary import summarise


class _Logging(Listener):
    def notice(self, text: str) -> None:
        logging.getLogger("ippc_ospi").warning(text)


def compete(
    instance: str,
    host: str = "localhost",
    port: int = 2323,
    *,
    config: Config | None = None,
    policy: str | os.PathLike[str] | OwnPolicy | None = None,
    leaf: OwnLeaf | None = None,
    search: bool = True,
    seed: int | None = None,
) -> dict[str, Any]:
    """Play one session, and return what `ippc-ospi compete --json` prints.

    `policy` and `leaf` are as for `Planner`. Without `search`, the policy plays alone.
    """
    file, own = (Path(policy), None) if isinstance(policy, str | os.PathLike) else (None, policy)
    options = Options(
        "search" if search else "policy", file, Config.given(config),
        seed=seed, own_policy=own, own_leaf=leaf,
    )  # fmt: skip
    runtime.load_kernels()
    return summarise(client.compete(client.Venue(instance, host, port), options, _Logging()))
