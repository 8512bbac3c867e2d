"""Draw a recorded round with pyRDDLGym's visualiser for its domain, or else as a timeline."""

import importlib
import io
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np

from ippc_ospi.agent.listener import Played
from ippc_ospi.experiments import timeline
from ippc_ospi.files import read_text, write_atomically
from ippc_ospi.problem import Problem
from ippc_ospi.problem.catalog import catalog

_FRAME_MILLISECONDS = 250
_LONGEST_SIDE = 800


def save_animation(
    problem: Problem, steps: Sequence[Played], states: Sequence[np.ndarray], path: Path,
    notify: Callable[[str], None],
) -> None:  # fmt: skip
    """`states` are those of the steps; where they are hidden, samples of the belief."""
    matplotlib.use("Agg")
    for name in _visualisers(problem):
        try:
            frames = _frames(name, problem, states)
            break
        except Exception as error:  # other people's code, written for particular instances
            notify(
                f"{name.rpartition('.')[2]} cannot draw this problem ({error!r}); trying another"
            )
    else:
        frames = timeline.frames(problem, steps)
    options = {"append_images": frames[1:], "duration": _FRAME_MILLISECONDS, "loop": 0}
    frames[0].save(gif := io.BytesIO(), "GIF", save_all=True, **options)
    write_atomically(path, gif.getvalue())


def _visualisers(problem: Problem) -> Iterator[str]:
    """Only installed visualisers are ever named here; the RDDL merely picks among them."""
    header = re.compile(rf"domain\s+{re.escape(problem.domain_name)}\s*\{{")
    for entry in catalog().values():
        if entry.visualiser and header.search(
            read_text(entry.files(next(iter(entry.instances)))[0])
        ):
            yield entry.visualiser


def _frames(name: str, problem: Problem, states: Sequence[np.ndarray]) -> list[Any]:
    module, _, kind = name.rpartition(".")
    visualiser = getattr(importlib.import_module(module), kind)(problem.model)
    frames = [visualiser.render(problem.states.to_dict(state)).convert("RGB") for state in states]
    for frame in frames:
        frame.thumbnail((_LONGEST_SIDE, _LONGEST_SIDE))
    return frames
