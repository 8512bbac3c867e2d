"""A planner for probabilistic planning: a learned policy, improved by safe online search.

The public names load on first use, so that the command line can answer without Torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ippc_ospi import choice
    from ippc_ospi.agent.config import Config
    from ippc_ospi.agent.planner import Planner
    from ippc_ospi.environments.forward_model import ForwardModel
    from ippc_ospi.environments.single import make
    from ippc_ospi.environments.vector import make_vec
    from ippc_ospi.errors import InputError, OspiError
    from ippc_ospi.exact.finite_mdp import Expectimax, FiniteMDP
    from ippc_ospi.exact.solving import solve
    from ippc_ospi.experiments.competing import compete
    from ippc_ospi.experiments.evaluation.comparing import evaluate
    from ippc_ospi.experiments.offline import train
    from ippc_ospi.policies.batched import Batched
    from ippc_ospi.policies.hand_coded import Action, State
    from ippc_ospi.problem import Problem, load_problem

__version__ = "0.1.0"
__all__ = [
    "Action",
    "Batched",
    "Config",
    "Expectimax",
    "FiniteMDP",
    "ForwardModel",
    "InputError",
    "OspiError",
    "Planner",
    "Problem",
    "State",
    "choice",
    "compete",
    "evaluate",
    "load_problem",
    "make",
    "make_vec",
    "solve",
    "train",
]

_HOMES = {
    "agent.config": ("Config",),
    "policies.hand_coded": ("Action", "State"),
    "agent.planner": ("Planner",),
    "environments.forward_model": ("ForwardModel",),
    "environments.single": ("make",),
    "environments.vector": ("make_vec",),
    "experiments.competing": ("compete",),
    "experiments.evaluation.comparing": ("evaluate",),
    "experiments.offline": ("train",),
    "policies.batched": ("Batched",),
    "errors": ("InputError", "OspiError"),
    "problem": ("Problem", "load_problem"),
    "exact.finite_mdp": ("Expectimax", "FiniteMDP"),
    "exact.solving": ("solve",),
}


def __getattr__(name: str) -> Any:
    if name == "choice":
        return importlib.import_module(f"{__name__}.choice")
    for home, names in _HOMES.items():
        if name in names:
            if home != "errors":  # first, since it keeps pyRDDLGym's import from changing the host
                importlib.import_module(f"{__name__}.problem")
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
