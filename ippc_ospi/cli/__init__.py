"""Thin commands. Each imports what it needs when it runs, so that `--help` is instant."""

import io
import os
import signal
import sys
from typing import Annotated

import typer

from ippc_ospi import __version__
from ippc_ospi.cli import benchmarking, evaluating, exporting, inspecting, playing, training
from ippc_ospi.errors import InputError, OspiError

app = typer.Typer(
    help="A planner for probabilistic planning: a learned policy, improved by safe online search.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    *(playing.compete, playing.run, playing.serve),
    *(training.train, evaluating.evaluate, exporting.export, training.tune),
    *(benchmarking.bench, benchmarking.report, benchmarking.paper),
    *(inspecting.solve, inspecting.explain, inspecting.check),
):
    app.command()(command)
app.command("list")(inspecting.list_domains)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"ippc-ospi {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


def main() -> None:
    """Exit status: 0 when done, 2 for bad input, 1 for anything else."""
    # Before NumPy and Torch load: their idle worker threads would spin on other jobs' cores.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")  # it would spoil `--json`
    if isinstance(sys.stdout, io.TextIOWrapper):  # a console may lack ± or a name's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # as Ctrl-C, so that work is saved
    try:
        app()
    except SystemExit as stop:
        if stop.code != _INTERRUPTED:
            raise
        _fail("interrupted", 1)
    except OspiError as error:
        _fail(str(error), 2 if isinstance(error, InputError) else 1)
    except Exception as error:
        if os.environ.get("IPPC_OSPI_DEBUG"):
            raise
        _fail(f"unexpected {error!r}; set IPPC_OSPI_DEBUG=1 to see where", 1)


_INTERRUPTED = 130  # how Typer reports Ctrl-C


def _fail(message: str, status: int) -> None:
    print(f"error: {message}", file=sys.stderr)
    sys.exit(status)
