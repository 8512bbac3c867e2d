"""Released manuals give commands such as `python benchmarks/speed.py`. Those files forward here."""

import runpy
import sys
from pathlib import Path


def run(module: str) -> None:
    # In place of this folder, whose `coverage.py` Numba would take for the package of that name.
    sys.path[0] = str(Path(__file__).resolve().parents[1])
    runpy.run_module(f"benchmarks.{module}", run_name="__main__", alter_sys=True)
