"""Choose an instance among the parsed blocks and join it to its domain and non-fluents."""

import math
from collections.abc import Sequence
from typing import Any

from pyRDDLGym.core.parser.domain import Domain
from pyRDDLGym.core.parser.instance import Instance
from pyRDDLGym.core.parser.nonfluents import NonFluents
from pyRDDLGym.core.parser.rddl import RDDL

from ippc_ospi.errors import InputError, suggestion
from ippc_ospi.problem.expressions import bare
from ippc_ospi.problem.parser import Block
from ippc_ospi.problem.source import error_at

_ZERO = {"bool": False, "int": 0, "real": 0.0}
_INFINITIES = {"pos-inf": math.inf, "neg-inf": -math.inf}


def choose_instance(blocks: Sequence[Block], name: str | None, where: str) -> Block:
    instances = {block.name: block for block in blocks if block.kind == "instance"}
    if not instances:
        raise InputError(f"{where} has no `instance` block; give the instance's file as well")
    if name in instances:
        return instances[str(name)]
    if name is None and len(instances) == 1:
        return next(iter(instances.values()))
    names = ", ".join(instances)
    if name is None:
        raise InputError(f"{where} has {len(instances)} instances; name one of: {names}")
    raise InputError(f"{where} has no instance `{name}`; it has: {names}")


def assemble(blocks: Sequence[Block], instance: Block) -> RDDL:
    """The one-domain, one-instance tree that pyRDDLGym's model is built from."""
    domain = _referenced(blocks, "domain", _section(instance, "domain"))
    parts = [domain, instance]
    if "non_fluents" in instance.sections:
        parts.insert(1, _referenced(blocks, "non-fluents", instance.sections["non_fluents"]))
    for section in ("pvariables", "cpfs", "reward"):
        _section(domain, section)
    horizon = _section(instance, "horizon")
    if not isinstance(horizon, int) or horizon < 1:
        raise error_at(instance.name, "the horizon must be a whole number of steps, at least 1")

    objects: dict[str, list[str]] = {}
    for part in parts:
        for kind, names in part.sections.get("objects", []):
            known = set(objects.setdefault(kind, []))
            objects[kind] += [bare(name) for name in names if bare(name) not in known]
    values = [value for part in parts for value in part.sections.get("init_non_fluent", [])]

    tree = RDDL(
        {
            "domain": Domain(domain.name, [], domain.sections),
            "non_fluents": NonFluents(
                "non-fluents", {"objects": list(objects.items()), "init_non_fluent": values}
            ),
            "instance": Instance(
                instance.name, {"discount": 1.0, "init_state": []} | instance.sections
            ),
        }
    )
    _normalise_values(tree)
    return tree


def _section(block: Block, name: str) -> Any:
    if name not in block.sections:
        raise error_at(block.name, f"{block.kind} `{block.name}` has no `{name}`")
    return block.sections[name]


def _referenced(blocks: Sequence[Block], kind: str, name: str) -> Block:
    candidates = {block.name: block for block in blocks if block.kind == kind}
    if name in candidates:
        return candidates[name]
    if kind == "domain" and len(candidates) == 1 == sum(b.kind == "instance" for b in blocks):
        # Some published instances misname their domain, and pyRDDLGym lets them.
        return next(iter(candidates.values()))
    hint = suggestion(name, candidates) or "; give its file too, or the folder that holds it"
    raise error_at(name, f"there is no {kind} block `{name}`{hint}")


def _normalise_values(tree: RDDL) -> None:
    """Give defaults and initial values the Python type of their fluent."""
    ranges = {fluent.name: fluent.range for fluent in tree.domain.pvariables}

    def converted(name: str, value: Any) -> Any:
        kind = ranges.get(name)
        if kind == "real" and (value in _INFINITIES or not isinstance(value, str)):
            return float(_INFINITIES.get(value, value))
        if kind == "int" and isinstance(value, float) and value.is_integer():
            return int(value)
        return bool(value) if kind == "bool" and value in (0, 1) else value

    for fluent in tree.domain.pvariables:
        if fluent.default is not None:
            fluent.default = converted(fluent.name, fluent.default)
        elif fluent.is_action_fluent():
            fluent.default = _ZERO.get(fluent.range)
    for values in (tree.non_fluents.init_non_fluent, tree.instance.init_state):
        values[:] = [(fluent, converted(fluent[0], value)) for fluent, value in values]
