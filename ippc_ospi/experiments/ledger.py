"""`results.jsonl`: one appended line for each finished job, safe against kills and rivals."""

import contextlib
import hashlib
import json
import os
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ippc_ospi.errors import InputError
from ippc_ospi.files import decode, write_atomically
from ippc_ospi.problem.catalog import current_hash

VERSION = 1
FILE_NAME = "results.jsonl"

NOT_FINITE = "a round's reward is not a finite number"  # a job's failure

Record = dict[str, Any]


def digest(specification: Any) -> str:
    return hashlib.sha256(json.dumps(specification, sort_keys=True).encode()).hexdigest()[:16]


def read_records(path: Path) -> list[Record]:
    """Every record but a failure that was retried. A last line that a kill cut short is passed
    over. The result does not depend on the order of the lines."""
    try:
        lines = decode(path.read_bytes()).split("\n")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    attempts = defaultdict[str, list[Record]](list)
    for number, line in enumerate(lines, start=1):
        if (record := _parsed(line)) is None:
            if line.strip() and number < len(lines):
                raise InputError(f"{path}:{number}: this line is not a result; mend or remove it")
        elif record["version"] > VERSION:
            raise InputError(
                f"{path}:{number}: a result of version {record['version']}; "
                f"this release reads up to version {VERSION}, so upgrade ippc-ospi"
            )
        else:
            record.get("configuration", {}).setdefault("own", [])  # earlier releases had none
            attempts[record["job"]].append(record)
    return [record for own in attempts.values() for record in _without_retried(own)]


def _without_retried(attempts: list[Record]) -> Iterator[Record]:
    """Of one job's name. Files that were joined may hold it under several settings."""
    attempts.sort(key=lambda r: (not r.get("failure"), r.get("finished", ""), digest(r)))
    for place, record in enumerate(attempts, start=1):
        is_retried = record.get("failure") and any(
            not settings_differ(_specification(record), _specification(later))
            for later in attempts[place:]
        )
        if not is_retried:
            yield record


def _specification(record: Record) -> Record:
    return {key: record.get(key) for key in ("digest", "conditions", "configuration")}


def _parsed(line: str) -> Record | None:
    with contextlib.suppress(ValueError):
        record = json.loads(line)
        if isinstance(record, dict) and isinstance(record.get("version"), int) and "job" in record:
            return record
    return None


class Ledger:
    """The records of a results folder, by job."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.records = {r["job"]: r for r in read_records(path)} if path.exists() else {}

    def check(self, digests: Mapping[str, str]) -> None:
        """Refuse to carry on if a job that was recorded is now specified differently."""
        for job, record in self.records.items():
            stored = record["digest"]
            if digests.get(job, stored) not in (stored, current_hash(stored)):
                raise InputError(
                    f"{self.path} holds `{job}` from a different configuration; "
                    "use another --out folder, or restore the earlier settings"
                )

    def append(self, job: str, digest: str, fields: Record) -> Record:
        record = self.records[job] = {"version": VERSION, "job": job, "digest": digest, **fields}
        with self.path.open("ab") as file:
            file.write(json.dumps(record).encode() + b"\n")
            file.flush()
            os.fsync(file.fileno())
        return record

    def mend(self) -> None:
        """Make the file UTF-8 and end it on a whole line, so that records can be appended."""
        data = self.path.read_bytes() if self.path.exists() else b""
        whole, newline, tail = decode(data).rpartition("\n")
        if (mended := (whole + newline + (tail + "\n") * bool(_parsed(tail))).encode()) != data:
            write_atomically(self.path, mended)


@contextlib.contextmanager
def open_ledger(folder: Path, name: str = FILE_NAME) -> Iterator[Ledger]:
    """The folder is this process's alone until the block ends, or the process does."""
    lock = FileLock(folder / ".lock")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(f"another run is writing to {folder}") from None
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None
    try:
        ledger = Ledger(folder / name)
        ledger.mend()
        yield ledger
    finally:
        lock.release()


def settings_differ(recorded: Any, current: Any) -> bool:
    """A setting that only one side has is no difference: a later release may add some."""
    if isinstance(recorded, dict) and isinstance(current, dict):
        shared = recorded.keys() & current.keys()
        return any(settings_differ(recorded[key], current[key]) for key in shared)
    return bool(recorded != current)
