"""Where the rounds of training begin."""

import numpy as np
import pytest

from ippc_ospi.learning.novelty_search import restart_chances
from ippc_ospi.simulator import build_simulator
from tests.helpers import made_up


def test_a_place_where_the_walkers_lingered_gets_no_more_restarts_than_another():
    fluents = """at(thing) : { state-fluent, bool, default = false };
        go : { action-fluent, bool, default = false };"""
    simulator = build_simulator(made_up(fluents, "at'(?t) = at(?t) | go;"))
    places = np.repeat([0, 1, 2], [2, 10, 12])
    chances = restart_chances(simulator, np.eye(3, dtype=np.uint8)[:, places])
    assert np.bincount(places, chances) == pytest.approx([1 / 3] * 3)
