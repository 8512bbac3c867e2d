"""The commit and the processor that a folder of results is from."""

import json
import subprocess
from collections import defaultdict
from pathlib import Path

from llvmlite.binding import get_host_cpu_name

from benchmarks.harness.benchmark import ROOT
from ippc_ospi.errors import InputError

_FILE_NAME = "provenance.json"


def current() -> dict[str, str]:
    """The commit is the last to change the planner, so editing the manual outdates nothing."""
    from ippc_ospi.experiments.job import environment  # it needs Torch

    commit = _git("log", "-1", "--abbrev=7", "--format=%h") or "unknown"
    edits = " with edits" if _git("status", "--porcelain") else ""
    processor = f"{environment()['processor']} ({get_host_cpu_name()})"
    return {"commit": commit + edits, "processor": processor}


def of(folder: Path) -> dict[str, str] | None:
    path = folder / _FILE_NAME
    return json.loads(path.read_text()) if path.exists() else None


def check(folder: Path) -> None:
    if (stored := of(folder)) and stored != (now := current()):
        raise InputError(
            f"{folder} holds results of {_described(stored)}, and this is {_described(now)}; "
            "remove it, or name another folder with --results"
        )


def record(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / _FILE_NAME).write_text(json.dumps(current()) + "\n")
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None


def commits(results: Path) -> str:
    """The commit and processor of most benchmarks, and then those of the others."""
    names = defaultdict[str, list[str]](list)
    for folder in sorted(results.glob("*")):
        if found := of(folder):
            names[_described(found)].append(f"`{folder.name}`")
    if not names:
        raise InputError(f"{results} has no results")
    usual, *others = sorted(names, key=lambda own: -len(names[own]))
    return usual + "".join(f" ({', '.join(names[own])}: {own})" for own in others)


def _described(provenance: dict[str, str]) -> str:
    return "commit {commit} on {processor}".format(**provenance)


def _git(*words: str) -> str:
    try:
        done = subprocess.run(["git", *words, "--", "ippc_ospi"], cwd=ROOT, capture_output=True)
    except OSError:
        return ""
    return done.stdout.decode().strip()
