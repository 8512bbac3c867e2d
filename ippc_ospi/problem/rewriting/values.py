"""Mend the values that a text gives to fluents: defaults, non-fluents and the initial state."""

import math
from typing import Any

from pyRDDLGym.core.parser.rddl import RDDL

from ippc_ospi.problem.expressions import bare
from ippc_ospi.problem.semantics import Difference

_ZERO = {"bool": False, "int": 0, "real": 0.0}
_INFINITIES = {"pos-inf": math.inf, "neg-inf": -math.inf}


def normalise_values(tree: RDDL, found: list[Difference]) -> None:
    """Give values the Python type of their fluent, and each ground fluent only one."""
    ranges = {fluent.name: fluent.range for fluent in tree.domain.pvariables}

    def converted(name: str, value: Any) -> Any:
        kind = ranges.get(name)
        if kind in ("real", "int") and value in _INFINITIES:
            return _INFINITIES[value]
        if kind == "real" and not isinstance(value, str):
            return float(value)
        if kind == "int" and isinstance(value, float) and value.is_integer():
            return int(value)
        return bool(value) if kind == "bool" and value in (0, 1) else value

    for fluent in tree.domain.pvariables:
        if fluent.default is not None:
            fluent.default = converted(fluent.name, fluent.default)
        elif fluent.is_action_fluent():
            fluent.default = _ZERO.get(fluent.range)
    defaults = {fluent.name: fluent.default for fluent in tree.domain.pvariables}
    for values in (tree.non_fluents.init_non_fluent, tree.instance.init_state):
        kept: dict[tuple[str, ...], Any] = {}
        for (name, arguments), written in values:
            key, value = (name, *map(bare, arguments or ())), converted(name, written)
            if key in kept and kept[key][1] != value:
                found.append(Difference.of_form(name, "two values for one fluent", "remove one"))
                if value == defaults.get(name):  # rddlsim passes over a default
                    continue
            kept[key] = ((name, arguments), value)
        values[:] = kept.values()
