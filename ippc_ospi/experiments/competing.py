"""`compete` for Python: play a server, with a policy or leaf values of your own if you like."""

import os
from typing import Any

from ippc_ospi.agent import runtime
from ippc_ospi.agent.config import Config, Options
from ippc_ospi.agent.listener import Logging
from ippc_ospi.agent.own import OwnChoice, OwnLeaf, OwnPolicy
from ippc_ospi.competition import client
from ippc_ospi.experiments.summary import summarise


def compete(
    instance: str,
    host: str = "localhost",
    port: int = 2323,
    *,
    config: Config | None = None,
    policy: str | os.PathLike[str] | OwnPolicy | None = None,
    leaf: OwnLeaf | None = None,
    choice: OwnChoice | None = None,
    search: bool = True,
    seed: int | None = None,
) -> dict[str, Any]:
    """Play one session, and return what `ippc-ospi compete --json` prints.

    `policy`, `leaf` and `choice` are as for `Planner`. Without `search`, the policy plays alone.
    """
    options = Options(
        "search" if search else "policy", config=Config.given(config),
        seed=seed, own_leaf=leaf, own_choice=choice,
    ).with_policy(policy)  # fmt: skip
    runtime.load_kernels()
    return summarise(client.compete(client.Venue(instance, host, port), options, Logging()))
