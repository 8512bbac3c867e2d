"""Ground fluents under lifted names, which are the same in every instance of a domain.

An enum's values belong to the domain, so they go into the name. Objects belong to the instance, so
they stay arguments. A fluent whose value is an enum or an object gets that as one more argument.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from ippc_ospi.errors import InputError
from ippc_ospi.problem.expressions import bare
from ippc_ospi.problem.model import Problem

Signature = tuple[str, ...]  # the type of each object in a tuple

_MOST_NAMES = 1000  # of one fluent


class NotRelational(InputError):
    """A problem for which no relational network can be built."""


@dataclass(frozen=True)
class Facts:
    """The values of one lifted fluent, with the objects of each."""

    name: str
    signature: Signature
    objects: np.ndarray  # (facts, arity) each one's place in its type
    values: np.ndarray  # (facts,)
    default: float = 0.0  # of the tuples that are not listed


def lifted(problem: Problem, facts: Facts) -> Iterator[Facts]:
    """One part for each combination of enums among the arguments."""
    members, signature = problem.model.type_to_objects, facts.signature
    enums = [place for place, kind in enumerate(signature) if kind in problem.enum_types]
    others = [place for place in range(len(signature)) if place not in enums]
    names = [members[signature[place]] for place in enums]
    if math.prod(map(len, names)) > _MOST_NAMES:
        raise NotRelational(f"`{facts.name}` has too many enum values for a relational network")
    for numbers in product(*(range(len(own)) for own in names)):
        chosen = (facts.objects[:, enums] == numbers).all(axis=1)
        name = facts.name + "".join(f"@{own[n]}" for own, n in zip(names, numbers, strict=True))
        types, objects = tuple(signature[p] for p in others), facts.objects[chosen][:, others]
        yield Facts(name, types, objects, facts.values[chosen], facts.default)


def signature_of(problem: Problem, name: str) -> Signature:
    """A fluent's arguments, and its value unless that is a boolean or a number."""
    kind = problem.model.variable_ranges[name]
    value = () if kind in ("bool", "int", "real") else (kind,)
    return tuple(map(str, (*problem.model.variable_params[name], *value)))


def is_number(problem: Problem, facts: Facts) -> bool:
    name, written = facts.name.partition("@")[0], problem.as_written
    kind = written.removed[name][0].range if name in written.removed else None
    return (kind or problem.model.variable_ranges[name]) in ("int", "real")


def all_tuples(shape: tuple[int, ...]) -> np.ndarray:
    """(tuples, arity) in the order of a layout's rows."""
    return np.indices(shape).reshape(len(shape), math.prod(shape)).T


def non_fluents(problem: Problem) -> Iterator[Facts]:
    """As the domain declares them, with the values that are not their defaults."""
    model, written = problem.model, problem.as_written
    for name, role in model.variable_types.items():
        if role == "non-fluent" and name not in written.added:
            tensor, signature = (
                np.asarray(problem.initial_values[name]),
                signature_of(problem, name),
            )
            objects, values = all_tuples(tensor.shape), tensor.ravel()
            default = model.variable_defaults[name]
            yield from lifted(problem, _listed(name, signature, objects, values, default))
    for name, (fluent, listed) in written.removed.items():
        places = [[model.object_to_index[bare(own)] for own in key] for key in listed]
        objects = np.array(places, np.int64).reshape(-1, len(fluent.param_types))
        signature, values = tuple(map(str, fluent.param_types)), np.array([*listed.values()], float)
        yield from lifted(problem, _listed(name, signature, objects, values, fluent.default))


def _listed(
    name: str, signature: Signature, objects: np.ndarray, values: np.ndarray, default: float
) -> Facts:
    if len(signature) > objects.shape[1]:
        objects, values, default = np.column_stack([objects, values]), np.ones(len(values)), 0
    chosen, values = values != (default or 0), values.astype(float)
    return Facts(str(name), signature, objects[chosen], values[chosen], float(default or 0))
