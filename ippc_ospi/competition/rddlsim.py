"""Start an existing copy of rddlsim for one problem, and read the results that it prints."""

import contextlib
import os
import re
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ippc_ospi.competition.refereeing import SessionLog
from ippc_ospi.errors import InputError, OspiError
from ippc_ospi.problem import Problem

_START_SECONDS = 120.0
_LAUNCHER = Path(__file__).with_name("Loopback.java")  # or rddlsim would listen on every interface


@dataclass(frozen=True)
class Rddlsim:
    """A running rddlsim process."""

    port: int
    pid: int
    _output: Path
    _time_allowed: float

    def log(self) -> SessionLog:
        """What has been played so far."""
        text = self._output.read_text(errors="replace")
        rewards = [float(reward) for reward in re.findall(r"Round reward: (\S+)", text)]
        left = re.findall(r"^Time left: (-?\d+)", text, re.MULTILINE)
        return SessionLog(
            1, rewards=rewards, referee="rddlsim", illegal_actions=text.count("TRIAL ERROR"),
            out_of_time=bool(left) and int(left[-1]) < 0,
            seconds=self._time_allowed - int(left[-1]) / 1000 if left else 0.0,
        )  # fmt: skip


def rddlsim_root() -> Path:
    root = Path(os.environ.get("RDDLSIM_ROOT", "")).absolute()
    if not (root / "bin" / "rddl" / "competition" / "Server.class").exists():
        raise InputError("set RDDLSIM_ROOT to the folder of a compiled rddlsim")
    return root


@contextlib.contextmanager
def running_rddlsim(
    problem: Problem, rounds: int, time_allowed: float, seed: int
) -> Iterator[Rddlsim]:
    root = rddlsim_root()
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with tempfile.TemporaryDirectory(prefix="ippc-ospi-") as name:
        folder, output = Path(name, "rddl"), Path(name, "output")
        folder.mkdir()
        # rddlsim sends the domain's file and the instance's, and no third one.
        texts = [source.text for source in problem.sources]
        (folder / "domain.rddl").write_text(texts[0], encoding="utf-8")
        if texts[1:]:
            (folder / "instance.rddl").write_text("\n".join(texts[1:]), encoding="utf-8")
        classes = os.pathsep.join(map(str, [root / "bin", *sorted(root.glob("lib/*.jar"))]))
        arguments = [folder, port, rounds, seed % 2**31, 0, max(round(time_allowed), 1), name]
        command = ["java", str(_LAUNCHER), classes, "rddl.competition.Server", *map(str, arguments)]
        with output.open("wb") as sink:
            try:
                process = subprocess.Popen(
                    command, stdin=subprocess.DEVNULL, stdout=sink, stderr=sink, cwd=name
                )
            except OSError as error:
                raise InputError(f"cannot run java for rddlsim: {error.strerror}") from None
        try:
            deadline = time.perf_counter() + _START_SECONDS
            while "Server Initialized" not in (text := output.read_text(errors="replace")):
                if process.poll() is not None or time.perf_counter() > deadline:
                    raise OspiError(f"rddlsim did not start: {' '.join(text.split())[:300]}")
                time.sleep(0.05)
            yield Rddlsim(port, process.pid, output, time_allowed)
        finally:
            process.kill()
            process.wait()
