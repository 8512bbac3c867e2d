"""The throughput of learning and of search on two cores, over that on one.

python -m benchmarks.performance.cores [DOMAIN INSTANCE]

The two take turns, since a machine's speed drifts. Both run on a clock, as they do in a session.
"""

import statistics
import sys
import time
from collections.abc import Sequence

import numpy as np

from benchmarks.harness.tables import table
from benchmarks.performance.simulator import Figures
from benchmarks.problems import LIFE
from ippc_ospi import load_problem
from ippc_ospi.agent import runtime
from ippc_ospi.belief import planning_simulator
from ippc_ospi.deadline import NEVER
from ippc_ospi.learning.learner import Learner
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.policies.rollouts import visited_states
from ippc_ospi.search import Search
from ippc_ospi.search.assembly import Session, assemble
from ippc_ospi.search.settings import SearchSettings
from ippc_ospi.workers import ALONE, Workers

TRIALS, LEARNING_SECONDS, DECISIONS, DECISION_SECONDS = 5, 2.0, 30, 0.04


def _speed_up(rates: list[list[float]]) -> str:
    ratios = sorted(two / one for one, two in rates)
    return f"{statistics.median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f})"


def figures(problem: Sequence[str] | None = None) -> Figures:
    runtime.warm_up()
    simulator, rng = (
        planning_simulator(load_problem(*(problem or (LIFE, "10"))), True),
        np.random.default_rng(0),
    )
    budget = (TRIALS + 1) * LEARNING_SECONDS

    def updates(learner: Learner) -> float:
        before, seconds = learner.updates, learner.seconds
        learner.run(10 * budget, NEVER.within(LEARNING_SECONDS))
        return (learner.updates - before) / (learner.seconds - seconds)

    with Workers(1, runtime.warm_up) as workers:
        learners = [Learner(simulator, LearningSettings(), 0, None, w) for w in (ALONE, workers)]
        rates = [[updates(learner) for learner in learners] for _ in range(TRIALS + 1)]
        learning = _speed_up(rates[1:])  # the first includes the preparation

        trained = learners[1].result()
        assert trained
        states, times = visited_states(simulator, trained.policy, DECISIONS, rng)

        def steps(online: Search) -> float:
            start, done = time.perf_counter(), 0
            for state, steps_to_go in zip(states.T, times.tolist(), strict=True):
                decision = online.decide(
                    state[:, None], steps_to_go, NEVER.within(DECISION_SECONDS)
                )
                done += decision.transitions if decision else 0
            return done / (time.perf_counter() - start)

        settings = SearchSettings(horizon=4)
        searches = [
            assemble(simulator, trained.policy, trained.value, settings, rng, session=Session(w))
            for w in (ALONE, workers)
        ]
        searching = _speed_up([[steps(online) for online in searches] for _ in range(TRIALS)])
    return {
        "Updates of learning on two cores, over those on one": learning,
        "Steps of search on two cores, over those on one": searching,
    }


if __name__ == "__main__":
    print(table(["Figure", "Value"], figures(sys.argv[1:]).items()))
