"""The race on scripted curves, with no clock and no simulator."""

import math

import numpy as np
import pytest

from ippc_ospi.estimates import compare
from ippc_ospi.learning.race import Point, race, recent_gain


def curve(means, error=2, spent=0.2):
    """Each point's returns have exactly that mean, and about that standard error."""
    noise = np.random.default_rng(abs(hash(tuple(means)))).normal(0, 10 * error, (len(means), 100))
    returns = noise - noise.mean(axis=1, keepdims=True) + np.array(means)[:, None]
    return [*map(Point, np.linspace(0, spent, len(means)), returns)]


FLAT, HOPELESS = curve([400, 401, 400, 401]), curve([0, 50, 52, 51])


def test_a_slow_starter_that_is_still_rising_keeps_its_share():
    assert race([FLAT, curve([0, 40, 150, 300])])[1] > 0.5


def test_a_trainer_that_climbs_out_of_a_dip_keeps_its_share():
    assert race([FLAT, curve([300, 250, -200, -100, 100, 290])])[1] > 0.5


def test_time_leaves_a_leader_that_has_stopped_improving():
    plan = curve([0, 400, 400, 400], error=0)
    assert race([plan, curve([0, 100, 200, 300])])[0] < 0.2


def test_a_rising_leader_gets_nearly_all_but_nobody_is_dropped():
    shares = race([HOPELESS, curve([0, 300, 380, 400])])
    assert 0 < shares[0] < 0.05
    assert shares.sum() == pytest.approx(1)


def test_one_that_rises_too_slowly_to_catch_up_gets_little():
    assert race([FLAT, curve([0, 20, 30, 40])])[1] < 0.1


def test_all_get_a_trial_first():
    early = [curve(means, spent=0.01) for means in ([0, 400], [0, -400])]
    assert race(early).tolist() == [0.5, 0.5]


def test_what_is_to_be_beaten_may_be_no_trainers_policy():
    slow, quick = curve([0, 380, 390, 400]), curve([-900, -600, -100, 300])
    assert race([slow, quick])[0] == pytest.approx(0.5, abs=0.1)
    assert race([slow, quick], held=np.full(100, 600.0))[0] < 0.2


def test_only_a_rising_curve_shows_a_recent_gain():
    assert [recent_gain(own).sign for own in (FLAT, curve([0, 40, 150, 300]))] == [0, 1]


def test_common_noise_cancels_in_a_comparison():
    noise = np.random.default_rng(0).normal(0, 100, 50)
    gap = compare(noise + 1, noise[:30])
    assert (gap.mean, gap.count, gap.sign) == (pytest.approx(1), 30, 1)


def test_a_policy_that_fails_more_often_loses_whatever_it_earns():
    assert compare(np.array([9, 9, -math.inf]), np.zeros(3)).sign == -1


def test_a_trainer_is_not_judged_before_the_trial_that_it_asks_for():
    assert race([FLAT, HOPELESS], trials=[0, 0.3])[1] > 0.5
    assert race([FLAT, HOPELESS], trials=[0, 0.2])[1] < 0.2


def test_climbing_out_of_a_ruinous_dip_does_not_rival_a_rising_leader():
    shares = race([curve([-1600, -1400, -900, -480]), curve([-1600, -4400, -43000, -3900])])
    assert shares[0] > 0.9


def test_a_rival_must_outdo_where_the_leader_is_going():
    rival = curve([0, 100, 200, 300])
    assert race([curve([0, 100, 250, 400]), rival])[1] < 0.1 < 0.5 < race([FLAT, rival])[1]


def test_one_that_is_where_the_leader_was_after_as_much_time_gets_its_turn():
    leader = curve([0, 300, 400, 400, 400, 400, 400], error=0, spent=0.6)
    level, behind = (curve([0, own, own], 0, spent=0.1) for own in (300, 50))
    assert race([leader, behind])[1] < 0.1 < 0.4 < race([leader, level])[1]
