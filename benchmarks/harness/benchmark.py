"""What a benchmark is, and the two ways in which it can run jobs. Both resume."""

import contextlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ippc_ospi.errors import InputError, OspiError
from ippc_ospi.experiments import bench
from ippc_ospi.experiments.executors import run_locally
from ippc_ospi.experiments.isolation import Task
from ippc_ospi.experiments.ledger import FILE_NAME, Record, open_ledger, read_records
from ippc_ospi.experiments.suite import Suite, expand

ROOT = Path(__file__).resolve().parents[2]

# A function of a module and its one argument. That and the result are fit for JSON.
Job = tuple[Callable[[Any], Record], Any]
# By the name of a marker in the manual, its Markdown; or by the name of an image, its bytes.
Report = dict[str, str | bytes]


@dataclass(frozen=True)
class Run:
    folder: Path  # of one benchmark's results
    published_folder: Path | None
    workers: int

    def published(self, name: str) -> Path:
        if not (self.published_folder and (self.published_folder / name).exists()):
            raise InputError(f"`{self.folder.name}` needs --published, a folder that has {name}")
        return self.published_folder / name

    def records(self) -> dict[str, Record]:
        return {record["job"]: record for record in read_records(self.folder / FILE_NAME)}

    def jobs(self, jobs: Mapping[str, Job]) -> None:
        """Each has a process of its own. One that crashes is not recorded, so it runs again."""
        crashes = []
        with open_ledger(self.folder) as ledger, _environment():
            tasks = {
                key: Task(f"{function.__module__}:{function.__name__}", argument)
                for key, (function, argument) in jobs.items()
                if key not in ledger.records
            }
            for key, result in run_locally(tasks, self.workers):
                if result.keys() == {"failure", "peak_memory_mb"}:
                    crashes.append(f"{key}: {result['failure']}")
                else:
                    record = ledger.append(key, "", result)
                    self._say(record, len(jobs.keys() & ledger.records.keys()), len(jobs))
        if crashes:
            raise OspiError("\n".join(crashes))

    def suite(self, suite: Suite) -> None:
        """As `ippc-ospi bench` does, so that `ippc-ospi report` reads the folder."""
        jobs = expand(suite, ROOT)
        with open_ledger(self.folder) as ledger, _environment():
            remaining = bench.remaining_jobs(jobs, ledger, retry_failed=False)
            for record in bench.run_jobs(remaining, ledger, suite.memory_gb, self.workers):
                self._say(record, len(ledger.records), len(jobs))

    def _say(self, record: Record, done: int, total: int) -> None:
        line = f"{self.folder.name} [{done}/{total}] {record['job']} {record.get('failure') or ''}"
        print(line, file=sys.stderr)


@dataclass(frozen=True)
class Benchmark:
    name: str
    summary: str
    minutes: int  # of one core, roughly
    measure: Callable[[Run], None]
    report: Callable[[Run], Report]
    check: Callable[[Run], object] = lambda run: None  # raises if `measure` lacks something


@contextlib.contextmanager
def _environment() -> Iterator[None]:
    """Jobs find this package, and neither read nor fill the user's cache of policies."""
    before = dict(os.environ)
    with tempfile.TemporaryDirectory() as cache:
        paths = filter(None, [str(ROOT), before.get("PYTHONPATH")])
        os.environ.update(IPPC_OSPI_CACHE=cache, PYTHONPATH=os.pathsep.join(paths))
        try:
            yield
        finally:
            os.environ.clear()
            os.environ.update(before)
