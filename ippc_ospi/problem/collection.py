"""Many instances at once, each read only when it is first needed."""

import functools
from collections.abc import Callable, Sequence
from itertools import filterfalse
from pathlib import Path

from ippc_ospi.errors import InputError
from ippc_ospi.problem.catalog import catalog_entry
from ippc_ospi.problem.loading import (
    instance_names,
    is_path,
    load_problem,
    read_problem,
    read_sources,
    relevant_sources,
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
    sources = read_sources([Path(path) for path in paths])
    if names:
        return [read_problem(sources, name, semantics) for name in names]
    if len(instance_names(sources)) < 2:
        return [read_problem(sources, None, semantics)]
    # Its own file goes first, because instances in several files may have one name.
    return [
        read_problem(relevant_sources([source, *sources], name), name, semantics)
        for source in sources
        for name in instance_names([source])
    ]


def collect_problems(
    words: Sequence[str], semantics: SemanticsSetting = "auto"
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
        problems[name] = functools.cache(lambda: read_problem(sources, instance, semantics))

    sources = read_sources([Path(word) for word in words if is_path(word)])
    for name in instance_names(sources):
        add(name, sources, name)
    for domain, numbers in domains:
        entry = catalog_entry(domain)
        for number in numbers or entry.instances:
            sources = read_sources(entry.files(number))
            for name in instance_names(sources):
                # Some domains give all their instances the same name.
                add(f"{domain}_{number}" if name in problems else name, sources, name)
    if not problems:
        raise InputError(f"there is no `instance` block in {', '.join(words)}")
    return problems
