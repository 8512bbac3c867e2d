"""Play the first steps of a partially observed round, so that there is a belief to explain."""

from collections.abc import Callable

from ippc_ospi.agent.planner import Planner
from ippc_ospi.errors import OspiError
from ippc_ospi.problem.layout import Value
from ippc_ospi.referee import Referee


def play_until(
    planner: Planner,
    steps_to_go: int,
    last_changes: dict[str, Value],
    seed: int | None,
    say: Callable[[str], None],
) -> dict[str, Value]:
    """On the local referee. Returns the last observation, with `last_changes` made to it."""
    problem = planner.problem
    referee, state, seen = Referee(problem, seed), problem.initial_state, dict[str, Value]()
    steps = problem.horizon - steps_to_go
    for step in range(1, steps + 1):
        action = problem.actions.from_dict(planner.act(seen))
        state, observation, _, is_terminal = referee.step(state, action)
        if is_terminal:
            raise OspiError(
                f"the round ended at step {step}; try more steps to go, or another seed"
            )
        seen = problem.observations.to_dict(observation) | (last_changes if step == steps else {})
        shown = problem.observations.describe(problem.observations.from_dict(seen))
        say(f"step {step}: {problem.actions.describe(action) or 'no-op'}, and saw {{{shown}}}")
    return seen
