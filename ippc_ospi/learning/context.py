"""The training context: what is settled before training starts, and all trainers share."""

import contextlib
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ippc_ospi.deadline import Deadline, OutOfTime
from ippc_ospi.errors import OspiError
from ippc_ospi.estimates import compare
from ippc_ospi.learning.guided_walks import guided_walk
from ippc_ospi.learning.novelty_search import explore
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.learning.teachers.backward_induction import ExactTeacher
from ippc_ospi.policies import Policy
from ippc_ospi.policies.comparison import Comparison
from ippc_ospi.policies.constant import best_constant_scores
from ippc_ospi.policies.goal_directed import Attitude, GoalDirectedPolicy
from ippc_ospi.policies.networks.features import Encoder, choose_features, with_helpful_atoms
from ippc_ospi.policies.neural import NeuralPolicy, NeuralValue
from ippc_ospi.policies.relational.models import RelationalPolicy, RelationalValue
from ippc_ospi.policies.trained import TrainedPolicy
from ippc_ospi.simulator import Simulator
from ippc_ospi.simulator.batches import columns
from ippc_ospi.simulator.credit import Credit
from ippc_ospi.simulator.goals.additive_heuristic import cautions

_FEWEST_ROUNDS, _MOST_ROUNDS = 4, 256  # played side by side
_SHORT_ROUND, _SHORT_VALIDATION = 16, 128  # steps; and batches of such rounds, at most
_KNOWN_STATES = 1000
FEWEST_SLOW_ROUNDS, _SLOW_SHARE = 16, 0.005  # the second is of the budget, for one validation
_FIRST_LOOK, _FEWEST_TO_REJECT, _NO_DOUBT = 8, 32, 5  # a divisor, rounds, and standard errors
_MOST_GUIDING_SECONDS, _MOST_PLAYING_SECONDS = 2e-5, 6e-4  # of the heuristic, for a state
_WAVE_SECONDS = 4e-4  # a step of all those rounds should not take much longer


class CannotLearn(OspiError):
    """No policy can be learned for this problem, or not in the time."""


