"""Many instances at once, each read only when it is first needed."""

import functools
from collections.abc import Callable, Sequence
from itertools import filterfalse
from pathlib import Path

from ippc_ospi.errors import InputError
from ippc_ospi.problem.catalog import catalog_entry
from ippc_ospi.problem.library import Library
from ippc_ospi.problem.loading import (
    is_path,
    load_problem,
    rddl_files,
    read_problem,
    read_sources,
)
from ippc_ospi.problem.model import Problem
from ippc_ospi.problem.semantics import SemanticsSetting
from ippc_ospi.problem.source import Source


def load_problems(words: Sequence[str], semantics: SemanticsSetting = "auto") -> list[Problem]:
    """As `load_problem`, but with any number of instances. Of files, all unless some are named."""
    if not is_path(words[0]):
        problems = [load_problem(words[0], number, semantics=semantics) for number in words[1:]]
        return problems or [load_problem(words[0], semantics=semantics)]
    paths, names = [*filter(is_path, words)], [*filterfalse(is_path, words)]
    library = Library(read_sources([Path(path) for path in paths]))
    if names:
        return [read_problem(library.sources_for(name), name, semantics) for name in names]
    if len(library.instances) < 2:
        return [read_problem(library.sources, None, semantics)]
    # All of them are taken, so it does no harm that published ones often have one name.
    return [read_problem(library.sources_of(own), own.name, semantics) for own in library.instances]


def problem_files(words: Sequence[str]) -> list[str]:
    """The names of all the files that those words may stand for."""
    if is_path(words[0]):
        return [str(file) for file in rddl_files([Path(word) for word in words if is_path(word)])]
    entry = catalog_entry(words[0])
    return [str(file) for number in entry.instances for file in entry.files(number)]


def collect_problems(
    words: Sequence[str],
    semantics: SemanticsSetting = "auto",
    change: Callable[[Problem], Problem] = lambda problem: problem,
) -> dict[str, Callable[[], Problem]]:
    """A loader for each instance, by the name that a client would ask for.

    A word is a file, a folder, or an installed domain with all its instances. Instance
    numbers after a domain narrow it to those.
    """
    domains: list[tuple[str, list[str]]] = []
    for word in words:
        if word.isdecimal() and domains and not is_path(word):
            domains[-1][1].append(word)
        elif not is_path(word):
            domains.append((word, []))

    problems: dict[str, Callable[[], Problem]] = {}

    def add(name: str, sources: Sequence[Source], instance: str) -> None:
        problems[name] = functools.cache(lambda: change(read_problem(sources, instance, semantics)))

    library = Library(read_sources([Path(word) for word in words if is_path(word)]))
    for name in library.instance_names:
        add(name, library.sources_for(name), name)
    for domain, numbers in domains:
        entry = catalog_entry(domain)
        for number in numbers or entry.instances:
            sources = read_sources(entry.files(number))
            for name in Library(sources).instance_names:
                # Some domains give all their instances the same name.
                add(f"{domain}_{number}" if name in problems else name, sources, name)
    if not problems:
        raise InputError(f"there is no `instance` block in {', '.join(words)}")
    return problems
