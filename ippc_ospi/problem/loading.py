"""From what the user typed, or from text that a server sent, to a `Problem`."""

import copyreg
import logging
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, get_args

from ippc_ospi.errors import InputError
from ippc_ospi.files import read_text
from ippc_ospi.host import without_collection
from ippc_ospi.problem.catalog import catalog_entry
from ippc_ospi.problem.changes import changed_sources
from ippc_ospi.problem.library import Library
from ippc_ospi.problem.model import Problem
from ippc_ospi.problem.semantics import Difference, SemanticsSetting
from ippc_ospi.problem.source import Source
from ippc_ospi.problem.syntax.assembly import assemble, choose_instance
from ippc_ospi.problem.syntax.parser import Block, parse

PathLike = str | os.PathLike[str]


def load_problem(
    domain: PathLike,
    *rest: PathLike | int | None,
    semantics: SemanticsSetting = "auto",
    values: Mapping[str, Any] | None = None,
    data: PathLike | Sequence[PathLike] = (),
) -> Problem:
    """Load an installed domain and instance number, or files and folders.

    After files or folders, the last argument may be the name of the instance to take.
    `semantics` is the referee whose meaning of RDDL holds; by default pyRDDLGym, unless only
    rddlsim can play the problem. `values` and the CSV files `data` set non-fluents, the initial
    state or the horizon, as in `values={"RATE(a)": 2.5}`.
    """
    words = [str(word) for word in (domain, *rest) if word is not None]
    if not is_path(words[0]):
        entry = catalog_entry(words[0])
        if len(words) > 2:
            raise InputError(f"{entry.name} takes one instance, got {len(words) - 1}")
        files = entry.files(words[1] if words[1:] else None)
        instance = None
    else:
        instance = None if is_path(words[-1]) else words.pop()
        files = [Path(word) for word in words]
    problem = read_problem(read_sources(files), instance, semantics)
    return with_values(problem, values, data, semantics)


def with_values(
    problem: Problem, values: Mapping[str, Any] | None, data: PathLike | Sequence[PathLike] = (),
    semantics: SemanticsSetting = "auto",
) -> Problem:  # fmt: skip
    tables = [data] if isinstance(data, str | os.PathLike) else data
    if not (values or tables):
        return problem
    return read_problem(changed_sources(problem, values or {}, tables), problem.name, semantics)


def read_sources(paths: Sequence[Path]) -> list[Source]:
    sources = [Source(str(file), read_text(file)) for file in rddl_files(paths)]
    for source in (own for own in sources if "\0" in own.text.rstrip("\0")):
        raise InputError(f"{source.name} is not text in a known encoding; save it as UTF-8")
    return sources


def rddl_files(paths: Sequence[Path]) -> list[Path]:
    files: list[Path] = []
    for path in paths:
        if not os.path.isdir(path):  # noqa: PTH112 (`Path` raises for a name that is too long)
            files.append(path)
        elif inside := [file for file in sorted(path.iterdir()) if _is_rddl(file)]:
            files += inside
        else:
            raise InputError(f"the folder {path} has no .rddl file")
    return list(dict.fromkeys(files))


@without_collection()
def read_problem(
    sources: Sequence[Source], instance: str | None = None, semantics: SemanticsSetting = "auto"
) -> Problem:
    """Parse `sources` and build the named instance, or the only one."""
    if semantics not in get_args(SemanticsSetting):
        raise InputError(f"`semantics` must be auto, rddlsim or pyrddlgym, not `{semantics}`")
    blocks: list[Block] = []
    origin: dict[int, Source] = {}
    for source in Library(sources).sources_for(instance):
        for block in parse(source):
            blocks.append(block)
            origin[id(block)] = source
    where = sources[0].name if len(sources) == 1 else "the RDDL given"
    chosen = choose_instance(blocks, instance, where)
    domain_first = sorted(blocks, key=lambda block: block.kind != "domain")
    used, found = list(dict.fromkeys(origin[id(b)] for b in domain_first)), list[Difference]()
    problem = Problem(assemble(blocks, chosen, semantics, found), used, semantics, found)
    if semantics == "auto" and problem.semantics == "rddlsim":  # which reads some forms otherwise
        for slip in (own for own in problem.differences if own.is_slip):
            logging.getLogger("ippc_ospi").warning("warning: %s", slip)
        return read_problem(sources, instance, "rddlsim")
    return problem


def with_semantics(problem: Problem, semantics: SemanticsSetting) -> Problem:
    """The same text as another referee plays it. "auto" leaves it as it is."""
    is_kept = semantics in ("auto", required(problem).semantics)
    return problem if is_kept else read_problem(problem.sources, problem.name, semantics)


def required(problem: object) -> Problem:
    """For the public functions that take one."""
    if not isinstance(problem, Problem):
        raise InputError(f"a problem from `load_problem` is needed, not {problem!r:.100}")
    return problem


def _is_rddl(file: Path) -> bool:
    return file.suffix.lower() == ".rddl" and not file.name.startswith(".")


def is_path(word: str) -> bool:
    """Whether a word means a file or folder, rather than a domain's or an instance's name."""
    return os.sep in word or "." in word or os.path.lexists(word)


def _reduced(problem: Problem) -> tuple[Any, ...]:
    """A copy reads the text again: pyRDDLGym's model holds functions that cannot be pickled."""
    terms = problem.sources, problem.name, problem.semantics
    return read_problem, terms, {"initial_state": problem.initial_state}


copyreg.pickle(Problem, _reduced)