@dataclass(frozen=True)
class TrainingContext:
    """The problem, the budget, the inputs of networks and the states to restart from."""

    simulator: Simulator
    settings: LearningSettings
    budget: float  # seconds, for all trainers together
    earlier: TrainedPolicy | None  # to train further
    encoder: Encoder
    restart_states: np.ndarray  # (state rows, n) from novelty search; the first is the initial one
    has_far_goal: bool
    exact: ExactTeacher | None
    constant_scores: np.ndarray  # (scores,) of the best constant action
    parallel_rounds: int
    comparison: Comparison
    validation_rounds: int
    rng: np.random.Generator
    deadline: Deadline  # for setting trainers up; each update has its own

    @property
    def start(self) -> tuple[NeuralPolicy, NeuralValue | None] | None:
        return self.earlier.networks if self.earlier else None

    @property
    def domain_start(self) -> tuple[RelationalPolicy, RelationalValue] | None:
        return self.earlier.domain_networks if self.earlier else None

    @cached_property
    def components(self) -> Credit | None:
        return Credit.of(self.simulator)

    def guided(self) -> "TrainingContext | None":
        """The same, with the helpful atoms as inputs of new flat networks, if they come cheaply."""
        simulator, goals = self.simulator, self.has_far_goal and self.simulator.goals
        is_new = self.settings.network == "auto" and not self.start
        if not (goals and is_new and goals.cost < _MOST_GUIDING_SECONDS):
            return None
        states = _sample(self.restart_states, _KNOWN_STATES, self.rng)
        features = with_helpful_atoms(simulator, self.encoder.features, states)
        return (
            replace(self, encoder=Encoder(simulator, features)) if len(features.helpful) else None
        )

    def some_restart_states(self) -> np.ndarray:
        return _sample(self.restart_states, self.parallel_rounds, self.rng)

    def validate(
        self, policy: Policy, deadline: Deadline, best: np.ndarray | None = None
    ) -> np.ndarray:
        """Its returns, always on the same noise. It plays only the first rounds if it is slow, or
        if those leave no doubt that it is behind the `best` returns."""
        rounds, a_round = self.validation_rounds, policy.cost * self.simulator.problem.horizon
        if a_round:
            rounds = min(max(int(_SLOW_SHARE * self.budget / a_round), FEWEST_SLOW_ROUNDS), rounds)
        if best is not None and (few := max(rounds // _FIRST_LOOK, _FEWEST_TO_REJECT)) < rounds / 2:
            lead = compare(first := self.comparison.returns(policy, deadline, few), best)
            if lead.mean < -_NO_DOUBT * lead.error:
                return first
        return self.comparison.returns(policy, deadline, rounds)


def prepare(
    simulator: Simulator,
    settings: LearningSettings,
    earlier: TrainedPolicy | None,
    exact: ExactTeacher | None,
    budget: float,
    rng: np.random.Generator,
    deadline: Deadline,
    comparison: Comparison | None = None,
) -> TrainingContext:
    """Training has `budget` seconds in all, but a first policy is needed by `deadline`."""
    round_cost = simulator.problem.horizon * simulator.step_cost
    at_first = min(budget, deadline.seconds_left)
    if not simulator.coding.score_count:
        raise CannotLearn("no action can change anything, so there is nothing to learn")
    if _FEWEST_ROUNDS * round_cost > at_first / 2 and not settings.iterations:
        raise CannotLearn("there is too little time to learn a policy for this problem")
    rounds = min(_WAVE_SECONDS / simulator.step_cost, at_first / (20 * round_cost))
    rounds = int(np.clip(rounds, _FEWEST_ROUNDS, _MOST_ROUNDS))

    def allowing(seconds: float, grace: float = math.inf) -> Deadline:
        return deadline if settings.iterations else deadline.within(seconds, grace)

    probing = allowing(min(budget / 20, at_first / 4), grace=at_first / 10)
    constant = best_constant_scores(simulator, rounds, rng, probing)
    restarts = explore(simulator, max(rounds // 2, _FEWEST_ROUNDS), rng, probing)
    if has_far_goal := _has_far_goal(simulator, allowing(min(budget / 6, at_first * 0.7), grace=0)):
        guide = GoalDirectedPolicy(simulator, Attitude(max(cautions(simulator.problem.horizon))))
        walk = [own.states for own in guided_walk(guide, rng, allowing(at_first / 40))]
        on_the_way = [_sample(np.hstack(walk), restarts.shape[1] // 2, rng)] if walk else []
        restarts = np.hstack([restarts, *on_the_way])
    if simulator.hidden_rows:  # values learned where the state is known show what knowing is worth
        known = simulator.revealed(_sample(restarts, _KNOWN_STATES, rng))
        restarts = np.hstack([restarts[:, :1], _sample(restarts, 2 * _KNOWN_STATES, rng), known])
    start = earlier.networks if earlier else None
    if start and not start[0].architecture.is_plan:
        encoder = start[0].encoder
    else:
        sample = _sample(restarts, 8 * rounds, rng)
        encoder = _encoder(simulator, sample, settings.forecasts, allowing(at_first / 5, grace=0))
    # The best of many snapshots is partly the luckiest, and short rounds can afford to curb that.
    most = rounds * (_SHORT_VALIDATION if simulator.problem.horizon <= _SHORT_ROUND else 8)
    validation_rounds = int(np.clip(budget / (400 * round_cost), rounds, most))
    return TrainingContext(
        simulator,
        settings,
        budget,
        earlier,
        encoder,
        restarts,
        has_far_goal,
        exact,
        constant,
        rounds,
        comparison or Comparison(simulator, int(rng.integers(2**62))),
        validation_rounds,
        rng,
        deadline,
    )


def _has_far_goal(simulator: Simulator, deadline: Deadline) -> bool:
    """As far as can be told in the time, and only if its distance is quick enough to play by."""
    with contextlib.suppress(OutOfTime), simulator.ground.graph.until(deadline):
        goals = simulator.goals
        return bool(
            goals
            and goals.cost < _MOST_PLAYING_SECONDS
            and goals.has_far_goal(simulator.initial_state)
        )
    return False


def _encoder(
    simulator: Simulator, states: np.ndarray, forecasts: int, deadline: Deadline
) -> Encoder:
    """Without forecasts, if they take too long to compile."""
    with contextlib.suppress(OutOfTime), simulator.ground.graph.until(deadline):
        return Encoder(simulator, choose_features(simulator, states, forecasts))
    return Encoder(simulator, choose_features(simulator, states, 0))


def _sample(states: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    return columns(states, rng.integers(states.shape[1], size=count))
