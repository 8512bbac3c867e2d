"""The installed problems: rddlrepository's archive, and our own in `rddl/`.

The archive folder is read directly. rddlrepository's manager writes into site-packages, and
it misses domains that have a domain file for each instance.
"""

import ast
import functools
import importlib.util
import re
from dataclasses import dataclass
from pathlib import Path

from ippc_ospi.errors import InputError, suggestion
from ippc_ospi.files import read_toml, shipped


@dataclass(frozen=True)
class CatalogEntry:
    """An installed domain, with its instances."""

    name: str
    description: str
    instances: dict[str, Path]  # by number; each has its `domain.rddl` beside it
    visualiser: str | None = None  # module and class, with dots

    def files(self, instance: str | None) -> list[Path]:
        if instance is None and len(self.instances) == 1:
            instance = next(iter(self.instances))
        if instance not in self.instances:
            fault = "needs an instance" if instance is None else f"has no instance `{instance}`"
            raise InputError(f"{self.name} {fault}; choose from: {', '.join(self.instances)}")
        path = self.instances[str(instance)]
        return [path.with_name("domain.rddl"), path]


def catalog_entry(name: str) -> CatalogEntry:
    if name not in catalog():
        hint = suggestion(name, catalog()) or "; `ippc-ospi list` shows the names"
        raise InputError(f"no file, folder or installed domain is called `{name}`{hint}")
    return catalog()[name]


@functools.cache
def catalog() -> dict[str, CatalogEntry]:
    spec = importlib.util.find_spec("rddlrepository")
    assert spec is not None and spec.origin is not None
    archive = Path(spec.origin).parent / "archive"
    folders: dict[Path, dict[str, Path]] = {}
    for root in (archive, shipped("rddl")):
        for path in root.rglob("instance*.rddl"):
            folder = path.parent
            if re.fullmatch(r"p\d+", folder.name):  # one numbered folder an instance
                folder = folder.parent
            folders.setdefault(folder, {})[path.stem.removeprefix("instance")] = path
    entries = (_entry(folder, instances, archive) for folder, instances in folders.items())
    return {entry.name: entry for entry in sorted(entries, key=lambda entry: entry.name.lower())}


def _entry(folder: Path, instances: dict[str, Path], archive: Path) -> CatalogEntry:
    instances = dict(sorted(instances.items(), key=lambda item: (len(item[0]), item[0])))
    if not folder.is_relative_to(archive):
        first_line = (folder / "domain.rddl").read_text(encoding="utf-8").partition("\n")[0]
        return CatalogEntry(folder.name, first_line.lstrip("/ "), instances)
    info = {"name": folder.name, "context": folder.parent.name.lower()} | _info(folder)
    visualiser = None
    if (viz := info.get("viz", "None")) not in ("None", ""):
        visualiser = ".".join([*folder.relative_to(archive.parent.parent).parts, viz])
    name = "_".join(filter(None, [info["name"], info["context"]]))
    return CatalogEntry(name, info.get("description", ""), instances, visualiser)


def _info(folder: Path) -> dict[str, str]:
    """The `info = {...}` of a domain's `__init__.py`, read without running it."""
    path = folder / "__init__.py"
    statements = ast.parse(path.read_bytes()).body if path.exists() else []
    return next((ast.literal_eval(s.value) for s in statements if isinstance(s, ast.Assign)), {})


def current_hash(stored: str) -> str:
    """A fingerprint or a digest that a user stored, as it is after any rewording of our RDDL."""
    return _reworded().get(stored, stored)


def earlier_hashes(current: str) -> list[str]:
    return [earlier for earlier, later in _reworded().items() if later == current]


@functools.cache
def _reworded() -> dict[str, str]:
    return read_toml(shipped("rddl") / "reworded.toml")
