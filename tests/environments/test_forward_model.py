import numpy as np
import pytest

from ippc_ospi import ForwardModel, InputError
from tests.helpers import made_up

# A tank holds what is poured, up to the room left, and leaks one unit with a chance of 0.3.
TANK = made_up(
    """water : { state-fluent, real, default = 0.0 };
    wet : { state-fluent, bool, default = true };
    pour : { action-fluent, real, default = 0.0 };""",
    "water' = water + pour - Bernoulli(0.3); wet' = wet;",
    "water + pour",
    "action-preconditions { pour >= 0; pour <= 10 - water; };",
)


@pytest.fixture(scope="module")
def model():
    return ForwardModel(TANK)


def test_steps_from_any_state_have_the_problems_distribution(model):
    states = model.states_from([{"water": 4.0}] * 20_000)
    step = model.step(states, np.full((20_000, 1), 2.0), seed=0)
    assert set(step.rewards) == {6}
    assert set(step.states[:, 0]) == {5, 6}
    assert step.states[:, 0].mean() == pytest.approx(5.7, abs=0.01)
    assert (step.observations == model.observe(step.states)).all()


def test_one_seed_gives_different_actions_the_same_noise(model):
    less, more = (model.step(model.initial_states(99), [[a]] * 99, seed=1) for a in (1, 3))
    assert set((more.states - less.states)[:, 0]) == {2}


def test_legality_follows_each_state_and_an_illegal_number_is_moved_to_its_bound(model):
    states = model.states_from([{"water": 1.0}, {"water": 8.0}])
    assert model.is_legal(states, [[5], [5]]).tolist() == [True, False]
    step = model.step(states, [[5], [5]])
    assert step.illegal.tolist() == [False, True]
    assert step.rewards == pytest.approx([6, 10])


def test_sampled_actions_are_legal_and_varied(model):
    actions = model.sample_actions(model.states_from([{"water": 8.0}] * 200), seed=0)
    assert 0 <= actions.min() < 0.5 < 1.5 < actions.max() <= 2


def test_the_mask_of_concurrent_actions_marks_the_choices_that_are_legal_alone():
    courses = ForwardModel("AcademicAdvising_ippc2018", 20)
    states = courses.initial_states(1)
    for seed in range(6):
        states = courses.step(states, courses.sample_actions(states, seed), seed).states
    singles = np.eye(len(courses.action_names), dtype=int)
    legal = courses.is_legal(states.repeat(len(singles), axis=0), singles)
    assert 0 < legal.mean() < 1
    assert (courses.action_masks(states).reshape(-1, 2)[:, 1] == legal).all()


@pytest.mark.parametrize(
    ("states", "cause"), [([0, 1], "shape"), ([[0, 2]], "wet"), ([{"water": 1}], "states_from")]
)
def test_a_malformed_state_names_its_fault(model, states, cause):
    with pytest.raises(InputError, match=cause):
        model.sample_actions(states)
