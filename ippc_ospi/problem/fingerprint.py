"""A hash of what a problem means, which ties a policy file to it.

Comments, spacing, brackets, block and variable names, and the order of declarations do not
count. Policy files store the hash, so its recipe is part of their format and cannot change.
"""

import hashlib
import json
import math
from bisect import bisect_left
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyRDDLGym.core.parser.expr import Expression
from pyRDDLGym.core.parser.pvariable import PVariable

from ippc_ospi.problem.expressions import bare, bound_variables

_MOST_DENSE = 8_000_000  # groundings of a relation that are hashed one by one
_CHUNK = 2**16


Listed = dict[tuple[str, ...], Any]  # a relation's values, by its objects


@dataclass
class AsWritten:
    """A domain before the rewritings that only make it quicker, which must not change its hash."""

    cpfs: dict[str, Expression]
    reward: Expression
    preconditions: list[Expression]
    terminations: list[Expression]
    invariants: list[Expression]
    removed: dict[str, tuple[PVariable, Listed]] = field(default_factory=dict)
    added: set[str] = field(default_factory=set)  # non-fluents and types

    @classmethod
    def of(cls, domain: Any) -> "AsWritten":
        cpfs = {cpf.pvar[1][0]: cpf.expr for cpf in domain.cpfs[1]}
        return cls(
            cpfs, domain.reward, [*domain.preconds], [*domain.terminals], [*domain.invariants]
        )


def with_invariants(rest: str, written: AsWritten) -> str:
    """The whole fingerprint. Policy files up to version 4 hold only the `rest`."""
    return _hash([rest, _unordered(written.invariants)]) if written.invariants else rest


def fingerprint(model: Any, initial_values: dict[str, Any], written: AsWritten) -> str:
    """Of all but the invariants."""
    types = {kind: own for kind, own in model.type_to_objects.items() if kind not in written.added}

    def described(role: str, values: str, parameters: list[str], digest: str) -> list[Any]:
        return [role, types.get(values, values), [types[kind] for kind in parameters], digest]

    fluents = {
        name: described(
            role,
            model.variable_ranges[name],
            model.variable_params[name],
            _digest(initial_values[name]),
        )
        for name, role in model.variable_types.items()
        if name not in written.added
    }
    for name, (fluent, listed) in written.removed.items():
        digest = _sparse_digest(model, fluent, listed)
        fluents[name] = described("non-fluent", fluent.range, fluent.param_types, digest)
    meaning = {
        "fluents": fluents,
        "types": types,
        "cpfs": _cpfs(model, written),
        "reward": _canonical(written.reward, []),
        "preconditions": _unordered(written.preconditions),
        "terminations": _unordered(written.terminations),
        "limits": [model.horizon, model.discount, int(model.max_allowed_actions)],
    }
    return _hash(meaning)


def domain_parts(model: Any, written: AsWritten, enum_types: set[str]) -> dict[str, str]:
    """A hash of each part of a domain, by what a message would call it. Objects, the values of
    non-fluents, the initial state and the limits belong to the instance."""
    fluents = {
        name: (role, model.variable_ranges[name], model.variable_params[name])
        for name, role in model.variable_types.items()
        if name not in written.added and not name.endswith("'")
    }
    for name, (fluent, _) in written.removed.items():
        fluents[name] = "non-fluent", fluent.range, fluent.param_types
    parts: dict[str, Any] = {f"the fluent `{name}`": fluents[name] for name in sorted(fluents)}
    parts |= {f"the enum `{kind}`": model.type_to_objects[kind] for kind in sorted(enum_types)}
    parts |= {f"the CPF of `{name}`": cpf for name, cpf in sorted(_cpfs(model, written).items())}
    parts["the reward"] = _canonical(written.reward, [])
    parts["a precondition"] = _unordered(written.preconditions)
    parts["a termination"] = _unordered(written.terminations)
    return {name: _hash(part)[:16] for name, part in parts.items()}


def domain_hash(parts: dict[str, str]) -> str:
    return _hash(parts)


def first_difference(own: dict[str, str], other: dict[str, str]) -> str | None:
    """Between the `domain_parts` of two problems, in words."""
    for name in own | other:
        if name not in own or name not in other:
            return f"only one of them has {name}"
        if own[name] != other[name]:
            return f"they differ in {name}"
    return None


def _hash(meaning: Any) -> str:
    return hashlib.sha256(json.dumps(meaning, sort_keys=True).encode()).hexdigest()


def _cpfs(model: Any, written: AsWritten) -> dict[str, Any]:
    return {
        name: _canonical(written.cpfs[name], [variable for variable, _ in head])
        for name, (head, _) in model.cpfs.items()
    }


def _unordered(expressions: list[Expression]) -> list[str]:
    return sorted(json.dumps(_canonical(expression, [])) for expression in expressions)


def _sparse_digest(model: Any, fluent: PVariable, listed: Listed) -> str:
    """That of its tensor, unless that is larger than a tensor can be."""

    def number(value: Any) -> float:
        return model.object_to_index[bare(value)] if isinstance(value, str) else value or 0

    shape, default = model.object_counts(fluent.param_types), number(fluent.default)
    entries = sorted(
        (int(np.ravel_multi_index([model.object_to_index[o] for o in key], shape)), number(value))
        for key, value in listed.items()
        if number(value) != default
    )
    if math.prod(shape) > _MOST_DENSE:
        return _digest([(-1, default), *entries])
    digest, places = hashlib.sha256(), [place for place, _ in entries]
    for start in range(0, math.prod(shape), _CHUNK):
        chunk = np.full(min(_CHUNK, math.prod(shape) - start), default, "<f8")
        for place, value in entries[
            bisect_left(places, start) : bisect_left(places, start + _CHUNK)
        ]:
            chunk[place - start] = value
        digest.update((chunk + 0.0).tobytes())
    return digest.hexdigest()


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
