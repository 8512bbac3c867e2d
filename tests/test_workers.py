"""Several cores give the results of one, and the loss of a worker loses nothing."""

import os
import signal

import numpy as np
import psutil
import pytest

from ippc_ospi import workers as module
from ippc_ospi.agent import runtime
from ippc_ospi.deadline import NEVER
from ippc_ospi.learning.learner import Learner
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.policies.rollouts import visited_states
from ippc_ospi.search.assembly import Session, assemble
from ippc_ospi.search.settings import SearchSettings
from ippc_ospi.workers import ALONE, Workers
from tests.helpers import LIFE, rng, simulator_for, trained_for


@pytest.fixture(scope="module")
def workers():
    with Workers(1, runtime.configure) as started:
        yield started


def test_a_fixed_amount_of_search_is_the_same_on_two_cores(workers):
    simulator, trained = simulator_for(LIFE, 1), trained_for(LIFE, 1)
    states, _ = visited_states(simulator, trained.policy, 20, rng())

    def play(helpers):
        settings = SearchSettings(horizon=2, samples=900, confidence=0)
        online = assemble(
            simulator, trained.policy, None, settings, rng(), session=Session(helpers)
        )
        decisions = [online.decide(state[:, None], 5) for state in states.T]
        return [(d.chosen, d.reason, d.lower.tolist()) for d in decisions]

    alone = play(ALONE)
    assert any("whole rollouts" in reason for _, reason, _ in alone)
    assert play(workers) == alone
    assert workers.cores == 2


@pytest.mark.parametrize("domain", [LIFE, "Reservoir_ippc2023", "UAV_ippc2023"])
def test_replicas_take_part_in_learning_on_a_clock(workers, monkeypatch, domain):
    learner, answers = (
        Learner(simulator_for(domain, 1), LearningSettings(exact=False), 0, None, workers),
        [],
    )
    answer = workers._answer
    monkeypatch.setattr(workers, "_answer", lambda *a: answers.append(answer(*a)) or answers[-1])
    while not answers and learner.seconds < 60:  # however slow the machine, and the first trainers
        learner.run(120, NEVER.within(0.5 if learner.updates else 2))
    assert sum(result[1] for result, _ in answers if result) > 0
    assert np.isfinite(learner.estimate)
    assert workers.cores == 2


def test_a_fixed_amount_of_learning_is_the_same_on_two_cores(workers):
    def weights(helpers):
        learner = Learner(
            simulator_for(LIFE, 1), LearningSettings(iterations=4, exact=False), 0, None, helpers
        )
        learner.run(1)
        return learner.best.policy.weights().tolist()

    assert weights(workers) == weights(ALONE)


def test_an_error_in_a_worker_is_raised_here_and_the_worker_goes_on(workers):
    with pytest.raises(ZeroDivisionError):
        workers.map(divmod, [(1, 1), (1, 0)])
    assert workers.map(divmod, [(7, 2), (9, 4)]) == [(3, 1), (2, 1)]


@pytest.mark.parametrize("fate", ["kill", "suspend"])
def test_the_job_of_a_worker_that_dies_or_hangs_is_done_here(monkeypatch, fate):
    notices = []
    with Workers(1, notify=notices.append) as started:
        child = psutil.Process(started.map(os.getpid, [(), ()])[1])
        getattr(child, fate)()
        monkeypatch.setattr(module, "_PATIENCE_SECONDS", 0.1)
        assert started.map(divmod, [(7, 2), (9, 4)]) == [(3, 1), (2, 1)]
        assert (started.cores, len(notices), child.is_running()) == (1, 1, False)


def test_an_interrupt_spares_a_worker_but_its_parent_then_ends_it():
    started = Workers(1)
    child = psutil.Process(started.map(os.getpid, [(), ()])[1])
    child.send_signal(signal.SIGINT)
    assert started.map(os.getpid, [(), ()])[1] == child.pid
    with pytest.raises(KeyboardInterrupt), started.running(os.getpid, [()]):
        raise KeyboardInterrupt
    assert not child.is_running()


def test_a_worker_that_hangs_cannot_block_a_long_message_or_outlast_the_clocks_patience(
    monkeypatch,
):
    monkeypatch.setattr(module, "_PATIENCE_SECONDS", 1e6)
    with Workers(1) as started:
        psutil.Process(started.map(os.getpid, [(), ()])[1]).suspend()
        started.most_patience = lambda: 0.1
        assert started.map(len, [("a",), (bytes(2**24),)]) == [1, 2**24]
        assert started.cores == 1
