"""From what the user names to a policy: a file, a baseline, or code of their own."""

import importlib
import importlib.util
import os
import re
import sys
from pathlib import Path
from typing import Any

from ippc_ospi.agent.base_policy import Notify, PolicyFile
from ippc_ospi.agent.own import OwnPolicy, own_policy
from ippc_ospi.deadline import NEVER
from ippc_ospi.errors import InputError, suggestion
from ippc_ospi.exact.claims import Bound
from ippc_ospi.learning.portfolio import BASELINES
from ippc_ospi.policies import Policy
from ippc_ospi.policies.comparison import Comparison
from ippc_ospi.policies.files import load_policy
from ippc_ospi.simulator import Simulator

_CODE = re.compile(r"(.+\.py|[\w.]+):(\w+)")


def name_of(given: PolicyFile | OwnPolicy) -> str:
    if isinstance(given, str | os.PathLike):
        return os.fspath(given)
    function = getattr(given, "function", given)
    return str(getattr(function, "__name__", type(function).__name__))


def file_of(word: str) -> Path | None:
    """That which naming it may read."""
    if (code := _CODE.fullmatch(word)) and not Path(word).exists():
        return Path(code[1] if code[1].endswith(".py") else code[1].replace(".", "/") + ".py")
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
    if not Path(given).exists():
        if code := _CODE.fullmatch(os.fspath(given)):
            return own_policy(simulator, _imported(code[1], code[2])).policy, None
        raise InputError(
            f"`{given}` is no file, no `module:name` and no baseline ({', '.join(BASELINES)})"
            + suggestion(os.fspath(given), BASELINES)
        )
    trained = load_policy(Path(given), simulator, notify=notify)
    return trained.policy, trained.bound


def _imported(module_name: str, name: str) -> Any:
    """The current folder is searched first, as it is by `python -m`."""
    path = Path(module_name)
    folder, stem = (path.parent, path.stem) if path.suffix == ".py" else (Path(), module_name)
    sys.path.insert(0, entry := str(folder.absolute()))
    try:
        module = importlib.import_module(stem)
    except Exception as error:
        raise InputError(f"cannot import `{module_name}`: {error!r}") from None
    finally:
        sys.path.remove(entry)
    if path.suffix == ".py" and Path(module.__file__ or "").resolve() != path.resolve():
        raise InputError(f"another module is called `{stem}`; rename {path}")
    if not hasattr(module, name):
        raise InputError(f"`{module_name}` has no `{name}`{suggestion(name, dir(module))}")
    return getattr(module, name)
