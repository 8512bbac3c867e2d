import pytest
from PIL import Image

from ippc_ospi import load_problem
from ippc_ospi.agent.listener import Played
from ippc_ospi.experiments import animation


@pytest.mark.parametrize(
    ("words", "visualiser"),
    [(("Wildfire_MDP_ippc2014", 1), ["WildfireVisualizer"]), (("life", 1), [])],
)
def test_the_domains_own_visualiser_draws_it_if_there_is_one(tmp_path, words, visualiser):
    problem, notices = load_problem(*words), []
    states = [problem.initial_state, 1 - problem.initial_state]
    steps = [Played(state, problem.actions.defaults, 1.0) for state in states]
    animation.save_animation(problem, steps, states, tmp_path / "round.gif", notices.append)
    assert [name.rpartition(".")[2] for name in animation._visualisers(problem)][:1] == visualiser
    assert (notices, Image.open(tmp_path / "round.gif").n_frames) == ([], 2)
