"""Score a way of acting on the local referee, with no clock and no sockets."""

import time
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ippc_ospi.deadline import NEVER, Deadline, OutOfTime
from ippc_ospi.errors import OspiError
from ippc_ospi.policies import Policy
from ippc_ospi.policies.rollouts import Step, totals_of, visited_states
from ippc_ospi.problem.validation import MAX_HORIZON
from ippc_ospi.referee import Referee
from ippc_ospi.search import Search
from ippc_ospi.simulator import Simulator, Transitions
from ippc_ospi.simulator.batches import columns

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
    problem, totals = simulator.problem, []
    seeds = np.random.default_rng([seed, 1]).integers(2**62, size=(rounds, problem.horizon))
    for own in np.split(seeds, range(_ROUNDS_AT_ONCE, rounds, _ROUNDS_AT_ONCE)):
        steps = list(refereed_steps(simulator, act, own, deadline))
        if any(len(step.stuck) for step in steps):
            raise OspiError("no legal action was found in some round")
        totals.append(totals_of(steps, len(own), problem.discount))
    return np.concatenate(totals)


def refereed_steps(
    simulator: Simulator, act: Actor, seeds: np.ndarray, deadline: Deadline = NEVER
) -> Iterator[Step]:
    """Whole rounds side by side, with the referee's own states. `seeds` is (rounds, horizon)."""
    problem, referee, coding = simulator.problem, Referee(simulator.problem), simulator.coding
    playing = np.arange(len(seeds))
    states = problem.initial_state[:, None].repeat(len(seeds), axis=1)
    shown = simulator.without_hidden(simulator.starts(len(seeds)))  # what the actor knows
    for step in range(MAX_HORIZON if problem.is_open_ended else problem.horizon):
        deadline.enforce()
        found, (laps, place) = act(shown, problem.steps_to_go(step)), divmod(step, problem.horizon)
        has_action = np.array([action is not None for action in found])
        stuck, playing, states = playing[~has_action], playing[has_action], states[:, has_action]
        actions = np.column_stack([coding.noop(0), *(a for a in found if a is not None)])
        rows = problem.states.size, problem.observations.size
        outcomes = np.empty((sum(rows) + 2, len(playing)))
        for column, number in enumerate(playing):
            vector = coding.to_vector(actions[:, column])
            if fault := referee.violation(states[:, column], vector):
                raise OspiError(f"`{problem.actions.describe(vector)}` is illegal: {fault}")
            referee.seed(int(seeds[number, place]) + laps)
            outcomes[:, column] = np.hstack(referee.step(states[:, column], vector))
        successors, seen, (rewards, ends) = np.split(outcomes, np.cumsum(rows))
        yield Step(
            playing, states, actions, Transitions(successors, rewards, ends > 0, seen), stuck
        )
        if not len(going := np.flatnonzero(ends == 0)):
            return
        percepts = columns(seen if problem.is_partially_observed else successors, going)
        before = columns(shown, np.flatnonzero(has_action)[going])
        shown = simulator.perceive(before, columns(actions, going), percepts)
        playing, states = playing[going], successors[:, going]
    if problem.is_open_ended:
        raise OspiError(f"a round has not ended after {MAX_HORIZON:,} steps")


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
