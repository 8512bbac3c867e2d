"""What is settled before training starts: where to practise, what the networks see, who teaches."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ippc_ospi.errors import InputError, OspiError
from ippc_ospi.learning.exploration import explore
from ippc_ospi.learning.features import Encoder, choose_features
from ippc_ospi.learning.models import Architecture
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.learning.steady import steady_scores
from ippc_ospi.learning.structure import find_structure
from ippc_ospi.learning.teachers import ExactTeacher
from ippc_ospi.search.ingredients import Policy
from ippc_ospi.search.rollouts import round_returns
from ippc_ospi.search.tabulation import MAX_WORK, tabulate
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.batches import columns
from ippc_ospi.simulator.noise import random_keys
from ippc_ospi.simulator.slopes import Slopes

RACE_SECONDS = 200.0  # with less, trying a second kind of network costs more than it gains
_VALUE_HIDDEN, _STRUCTURED_HIDDEN = (128, 64), (16, 16)
_MAX_EDGE_WEIGHTS = 2_000_000  # in a network's first and last layers together
_FEWEST_ROUNDS, _MOST_ROUNDS = 4, 256  # practised side by side
_WAVE_SECONDS = 4e-4  # a step of all those rounds should not take much longer
_TABULATION_RATE = 1e8  # of its units of work, a second


class CannotLearn(OspiError):
    """No policy can be learned for this problem, or not in the time."""


@dataclass(frozen=True)
class Materials:
    """What every course on one problem shares."""

    simulator: Simulator
    encoder: Encoder
    landmarks: np.ndarray  # states that exploration found
    exact: ExactTeacher | None
    slopes: Slopes | None
    steady_scores: np.ndarray  # (numeric fluents,) where a new policy starts
    rounds: int  # how many are practised side by side
    exam_keys: np.ndarray
    rng: np.random.Generator

    def some_landmarks(self) -> np.ndarray:
        return _sample(self.landmarks, self.rounds, self.rng)

    def estimate(self, policy: Policy) -> float:
        """Its mean reward on the same luck as ever."""
        mean = float(round_returns(self.simulator, policy, self.exam_keys).mean())
        return mean if np.isfinite(mean) else -np.inf


def prepare(
    simulator: Simulator,
    settings: LearningSettings,
    encoder: Encoder | None,
    budget: float,
    at_first: float,
    rng: np.random.Generator,
    is_late: Callable[[], bool],
) -> Materials:
    """Training has `budget` seconds in all, and `at_first` of them before a policy is needed."""
    round_cost = simulator.problem.horizon * simulator.step_cost
    if not simulator.coding.score_count:
        raise CannotLearn("no action can change anything, so there is nothing to learn")
    if _FEWEST_ROUNDS * round_cost > at_first / 2 and not settings.iterations:
        raise CannotLearn(f"{at_first:.1f} s is too short to learn a policy for this problem")
    rounds = min(_WAVE_SECONDS / simulator.step_cost, at_first / (20 * round_cost))
    rounds = int(np.clip(rounds, _FEWEST_ROUNDS, _MOST_ROUNDS))

    steady = steady_scores(simulator, rounds, rng, is_late)
    landmarks = explore(simulator, max(rounds // 2, _FEWEST_ROUNDS), rng, is_late)
    if encoder is None:
        sample = _sample(landmarks, 8 * rounds, rng)
        encoder = Encoder(simulator, choose_features(simulator, sample, settings.forecasts))
    exact = _exact_teacher(simulator, min(0.1 * budget, 0.6 * at_first))
    exam = int(np.clip(budget / (400 * round_cost), rounds, 8 * rounds))
    exam_keys = random_keys(rng, exam)[: 1 if simulator.is_deterministic else None]
    return Materials(
        simulator, encoder, landmarks, exact, Slopes.of(simulator), steady, rounds, exam_keys, rng
    )


def architectures(
    materials: Materials, settings: LearningSettings, budget: float
) -> list[tuple[Architecture, Architecture]]:
    """The policy's and the value's, for each kind of network that is to be tried."""
    simulator, encoder, kind = materials.simulator, materials.encoder, settings.network
    scores = simulator.coding.score_count
    widest = _MAX_EDGE_WEIGHTS // (encoder.size + scores)
    if widest < 8 or (kind == "linear" and encoder.size * scores > _MAX_EDGE_WEIGHTS):
        raise CannotLearn(f"{scores:,} action fluents are too many for a network")

    def perceptron(hidden: tuple[int, ...]) -> Architecture:
        return Architecture(tuple(min(size, widest) for size in hidden))

    flat = (perceptron(() if kind == "linear" else settings.hidden), perceptron(_VALUE_HIDDEN))
    if kind in ("linear", "deep") or (kind == "auto" and budget < RACE_SECONDS):
        return [flat]
    if structure := find_structure(simulator, encoder.features):
        structured = (Architecture(_STRUCTURED_HIDDEN, structure),) * 2
        return [structured] if kind == "structured" else [flat, structured]
    if kind == "structured":
        raise InputError("this problem has too few objects, or too many, for a structured network")
    return [flat]


def _exact_teacher(simulator: Simulator, seconds: float) -> ExactTeacher | None:
    if simulator.program is None or len(simulator.coding.numeric_rows):
        return None
    try:
        table = tabulate(simulator.problem, int(min(MAX_WORK, _TABULATION_RATE * seconds)))
    except InputError:  # the problem is beyond exact methods
        return None
    return ExactTeacher(table, simulator.problem.horizon)


def _sample(states: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    return columns(states, rng.integers(states.shape[1], size=count))
