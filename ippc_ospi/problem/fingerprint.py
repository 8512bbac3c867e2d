"""A hash of what a problem means, which ties a policy file to it.

Comments, spacing, brackets, block and variable names, and the order of declarations do not
count. Policy files store the hash, so its recipe is part of their format and cannot change.
"""

import hashlib
import json
from typing import Any

import numpy as np
from pyRDDLGym.core.parser.expr import Expression

from ippc_ospi.problem.expressions import bare, bound_variables


def fingerprint(model: Any, initial_values: dict[str, Any]) -> str:
    def unordered(expressions: list[Expression]) -> list[str]:
        return sorted(json.dumps(_canonical(expression, [])) for expression in expressions)

    meaning = {
        "fluents": {
            name: [
                role,
                model.type_to_objects.get(model.variable_ranges[name], model.variable_ranges[name]),
                [model.type_to_objects[kind] for kind in model.variable_params[name]],
                _digest(initial_values[name]),
            ]
            for name, role in model.variable_types.items()
        },
        "types": model.type_to_objects,
        "cpfs": {
            name: _canonical(expression, [variable for variable, _ in head])
            for name, (head, expression) in model.cpfs.items()
        },
        "reward": _canonical(model.reward, []),
        "preconditions": unordered(model.preconditions),
        "terminations": unordered(model.terminations),
        "limits": [model.horizon, model.discount, int(model.max_allowed_actions)],
    }
    return hashlib.sha256(json.dumps(meaning, sort_keys=True).encode()).hexdigest()


def _digest(tensor: Any) -> str:
    return hashlib.sha256((np.asarray(tensor, dtype="<f8") + 0.0).tobytes()).hexdigest()


def _canonical(part: Any, scope: list[str]) -> Any:
    if isinstance(part, Expression):
        if part.etype[0] == "pvar" and not part.args[1]:
            return _canonical(part.args[0], scope)
        scope = scope + [variable for variable, _ in bound_variables(part)]
        return ["^" if part[0] == "&" else part[0], _canonical(part[1], scope)]
    if isinstance(part, tuple | list):
        return [_canonical(item, scope) for item in part]
    if isinstance(part, str):
        return f"?{scope[::-1].index(part)}" if part in scope else bare(part)
    return None if part is None else float(part)
