"""What a player tells whoever is watching. This one is deaf; a display overrides what it shows."""

import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ippc_ospi.problem import Problem

_MOST_NOTICES = 20


class Played(NamedTuple):
    """One step, in the problem's own layouts."""

    state: np.ndarray  # in a session, the observation if the state is hidden
    action: np.ndarray
    reward: float  # not discounted
    has_departed: bool = False  # the search, from its policy


class Listener:
    """Receives a session's events, and by default ignores them."""

    def notice(self, text: str) -> None:
        pass

    def session_started(self, problem: Problem, rounds: int, time_allowed: float) -> None:
        pass

    def learning(self, progress: float, estimate: float | None) -> None:
        """`progress` runs from 0 to 1. `estimate` is the best policy's, in its own simulator."""

    def step(self, played: Played, state: np.ndarray) -> None:
        """Once its reward is known. A hidden `state` is a sample of the belief."""

    def round_finished(self, rewards: list[float]) -> None:
        pass


class Logging(Listener):
    """For the Python API."""

    def notice(self, text: str) -> None:
        logging.getLogger("ippc_ospi").warning(text)


def once(notice: Callable[[str], None]) -> Callable[[str], None]:
    """For what may happen at every step."""
    told = set[str]()

    def tell(text: str) -> None:
        if text not in told and len(told) < _MOST_NOTICES:
            told.add(text)
            notice(text)

    return tell
