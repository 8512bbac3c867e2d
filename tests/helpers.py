import functools
import os
from pathlib import Path

import numpy as np
import pytest

from ippc_ospi.agent.config import Config
from ippc_ospi.agent.listener import Listener
from ippc_ospi.belief import planning_simulator
from ippc_ospi.learning.learner import learn
from ippc_ospi.learning.settings import LearningSettings
from ippc_ospi.problem import Source, load_problem, read_problem

DATA = Path(__file__).parent / "data"
CASES = DATA / "cases"
TEXTBOOK = Path(__file__).parents[1] / "benchmarks" / "problems" / "textbook"
LIFE = "GameOfLife_MDP_ippc2011"
CLASSIC_DOMAINS = [
    *(f"{name}_MDP_ippc2011" for name in ("CooperativeRecon", "CrossingTraffic", "Elevators")),
    *(f"{name}_MDP_ippc2011" for name in ("GameOfLife", "Navigation", "SkillTeaching")),
    *(f"{name}_MDP_ippc2011" for name in ("SysAdmin", "Traffic_CTM")),
    *(f"{name}_MDP_ippc2014" for name in ("AcademicAdvising", "Tamarisk", "TriangleTireworld")),
    "Wildfire_MDP_ippc2014",
]

needs_rddlsim = pytest.mark.skipif("RDDLSIM_ROOT" not in os.environ, reason="no RDDLSIM_ROOT")
needs_prost = pytest.mark.skipif("PROST_ROOT" not in os.environ, reason="no PROST_ROOT")


def rddl(pvariables, cpfs, reward="0", domain="", instance="", types="", horizon=5):
    return f"""
    domain made_up {{
        types {{ thing : object; colour : {{ @red, @green, @blue }}; {types} }};
        pvariables {{ {pvariables} }};
        cpfs {{ {cpfs} }};
        reward = {reward};
        {domain}
    }}
    instance made_up_1 {{
        domain = made_up;
        objects {{ thing : {{ a, b, c }}; }};
        {instance}
        horizon = {horizon};
        discount = 1.0;
    }}"""


def parse(text, instance=None):
    return read_problem([Source("test.rddl", text)], instance)


def made_up(*parts, **named):
    return parse(rddl(*parts, **named))


def hidden(*parts, **named):
    """A made-up problem that both referees take to be partially observed."""
    requirement = "requirements = { partially-observed }; types {"
    return parse(rddl(*parts, **named).replace("types {", requirement, 1))


@functools.cache
def simulator_for(*words):
    return planning_simulator(load_problem(*words))


@functools.cache
def trained_for(*words, iterations=8, **settings):
    """A network, unless `exact=True` allows a table."""
    settings = {"iterations": iterations, "exact": "network" in settings} | settings
    return learn(simulator_for(*words), LearningSettings(**settings), 1, 0)


def fixed_work(iterations=10, samples=200, exact=True, **search):
    """A configuration whose results do not depend on the machine's speed."""
    learning = {"iterations": iterations, "exact": exact}
    values = {"learning": learning, "search": {"samples": samples, **search}}
    return Config.checked(values, "a test")


def rng(seed=0):
    return np.random.default_rng(seed)


class Notices(Listener):
    def __init__(self):
        self.texts = []

    def notice(self, text):
        self.texts.append(text)

    def __contains__(self, part):
        return any(part in text for text in self.texts)


def tree_of(search):
    """The tree inside a search's checks."""
    if hasattr(search, "arms"):
        return tree_of(search.arms[0].search)
    return search.tree if hasattr(search, "tree") else tree_of(search.inner)
