"""Graph networks whose weights belong to a domain."""

import numpy as np
import pytest
import torch

from ippc_ospi.belief import planning_simulator
from ippc_ospi.deadline import NEVER
from ippc_ospi.learning.novelty_search import explore
from ippc_ospi.policies.relational.encoder import RelationalEncoder
from ippc_ospi.policies.relational.graph import InstanceGraph
from ippc_ospi.policies.relational.models import RelationalPolicy, RelationalValue
from ippc_ospi.policies.relational.vocabulary import Vocabulary
from ippc_ospi.problem import load_problem
from ippc_ospi.problem.facts import NotRelational
from tests.helpers import TEXTBOOK, parse, rng, simulator_for

DEPOTS = """
domain depots {
    types { site : object; truck : object; mode : { @idle, @slow, @fast }; };
    pvariables {
        ROAD(site, site) : { non-fluent, bool, default = false };
        NEED(site) : { non-fluent, real, default = 1.0 };
        ROOM(site) : { non-fluent, real, default = 9.0 };
        HOME(site) : { non-fluent, bool, default = false };
        stock(site) : { state-fluent, real, default = 2.0 };
        at(truck, site) : { state-fluent, bool, default = false };
        gear(truck) : { state-fluent, mode, default = @idle };
        send(truck, site) : { action-fluent, bool, default = false };
        shift(truck) : { action-fluent, mode, default = @idle };
        order(site) : { action-fluent, real, default = 0.0 };
    };
    cpfs {
        stock'(?s) = max[0, stock(?s) + order(?s) - NEED(?s) * Bernoulli(0.5)
            + 0.1 * (sum_{?r : site} [ROAD(?r, ?s) * stock(?r)])];
        at'(?t, ?s) = send(?t, ?s) | (at(?t, ?s) ^ gear(?t) ~= @fast);
        gear'(?t) = shift(?t);
    };
    reward = sum_{?s : site} [min[stock(?s), NEED(?s)] - 0.3 * order(?s)
        + HOME(?s) * (sum_{?t : truck} [at(?t, ?s)])];
    action-preconditions { forall_{?s : site} [order(?s) >= 0 ^ order(?s) <= ROOM(?s)]; };
}
"""


def depots(sites, trucks, name=str):
    """Objects are declared in the order given, under the names that `name` makes."""
    a, b, c, d = map(name, "abcd")
    return planning_simulator(
        parse(f"""{DEPOTS}
        non-fluents map {{
            domain = depots;
            objects {{
                site : {{ {", ".join(map(name, sites))} }};
                truck : {{ {", ".join(map(name, trucks))} }};
            }};
            non-fluents {{
                ROAD({a}, {b}); ROAD({b}, {c}); ROAD({a}, {c}); ROAD({c}, {d}); HOME({d});
                NEED({a}) = 3; NEED({c}) = 2; ROOM({b}) = 5; ROOM({d}) = 7;
            }};
        }}
        instance one {{ domain = depots; non-fluents = map; horizon = 8; discount = 1.0; }}""")
    )


def untrained(simulator):
    """A policy and values with random weights, and some states."""
    states = explore(simulator, 16, rng(), NEVER)[:, ::7][:, :24].copy()
    graph = InstanceGraph(simulator)
    encoder = RelationalEncoder(graph, Vocabulary.of([graph], [states]))
    torch.manual_seed(0)
    models = RelationalPolicy(encoder), RelationalValue(encoder)
    for model in models:
        model.set_weights(model.weights() + rng().normal(0, 0.2, len(model.weights())).astype("f"))
    return *models, states, np.arange(states.shape[1]) % 8 + 1


def test_renaming_and_reordering_objects_changes_no_decision():
    def rename(name):
        return f"other{ord('z') - ord(name)}"

    first, second = depots("abcd", "tu"), depots("cadb", "ut", rename)
    policy, value, states, steps_to_go = untrained(first)
    encoder = RelationalEncoder(InstanceGraph(second), policy.encoder.vocabulary)

    def translated(values):
        keys = (key.split("___") for key in values)
        names = (f"{name}___{'__'.join(map(rename, own.split('__')))}" for name, own in keys)
        return dict(zip(names, values.values(), strict=True))

    def decisions(simulator, policy, states):
        actions = policy.propose(states, steps_to_go, 1).actions.T
        return [simulator.problem.actions.to_dict(simulator.coding.to_vector(a)) for a in actions]

    named = first.problem.states.to_dicts(states)
    same = np.column_stack([second.problem.states.from_dict(translated(s)) for s in named])
    own, other = decisions(first, policy, states), decisions(second, policy.on(encoder), same)
    assert len({str(action) for action in own}) > len(own) / 2
    for expected, found in zip(own, other, strict=True):
        assert found == pytest.approx(translated(expected), abs=1e-3)
    assert value.on(encoder)(same, steps_to_go) == pytest.approx(value(states, steps_to_go), 1e-3)


@pytest.mark.parametrize("words", [None, ("Navigation_MDP_ippc2011", 2), (TEXTBOOK / "fleet30",)])
def test_the_native_networks_are_the_torch_ones(words):
    policy, value, states, left = untrained(
        simulator_for(*words) if words else depots("abcd", "tu")
    )
    features = torch.from_numpy(policy.encoder(states, left))
    for model in (policy, value):
        expected = model.network(features).detach().numpy()
        assert model._infer(states, left) == pytest.approx(expected, rel=1e-3, abs=1e-3)


def test_the_gradients_are_the_slopes():
    policy, _, states, steps_to_go = untrained(depots("abcd", "tu"))
    features, network = torch.from_numpy(policy.encoder(states, steps_to_go)), policy.network
    network(features).double().sum().backward()
    for weights in network.parameters():
        change, totals = 1e-3 * weights.grad / weights.grad.norm(), []
        for factor in (1, -2):
            weights.data += factor * change
            totals.append(network(features).double().sum().item())
        weights.data += change
        assert (totals[0] - totals[1]) / 2e-3 == pytest.approx(weights.grad.norm().item(), 0.03)


def test_a_graph_grows_with_the_relations_and_not_with_their_pairs():
    sizes = {}
    for number in (1, 10):
        simulator = simulator_for("SysAdmin_MDP_ippc2011", number)
        graph, links = (
            InstanceGraph(simulator),
            simulator.problem.sources[1].text.count("CONNECTED"),
        )
        edges = sum(len(own.senders) for own in graph.edges)
        sizes[graph.nodes.count - 1] = edges - 2 * links
    assert sizes == {10: 20, 50: 100}  # each computer is joined to the instance, both ways


def test_a_larger_vocabulary_changes_nothing_until_it_is_trained():
    simulator = depots("abcd", "tu")
    policy, _, states, steps_to_go = untrained(simulator)
    graph, whole = policy.encoder.graph, policy.encoder.vocabulary
    inputs, edges = dict([*whole.inputs.items()][:2]), dict([*whole.edges.items()][1:])
    small = Vocabulary(whole.horizon, whole.nodes, inputs, whole.constants, edges, whole.kinds)
    before = RelationalPolicy(RelationalEncoder(graph, small))
    before.set_weights(rng().normal(0, 0.3, len(before.weights())).astype("f"))
    after = before.on(RelationalEncoder(graph, small.extended([graph], [states])))
    assert len(after.weights()) == len(policy.weights())
    assert after.scores(states, steps_to_go) == pytest.approx(
        before.scores(states, steps_to_go), abs=1e-4
    )


def test_a_partially_observed_problem_is_refused():
    with pytest.raises(NotRelational, match="fully observed"):
        InstanceGraph(planning_simulator(load_problem(TEXTBOOK / "tiger")))
