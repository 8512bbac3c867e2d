"""What each referee shows a player, and what it lets an observation read."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

from pyRDDLGym.core.compiler.levels import RDDLLevelAnalysis

from ippc_ospi.problem.expressions import names_in
from ippc_ospi.problem.semantics import Difference

_RULES_LOCK = threading.Lock()


def hides_state(domain: Any) -> bool:
    """Both referees do if there is an observation fluent, whatever the requirements say."""
    return bool(observation_names(domain))


def observation_names(domain: Any) -> list[str]:
    return [fluent.name for fluent in domain.pvariables if fluent.is_observ_fluent()]


def observation_differences(domain: Any) -> Iterator[Difference]:
    observed = observation_names(domain)
    states = {fluent.name for fluent in domain.pvariables if fluent.is_state_fluent()}
    remedy = "pass it through an intermediate fluent"
    for cpf in domain.cpfs[1]:
        for name in names_in(cpf.expr) if cpf.pvar[1][0] in observed else ():
            if name in states:
                yield Difference.of_form(name, "the current state in an observation", remedy)
            elif name in observed:
                yield Difference.of_form(name, "an observation in another", remedy)
    for name in names_in(domain.reward):
        if name in observed:
            yield Difference.of_form(name, "an observation in the reward", remedy)


@contextlib.contextmanager
def rddlsim_dependencies() -> Iterator[None]:
    """pyRDDLGym can evaluate those forms, but checks them against a table of its class."""
    with _RULES_LOCK:
        rules = RDDLLevelAnalysis.VALID_DEPENDENCIES
        RDDLLevelAnalysis.VALID_DEPENDENCIES = rules | {
            "observ-fluent": rules["observ-fluent"] | {"state-fluent", "observ-fluent"},
            "reward": rules["reward"] | {"observ-fluent"},
        }
        try:
            yield
        finally:
            RDDLLevelAnalysis.VALID_DEPENDENCIES = rules
