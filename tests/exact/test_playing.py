"""What a user sees of the exact methods."""

import numpy as np
import pytest
import torch

from ippc_ospi import Planner, load_problem
from ippc_ospi.agent.config import Options
from ippc_ospi.competition.local import run_session
from ippc_ospi.competition.presets import Terms
from ippc_ospi.exact.neighbours import Neighbours
from ippc_ospi.experiments.summary import summarise
from tests.helpers import TEXTBOOK, fixed_work, rng

INVENTORY = load_problem(TEXTBOOK / "inventory1")


def session(problem=INVENTORY, exact=True):
    options = Options(config=fixed_work(3, 20, exact), seed=1)
    return summarise(run_session(problem, Terms(rounds=1, time_allowed=600), options))


def test_a_session_plays_the_table_without_search_and_caches_it():
    for source in ("learned", "cached"):
        summary = session()
        assert summary["upper_bound"] == summary["optimum"] == pytest.approx(-704.3343)
        assert (summary["departures"], summary["policy"]["source"]) == (0, source)


def test_without_exact_methods_not_even_a_cached_table_is_used():
    session()
    summary = session(exact=False)
    assert (summary["upper_bound"], summary["policy"]["source"] == "cached") == (None, False)


def test_a_bound_is_not_called_the_optimum():
    summary = session(load_problem(TEXTBOOK / "crews30"))
    assert (summary["upper_bound"] >= -10625.62, summary["optimum"]) == (True, None)


def test_the_planner_follows_an_order_up_to_rule_and_explains_it():
    planner = Planner(INVENTORY, fixed_work(), seed=0)
    levels = [stock + planner.act({"stock___p1": stock}).get("order___p1", 0) for stock in range(3)]
    assert len(set(levels)) == 1
    assert planner.act({"stock___p1": 20}) == {}
    explanation = planner.explain({})
    assert (explanation.chosen, len(explanation.considered) > 1) == (0, True)
    assert "optimal" in explanation.reason


def test_equal_points_do_not_crash_the_search_for_neighbours_with_denormals_flushed():
    torch.set_flush_denormal(True)  # as the commands do
    for seed in range(50):
        points = (rng(seed).random((4, 41)) < 0.3) * rng(seed).choice([1, 1e-3, 0.5], (4, 41))
        assert Neighbours(points)(points)[0] == pytest.approx(np.zeros(41))
