"""Choose an instance among the parsed blocks and join it to its domain and non-fluents."""

from collections.abc import Sequence
from typing import Any

from pyRDDLGym.core.parser.domain import Domain
from pyRDDLGym.core.parser.expr import Expression
from pyRDDLGym.core.parser.instance import Instance
from pyRDDLGym.core.parser.nonfluents import NonFluents
from pyRDDLGym.core.parser.rddl import RDDL

from ippc_ospi.errors import InputError, suggestion
from ippc_ospi.problem.expressions import bare, first_word
from ippc_ospi.problem.semantics import Difference, SemanticsSetting
from ippc_ospi.problem.source import error_at
from ippc_ospi.problem.syntax.parser import Block

OPEN_ENDED_HORIZON = 200  # how far ahead to plan in a round that ends only on a condition


def choose_instance(blocks: Sequence[Block], name: str | None, where: str) -> Block:
    """Of namesakes, the first: the instance's own file comes before the others."""
    instances = _first_by_name(blocks, "instance")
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


def assemble(
    blocks: Sequence[Block], instance: Block, semantics: SemanticsSetting, found: list[Difference]
) -> RDDL:
    """The one-domain, one-instance tree that pyRDDLGym's model is built from.

    Places that the referees read differently are added to `found`.
    """
    domain = _referenced(blocks, "domain", _section(instance, "domain"))
    parts = [domain, *_non_fluents(blocks, instance, semantics, found), instance]
    for section in ("pvariables", "cpfs", "reward"):
        _section(domain, section)
    for section in domain.sections.pop("repeated", ()):
        place = first_word(section) or domain.name
        remedy = "join the two, or pyRDDLGym drops the first"
        found.append(Difference.of_form(place, "a repeated section", remedy))
    horizon = _section(instance, "horizon")
    if is_open_ended := isinstance(horizon, Expression):
        remedy = "give a number, and put the condition in a `termination` section"
        found.append(Difference.of_form(first_word(horizon) or "", "`terminate-when`", remedy))
        domain.sections["terminals"] = [*domain.sections.get("terminals", ()), horizon]
        instance.sections["horizon"] = OPEN_ENDED_HORIZON
    elif not isinstance(horizon, int) or horizon < 1:
        raise error_at(instance.name, "the horizon must be a whole number of steps, at least 1")

    objects: dict[str, list[str]] = {}
    for part in parts:
        for kind, names in part.sections.get("objects", []):
            known = set(objects.setdefault(kind, []))
            objects[kind] += [name for name in map(bare, names) if name not in known]
    values = [value for part in parts for value in part.sections.get("init_non_fluent", [])]

    tree = RDDL(
        {
            "domain": Domain(domain.name, domain.sections["requirements"], domain.sections),
            "non_fluents": NonFluents(
                "non-fluents", {"objects": list(objects.items()), "init_non_fluent": values}
            ),
            "instance": Instance(
                instance.name, {"discount": 1.0, "init_state": []} | instance.sections
            ),
        }
    )
    tree.instance.is_open_ended = is_open_ended
    return tree


def _non_fluents(
    blocks: Sequence[Block], instance: Block, semantics: SemanticsSetting, found: list[Difference]
) -> list[Block]:
    """pyRDDLGym takes the last block of a lone instance's files, whatever the instance names."""
    named, domain = instance.sections.get("non_fluents"), instance.sections["domain"]
    candidates = [block for block in blocks if block.kind == "non-fluents"]
    is_alone = sum(block.kind == "instance" for block in blocks) == 1
    if named and not (is_alone and len(candidates) == 1):
        return [_referenced(blocks, "non-fluents", named)]
    if named:
        return candidates
    candidates = [block for block in candidates if block.sections.get("domain", domain) == domain]
    if not is_alone or not candidates or "init_non_fluent" in instance.sections:
        return []
    name = candidates[-1].name
    if len(candidates) > 1:
        message = f"the instance names no non-fluents, and {len(candidates)} blocks would fit"
        raise error_at(name, f"{message}; add `non-fluents = NAME;` to the instance")
    remedy = f"add `non-fluents = {name};` to the instance"
    found.append(Difference(name, f"rddlsim ignores this block; {remedy}", "reading"))
    return [] if semantics == "rddlsim" else candidates[-1:]


def _first_by_name(blocks: Sequence[Block], kind: str) -> dict[str, Block]:
    found: dict[str, Block] = {}
    for block in blocks:
        if block.kind == kind:
            found.setdefault(block.name, block)
    return found


def _section(block: Block, name: str) -> Any:
    if name not in block.sections:
        raise error_at(block.name, f"{block.kind} `{block.name}` has no `{name}`")
    return block.sections[name]


def _referenced(blocks: Sequence[Block], kind: str, name: str) -> Block:
    candidates = _first_by_name(blocks, kind)
    if name in candidates:
        return candidates[name]
    if kind == "domain" and len(candidates) == 1 == sum(b.kind == "instance" for b in blocks):
        # Some published instances misname their domain, and pyRDDLGym lets them.
        return next(iter(candidates.values()))
    hint = suggestion(name, candidates) or "; give its file too, or the folder that holds it"
    raise error_at(name, f"there is no {kind} block `{name}`{hint}")
