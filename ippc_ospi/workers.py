"""Worker processes that run functions beside this one. Threads would take turns at Python.

Large objects are sent once, with `share`. A later message carries only a reference to one, and the
worker uses its own copy. A worker that dies or hangs is dropped, and the rest go on.
"""

import contextlib
import io
import math
import multiprocessing
import pickle
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import cloudpickle

T = TypeVar("T")

_STARTING_SECONDS = 300.0
_PATIENCE_SECONDS = 5.0  # with a worker, on top of the time that this process has taken
_WATCH_SECONDS = 0.02

_copies: list[Any] = []  # in a worker: what has been shared with it, in order


@dataclass(frozen=True)
class _Worker:
    process: Any
    pipe: Any


class Workers:
    """A pool of processes. With none, it runs everything in this one."""

    def __init__(
        self,
        count: int = 0,
        prepare: Callable[[], None] = lambda: None,
        notify: Callable[[str], None] = lambda text: None,
        starting_seconds: float = _STARTING_SECONDS,
    ) -> None:
        """Returns when each of `count` new processes has run `prepare`, or has had the time to."""
        self._notify, self._workers = notify, list[_Worker]()
        self._shared: dict[int, tuple[int, object]] = {}  # by id: its number, and itself
        self.most_patience: Callable[[], float] = lambda: math.inf  # that a clock affords
        self._awaited: tuple[_Worker, float] | None = None  # and until when
        context = multiprocessing.get_context("spawn")
        with _interrupts_ignored() if count else contextlib.nullcontext():  # which they inherit
            for _ in range(count):
                ours, theirs = context.Pipe()
                process = context.Process(target=_serve, args=(theirs,), daemon=True)
                process.start()
                theirs.close()
                self._workers.append(_Worker(process, ours))
        if count:
            threading.Thread(target=self._watch, daemon=True).start()
        with self.running(prepare, [()] * count, starting_seconds):
            pass

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def cores(self) -> int:
        """This process counts too."""
        return 1 + len(self._workers)

    def share(self, *objects: object) -> None:
        """Give every worker a copy of each, which later changes here do not reach."""
        for item in objects:
            if self._workers and id(item) not in self._shared:
                with self.running(_keep, [(item,)] * len(self._workers)):
                    self._shared[id(item)] = len(self._shared), item

    def map(self, function: Callable[..., T], jobs: Sequence[tuple[Any, ...]]) -> list[T]:
        """At most one job a core, and the first runs here. So does any whose worker is lost."""
        with self.running(function, jobs[1:]) as results:
            first = function(*jobs[0])
        others = enumerate(jobs[1:])
        return [first, *(results[i] if i in results else function(*job) for i, job in others)]

    @contextlib.contextmanager
    def running(
        self,
        function: Callable[..., T],
        jobs: Sequence[tuple[Any, ...]],
        patience: float | None = None,
    ) -> Iterator[dict[int, T]]:
        """Workers run `jobs` during the block. After it, their results are there by number."""
        results, start = dict[int, T](), time.perf_counter()
        messages = [self._pickled((function, job)) for job in jobs[: len(self._workers)]]
        busy, failure = self._workers[: len(messages)], None
        try:
            for worker, message in zip(busy, messages, strict=True):
                with self._waiting(worker, time.perf_counter() + self._patience(patience)):
                    worker.pipe.send_bytes(message)
            try:
                yield results
            except Exception as error:  # the answers must still be read
                failure = error
            limit = 2 * time.perf_counter() - start + self._patience(patience)
            for number, worker in enumerate(busy):
                if answer := self._answer(worker, limit):
                    results[number], failure = answer[0], failure or answer[1]
        except BaseException:
            self.close()  # they are in the middle of something
            raise
        if failure:
            raise failure

    def close(self) -> None:
        while self._workers:
            self._drop(self._workers[0])

    def _answer(self, worker: _Worker, limit: float) -> tuple[Any, Exception | None] | None:
        with self._waiting(worker, limit + self._patience(None)):
            if worker.pipe.poll(max(limit - time.perf_counter(), 0)):
                return pickle.loads(worker.pipe.recv_bytes())
        self._drop(worker)
        self._notify(f"a worker process died or hung; going on with {self.cores} core(s)")
        return None

    def _patience(self, given: float | None) -> float:
        return given or min(_PATIENCE_SECONDS, self.most_patience())

    @contextlib.contextmanager
    def _waiting(self, worker: _Worker, limit: float) -> Iterator[None]:
        """A worker that hangs in the middle of a long message would block its pipe for good. It is
        killed at `limit`, which ends the block, and is then found to have no answer."""
        self._awaited = worker, limit
        try:
            with contextlib.suppress(OSError, EOFError):
                yield
        finally:
            self._awaited = None

    def _watch(self) -> None:
        while self._workers:
            time.sleep(_WATCH_SECONDS)
            if (awaited := self._awaited) and time.perf_counter() > awaited[1]:
                awaited[0].process.kill()

    def _drop(self, worker: _Worker) -> None:
        self._workers.remove(worker)
        worker.process.kill()
        worker.process.join()
        worker.pipe.close()

    def _pickled(self, message: object) -> bytes:
        buffer = io.BytesIO()
        _Pickler(buffer, self._shared).dump(message)
        return buffer.getvalue()


class _Pickler(cloudpickle.Pickler):
    def __init__(self, buffer: io.BytesIO, shared: dict[int, tuple[int, object]]) -> None:
        super().__init__(buffer)
        self._shared = shared

    def reducer_override(self, item: object) -> Any:
        if found := self._shared.get(id(item)):
            return _copy, (found[0],)
        return super().reducer_override(item)


def _keep(item: object) -> None:
    _copies.append(item)


def _copy(number: int) -> Any:
    return _copies[number]


def _serve(pipe: Any) -> None:
    """A worker's whole life. It ends with the pipe, however its parent went."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    answer: tuple[Any, Exception | None]
    with contextlib.suppress(EOFError, OSError):
        while message := pipe.recv_bytes():
            try:
                function, arguments = pickle.loads(message)
                answer = function(*arguments), None
            except Exception as error:
                answer = None, error
            pipe.send_bytes(pickle.dumps(answer))


@contextlib.contextmanager
def _interrupts_ignored() -> Iterator[None]:
    try:
        earlier = signal.signal(signal.SIGINT, signal.SIG_IGN)
    except ValueError:  # only the main thread may
        earlier = None
    try:
        yield
    finally:
        if earlier is not None:
            signal.signal(signal.SIGINT, earlier)


ALONE = Workers()
