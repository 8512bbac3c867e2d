"""Adjacency lists mean what the dense relation does, and leave a problem's identity alone."""

import numpy as np
import pytest

from ippc_ospi import InputError
from ippc_ospi.problem.rewriting import adjacency
from ippc_ospi.referee import Referee
from ippc_ospi.simulator import build_simulator
from tests.helpers import made_up, parse, rng

NODES = 60


def network(formula, nodes=NODES):
    random = rng(1)
    pairs = [sorted({*map(tuple, random.integers(nodes, size=(nodes, 2)))}) for _ in range(2)]
    values = "".join(f"LINK(n{a}, n{b});" for a, b in pairs[0])
    values += "".join(f"W(n{a}, n{b}) = {a % 3 + 0.5};" for a, b in pairs[0][::2] + pairs[1])
    return f"""
    domain net {{
        types {{ node : object; }};
        pvariables {{
            LINK(node, node) : {{ non-fluent, bool, default = false }};
            W(node, node) : {{ non-fluent, real, default = 0.0 }};
            x(node) : {{ state-fluent, real, default = 0.0 }};
            go : {{ action-fluent, bool, default = false }};
        }};
        cpfs {{ x'(?i) = go + [{formula}]; }};
        reward = sum_{{?a : node, ?b : node}} [LINK(?a, ?b) * x(?a) * x(?b)];
    }}
    instance net1 {{
        domain = net;
        objects {{ node : {{ {", ".join(f"n{i}" for i in range(nodes))} }}; }};
        non-fluents {{ {values} }};
        horizon = 2; discount = 1.0;
    }}"""


@pytest.mark.parametrize(
    ("formula", "is_kept"),
    [
        ("sum_{?j : node} [LINK(?j, ?i) ^ x(?j) > 0.5]", False),
        ("sum_{?j : node} [LINK(?i, ?j) * W(?i, ?j) * x(?j) / 2]", False),
        (
            "sum_{?j : node} [if (LINK(?i, ?j) | LINK(?j, ?i)) then x(?j) + (?i ~= ?j) else 0]",
            False,
        ),
        ("exists_{?j : node, ?k : node} [LINK(?i, ?j) ^ x(?k) > x(?j) + 0.5]", False),
        ("sum_{?j : node} [LINK(?i, ?j) * (sum_{?k : node} [LINK(?j, ?k) * x(?k)])]", False),
        ("forall_{?j : node} [LINK(?j, ?i) => x(?j) > 0.3]", False),
        ("forall_{?j : node} [~LINK(?j, ?i) | x(?j) > 0.3]", False),
        ("prod_{?j : node} [1 - LINK(?j, ?i) * x(?j)]", False),
        ("sum_{?j : node} [LINK(?j, ?i) + x(?j)]", True),
        ("avg_{?j : node} [LINK(?j, ?i) * x(?j)]", True),
        ("sum_{?j : node} [~LINK(?j, ?i) * x(?j)]", True),
        ("LINK(?i, ?i) + (max_{?j : node} [LINK(?j, ?i) * (x(?j) - 2)])", True),
    ],
)
def test_the_step_and_the_fingerprint_are_those_of_the_dense_relation(
    monkeypatch, formula, is_kept
):
    dense = parse(network(formula))
    monkeypatch.setattr(adjacency, "_LARGE", 0)
    monkeypatch.setattr(adjacency, "_SPARSE", 0.2)
    sparse = parse(network(formula))
    assert ("LINK" in sparse.initial_values) == is_kept
    assert sparse.fingerprint == dense.fingerprint

    state, action = rng().random(NODES), np.ones(1)
    expected, found = (Referee(problem).step(state, action) for problem in (dense, sparse))
    step = build_simulator(sparse).step(state[:, None], action[:, None], np.zeros(1, np.uint32))
    for successor, reward in ((found.state, found.reward), (step.states[:, 0], step.rewards[0])):
        assert successor == pytest.approx(expected.state)
        assert reward == pytest.approx(expected.reward)


def test_a_relation_over_the_limit_loads_if_it_is_sparse_and_is_refused_if_it_stays_dense():
    problem = parse(network("sum_{?j : node} [W(?j, ?i) * x(?j)]", nodes=3000))
    assert sum(map(np.size, problem.initial_values.values())) < 100_000
    with pytest.raises(InputError, match="`LINK` brings the problem to 9,000,000 ground fluents"):
        parse(network("avg_{?j : node} [LINK(?j, ?i) * x(?j)]", nodes=3000))


def test_ground_names_are_there_when_asked_for():
    problem = made_up("on(thing) : { state-fluent, bool, default = false };", "on'(?t) = true;")
    assert problem.model.variable_groundings["on'"] == ["on___a'", "on___b'", "on___c'"]


@pytest.mark.parametrize("deep", ["(1 + " * 30_000, "1 + " * 600, "~" * 30_000])
def test_nesting_is_refused_before_the_rest_of_the_file_is_read(deep):
    with pytest.raises(InputError, match="nesting is over the limit of 500"):
        made_up("x : { state-fluent, bool, default = false };", "x' = x;", deep + "x + 1 + 1 \x07")
