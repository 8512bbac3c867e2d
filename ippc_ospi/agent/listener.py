"""What a player tells whoever is watching. This one is deaf; a display overrides what it shows."""

import numpy as np

from ippc_ospi.problem import Problem


class Listener:
    def notice(self, text: str) -> None:
        pass

    def session_started(self, problem: Problem, rounds: int, time_allowed: float) -> None:
        pass

    def learning(self, progress: float, estimate: float | None) -> None:
        """`progress` runs from 0 to 1. `estimate` is the best policy's, in its own simulator."""

    def step(self, state: np.ndarray) -> None:
        pass

    def round_finished(self, rewards: list[float]) -> None:
        pass
