"""Score a way of acting on the local referee, with no clock and no sockets."""

import time
from collections.abc import Callable, Sequence

import numpy as np

from ippc_ospi.deadline import NEVER, Deadline, OutOfTime
from ippc_ospi.errors import OspiError
from ippc_ospi.policies import Policy
from ippc_ospi.policies.rollouts import visited_states
from ippc_ospi.problem.validation import MAX_HORIZON
from ippc_ospi.referee import Referee
from ippc_ospi.search import Search
from ippc_ospi.simulator import Simulator

# From a batch of states and the steps to go, an action for each; None where none is legal.
Actor = Callable[[np.ndarray, int], Sequence[np.ndarray | None]]

_ROUNDS_AT_ONCE = 16
_TIMED_STATES = 20
_STREAM = 3  # of a seed's random numbers; the server and the selection have the first two
_QUICK_ROUNDS, _QUICK_SECONDS = 100, 1.5


def policy_actor(policy: Policy) -> Actor:
    def act(states: np.ndarray, steps_to_go: int) -> list[np.ndarray | None]:
        count = states.shape[1]
        return policy.propose(states, np.full(count, steps_to_go), 1).by_state(count)

    return act


def refereed_rewards(
    simulator: Simulator, act: Actor, rounds: int, seed: int, deadline: Deadline = NEVER
) -> np.ndarray:
    """The reward of each round. With one seed, round i has the same noise for every actor.

    Raises if the actor has no legal action, since such a round has no reward to compare.
    """
    problem, referee, totals = simulator.problem, Referee(simulator.problem), np.zeros(rounds)
    seeds = np.random.default_rng([seed, 1]).integers(2**62, size=(rounds, problem.horizon))
    for first in range(0, rounds, _ROUNDS_AT_ONCE):
        numbers = range(first, min(first + _ROUNDS_AT_ONCE, rounds))
        # By round: the referee's state, and the column that the actor is shown.
        states = dict.fromkeys(numbers, problem.initial_state)
        shown = dict.fromkeys(numbers, simulator.without_hidden(simulator.initial_state))
        for step in range(MAX_HORIZON if problem.is_open_ended else problem.horizon):
            deadline.enforce()
            if not states:
                break
            laps, place = divmod(step, problem.horizon)
            actions = act(
                np.hstack([shown[number] for number in states]), problem.steps_to_go(step)
            )
            for number, action in zip(list(states), actions, strict=True):
                state = states.pop(number)
                if action is None:
                    raise OspiError(f"no legal action was found at step {step + 1}")
                vector = simulator.coding.to_vector(action)
                if fault := referee.violation(state, vector):
                    raise OspiError(f"`{problem.actions.describe(vector)}` is illegal: {fault}")
                referee.seed(int(seeds[number, place]) + laps)
                state, observation, reward, is_terminal = referee.step(state, vector)
                totals[number] += problem.discount**step * reward
                if not is_terminal:
                    percept = (observation if problem.is_partially_observed else state)[:, None]
                    shown[number] = simulator.perceive(shown[number], action[:, None], percept)
                    states[number] = state
        if states and problem.is_open_ended:
            raise OspiError(f"a round has not ended after {MAX_HORIZON:,} steps")
    return totals


def quick_rewards(simulator: Simulator, act: Actor, seed: int | None) -> list[float]:
    """As many rounds as take a second or two. None at all if that is too slow, or illegal."""
    rewards, deadline = list[float](), NEVER.within(_QUICK_SECONDS, grace=5 * _QUICK_SECONDS)
    streams = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_STREAM,)))
    if simulator.problem.horizon * simulator.step_cost < _QUICK_SECONDS / 8:
        try:
            while len(rewards) < _QUICK_ROUNDS and not deadline.has_passed():
                stream = int(streams.integers(2**62))
                rewards += refereed_rewards(simulator, act, 4, stream, deadline).tolist()
        except OspiError:
            return []
        except OutOfTime:
            pass
    return rewards


def seconds_a_decision(
    search: Search, simulator: Simulator, policy: Policy, give_up: float = np.inf
) -> float:
    """The mean processor time over states that the policy visits, taken one at a time."""
    states, times = visited_states(simulator, policy, _TIMED_STATES, np.random.default_rng(0))
    start = time.process_time()
    for done, steps_to_go in enumerate(times.tolist(), start=1):
        search.decide(states[:, [done - 1]], steps_to_go)
        if time.process_time() - start > give_up * len(times):
            break
    return (time.process_time() - start) / done
