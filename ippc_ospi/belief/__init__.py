"""What the agent knows: the state itself, or a filter over hidden states."""

from ippc_ospi.belief.simulator import BeliefSimulator
from ippc_ospi.deadline import NEVER, Deadline
from ippc_ospi.host import without_collection
from ippc_ospi.problem import Problem
from ippc_ospi.simulator import Simulator, build_simulator


@without_collection()
def planning_simulator(
    problem: Problem, prune: bool = False, deadline: Deadline = NEVER
) -> Simulator:
    """The model that policies and the search work on. In a POMDP, it carries a belief along."""
    world = build_simulator(problem, prune, deadline)
    return BeliefSimulator(world, deadline) if problem.is_partially_observed else world
