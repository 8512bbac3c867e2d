"""The LDCF that plays builds the same trees as the one that the safety checks cover."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ippc_ospi.choice import LimitedDiscrepancy, satisfying_paths
from ippc_ospi.choice.batched import BatchedLDCF
from ippc_ospi.simulator import Proposals

STATES, ACTIONS = range(4), range(4)


@st.composite
def limits(draw):
    horizon = draw(st.integers(1, 4))
    proposals = tuple(draw(st.lists(st.integers(0, 3), min_size=1, max_size=3)))
    return LimitedDiscrepancy(
        horizon, draw(st.integers(0, horizon)), draw(st.integers(0, horizon - 1)), proposals
    )


class World:
    """Each state ranks some of the actions, and each action has one or two successors."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.ranking = [rng.permutation(ACTIONS)[: rng.integers(1, 5)].tolist() for _ in STATES]
        self.table = rng.choice(STATES, (len(STATES), len(ACTIONS), 2)).tolist()

    def successors(self, state, action):
        return set(self.table[state][action])

    def propose(self, states, steps_to_go, count):
        found = sorted(
            (rank, owner, action)
            for owner, state in enumerate(states[0])
            for rank, action in enumerate(self.ranking[state][:count])
        )
        ranks, owners, actions = np.array(found).T
        return Proposals(actions[None], owners, ranks)


def batched_paths(choose, world):
    level = [((state,), (), 0) for state in STATES]
    yield from level
    for depth in range(choose.horizon):
        states = np.array([[path[-1] for path, _, _ in level]])
        histories = np.array([history for _, _, history in level])
        choices = choose(states, np.full(len(level), 9), depth, histories)
        level = [
            ((*level[owner][0], successor), (*level[owner][1], action), history)
            for action, owner, history in zip(
                choices.actions[0], choices.owners, choices.histories, strict=True
            )
            for successor in world.successors(states[0, owner], action)
        ]
        yield from level


@given(limits(), st.integers(0, 10**6))
def test_both_forms_build_the_same_trees(limits, seed):
    world = World(seed)
    specified = satisfying_paths(limits.ranked_by(world.ranking.__getitem__), world, STATES)
    played = batched_paths(BatchedLDCF(world.propose, limits), world)
    assert sorted(path[:2] for path in played) == sorted((p.states, p.actions) for p in specified)
