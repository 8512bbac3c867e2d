"""From what the user names to a policy: a file, a baseline, or code of their own."""

import os
from pathlib import Path

from ippc_ospi.agent.base_policy import Notify, PolicyFile
from ippc_ospi.agent.own import OwnPolicy, own_policy
from ippc_ospi.deadline import NEVER
from ippc_ospi.errors import InputError, suggestion
from ippc_ospi.exact.claims import Bound
from ippc_ospi.experiments.own_code import Code, names_code
from ippc_ospi.learning.portfolio import BASELINES
from ippc_ospi.policies import Policy
from ippc_ospi.policies.comparison import Comparison
from ippc_ospi.policies.files import load_policy
from ippc_ospi.simulator import Simulator


def name_of(given: PolicyFile | OwnPolicy) -> str:
    if isinstance(given, str | os.PathLike):
        return os.fspath(given)
    function = getattr(given, "function", given)
    return str(getattr(function, "__name__", type(function).__name__))


def file_of(word: str) -> Path | None:
    """That which naming it may read."""
    if names_code(word):
        return Code.find(word).path
    return None if word in BASELINES else Path(word)


def resolved(
    given: PolicyFile | OwnPolicy, simulator: Simulator, seed: int, notify: Notify
) -> tuple[Policy, Bound | None]:
    """With the bound that its file holds. A file called as a baseline is needs its `./`."""
    if not isinstance(given, str | os.PathLike):
        return own_policy(simulator, given).policy, None
    if isinstance(given, str) and given in BASELINES:
        name, policy = (
            BASELINES[given].name,
            BASELINES[given].build(Comparison(simulator, seed), NEVER),
        )
        if policy is None:
            raise InputError(f"{name} does not apply to {simulator.problem.name}")
        return policy, None
    if names_code(word := os.fspath(given)):
        return own_policy(simulator, Code.find(word).load()).policy, None
    if not Path(given).exists():
        raise InputError(
            f"`{given}` is no file, no `module:name` and no baseline ({', '.join(BASELINES)})"
            + suggestion(os.fspath(given), BASELINES)
        )
    trained = load_policy(Path(given), simulator, notify=notify)
    return trained.policy, trained.bound
