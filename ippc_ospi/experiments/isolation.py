"""Run a job in a process of its own, so that a crash, a hang or an overrun is only that job's."""

import contextlib
import importlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from ippc_ospi.errors import OspiError

_POLL_SECONDS = 0.25
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")


@dataclass(frozen=True)
class Task:
    """A function to call by name, its argument, and its limits of time and memory."""

    function: str  # module:name; it takes `argument` and returns a dict, both fit for JSON
    argument: Any
    seconds: float = float("inf")
    gigabytes: float = float("inf")


def run_isolated(task: Task) -> dict[str, Any]:
    """What the function returned, or a `failure`; and the `peak_memory_mb` either way."""
    with tempfile.TemporaryDirectory(prefix="ippc-ospi-") as folder:
        result_path, log_path = Path(folder, "result.json"), Path(folder, "log")
        Path(folder, "task.json").write_text(json.dumps([task.function, task.argument]))
        with (
            log_path.open("wb") as log,
            subprocess.Popen(
                [sys.executable, "-m", __name__, folder],
                stdin=subprocess.PIPE, stdout=log, stderr=log, start_new_session=True,
                env=os.environ | dict.fromkeys(_THREAD_LIMITS, "1"),
            ) as process,
        ):  # fmt: skip
            family = set[psutil.Process]()
            try:
                failure, peak = _watch(process, task, family)
            finally:
                _kill_family(process.pid, family)
        if result_path.exists():
            result = json.loads(result_path.read_text())
        else:
            last_words = log_path.read_text(errors="replace").strip().rpartition("\n")[2][:300]
            result = {
                "failure": failure or f"crashed with status {process.returncode}: {last_words}"
            }
        return result | {"peak_memory_mb": round(peak / 2**20)}


def _watch(
    process: subprocess.Popen[bytes], task: Task, family: set[psutil.Process]
) -> tuple[str | None, int]:
    """Why it must be stopped, and its peak memory. `family` collects every process seen."""
    deadline, peak = time.perf_counter() + task.seconds, 0
    while True:
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(_POLL_SECONDS)
            return None, peak
        with contextlib.suppress(psutil.Error):
            family.update(living := _family_of(process.pid))
            peak = max(peak, sum(member.memory_info().rss for member in living))
        if peak > task.gigabytes * 2**30:
            return f"over the memory limit of {task.gigabytes:g} GB", peak
        if time.perf_counter() > deadline:
            return f"timed out after {task.seconds:.0f} s", peak


def _family_of(pid: int) -> list[psutil.Process]:
    """The process itself comes last."""
    parent = psutil.Process(pid)
    return [*parent.children(recursive=True), parent]


def _kill_family(pid: int, seen: set[psutil.Process]) -> None:
    """Windows has no process groups. There, `seen` finds the children of a parent that has gone."""
    if hasattr(os, "killpg"):
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(pid, signal.SIGKILL)
        return
    members = list(seen)
    with contextlib.suppress(psutil.Error):
        members += _family_of(pid)
    for member in members:
        with contextlib.suppress(psutil.Error):
            member.kill()


def _work(folder: Path) -> None:
    def die_with_parent() -> None:
        os.read(0, 1)  # returns when the parent's end closes, however the parent went
        _kill_family(os.getpid(), set())

    threading.Thread(target=die_with_parent, daemon=True).start()
    function, argument = json.loads((folder / "task.json").read_text())
    module, name = function.split(":")
    try:
        result = getattr(importlib.import_module(module), name)(argument)
    except OspiError as error:
        result = {"failure": str(error)}
    (folder / "result.part").write_text(json.dumps(result))
    (folder / "result.part").rename(folder / "result.json")


if __name__ == "__main__":
    _work(Path(sys.argv[1]))
