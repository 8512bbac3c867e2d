"""Spread tasks over this machine's cores, or over a Dask cluster."""

import queue
import threading
from collections.abc import Iterator, Mapping
from typing import Any

from ippc_ospi.errors import InputError, OspiError
from ippc_ospi.experiments.isolation import Task, run_isolated

Finished = Iterator[tuple[str, dict[str, Any]]]  # each task's key and result, as it ends


def run_locally(tasks: Mapping[str, Task], workers: int) -> Finished:
    waiting = iter(tasks.items())
    finished: queue.Queue[tuple[str, dict[str, Any]]] = queue.Queue()
    is_wanted = True

    def work() -> None:
        for key, task in waiting:
            try:
                finished.put((key, run_isolated(task)))
            except OSError as error:
                finished.put((key, {"failure": f"could not start a process: {error}"}))
            if not is_wanted:
                return

    for _ in range(workers):  # daemons, so that Ctrl-C does not wait for running jobs
        threading.Thread(target=work, daemon=True).start()
    try:
        for _ in tasks:
            yield finished.get()
    finally:
        is_wanted = False


def run_on_dask(tasks: Mapping[str, Task], scheduler: str) -> Finished:
    """A task carries all that it needs, so workers share no files. Dask reruns a lost one."""
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError:
        raise InputError("--scheduler needs Dask: install the `cluster` extra") from None
    try:
        client = Client(scheduler, timeout="15s", set_as_default=False)
    except (OSError, ValueError) as error:
        raise OspiError(f"no Dask scheduler at {scheduler}: {error}") from None
    with client:
        keys = {client.submit(run_isolated, task, pure=False): key for key, task in tasks.items()}
        for future in as_completed(keys, loop=client.loop):
            try:
                yield keys[future], future.result()
            except KilledWorker:
                yield keys[future], {"failure": "every worker that took this job died"}
            except Exception as error:
                raise OspiError(f"the cluster could not run `{keys[future]}`: {error!r}") from None
