import subprocess
import sys

import numpy as np
import pytest

from ippc_ospi import InputError, evaluate, load_problem, train
from ippc_ospi.belief import planning_simulator
from ippc_ospi.deadline import NEVER
from ippc_ospi.experiments.exporting import export
from ippc_ospi.export.model_tree import Examples, Leaf, grow, leaves, predict, simplified
from ippc_ospi.export.source import Writer
from ippc_ospi.export.vocabulary import Vocabulary
from ippc_ospi.policies.files import load_policy
from ippc_ospi.referee import Referee
from tests.helpers import DATA, TEXTBOOK, made_up


def test_an_s_S_rule_is_recovered_exactly():
    stock, noise = np.random.default_rng(0).integers(40, size=(2, 2000)).astype(float)
    orders, ones = np.where(stock <= 7, 33 - stock, 0)[:, None], np.ones((2000, 1))
    examples = Examples(
        np.column_stack([noise, stock]), 0 * ones, orders, ones, 0 * ones, 60 * ones, ones > 0
    )
    tree = simplified(list(grow(examples, np.ones(2, bool), 2, NEVER))[-1], examples, 1e-3)
    assert (tree.feature, tree.threshold) == (1, 7)
    assert [leaf.coefficients.tolist() for leaf in leaves(tree)] == [[[0, -1, 33]], [[0, 0, 0]]]


def test_a_leaf_at_its_limits_draws_an_oblique_boundary():
    points, ones = np.random.default_rng(0).normal(size=(2000, 2)), np.ones((2000, 1))
    targets = np.sign(points @ [[1], [2]])
    tree = next(
        grow(
            Examples(points, 0 * ones, targets, ones, -ones, ones, ones < 0),
            np.ones(2, bool),
            1,
            NEVER,
        )
    )
    assert np.mean(predict(tree, points)[1].clip(-1, 1) == targets) > 0.9


def test_whatever_the_tree_wants_the_file_answers_with_a_legal_action():
    problem = made_up(
        """room : { state-fluent, real, default = 3 };
        light : { state-fluent, colour, default = @red };
        put-in(thing) : { action-fluent, real, default = 0 };
        n : { action-fluent, int, default = 0 };
        paint : { action-fluent, colour, default = @red };""",
        "room' = room; light' = paint;",
        reward="n + sum_{?t : thing} [put-in(?t)]",
        domain="""action-preconditions {
            forall_{?t : thing} [put-in(?t) >= 0]; (sum_{?t : thing} [0.7 * put-in(?t)]) <= room;
            n >= 0; n <= 4; n <= room; (paint == @blue) => (light ~= @green);
        };""",
        instance="max-nondef-actions = 4;",
    )
    vocabulary, rng = Vocabulary(simulator := planning_simulator(problem)), np.random.default_rng(0)
    writer, referee, sizes = (
        Writer(vocabulary, np.arange(3.0)[:, None], simulator.coding.noop()),
        Referee(problem),
        [],
    )
    for _ in range(30):
        names = {}
        exec(
            writer.module(Leaf(rng.integers(3), rng.normal(size=(4, 6)) * [0, 0, 0, 1, 1, 3], 0)),
            names,
        )
        state = {"room": rng.uniform(0, 6), "light": str(rng.choice(["red", "green", "blue"]))}
        sizes.append(len(action := names["policy"](state)))
        assert not referee.violation(
            problem.states.from_dict(state), problem.actions.from_dict(action)
        )
    assert max(sizes) >= 3


def test_an_exported_rule_runs_without_packages_and_can_be_evaluated(tmp_path):
    problem = made_up(
        "stock : { state-fluent, int, default = 0 }; order : { action-fluent, int, default = 0 };",
        "stock' = max[0, stock + order - 1 - Bernoulli(0.5)];",
        reward="5 * min[stock + order, 2] - 3 * (order > 0) - stock",
        domain="action-preconditions { order >= 0; order <= 6 - stock; };",
        horizon=6,
    )
    train(problem, best := tmp_path / "best", seconds=20)
    found = export(problem, best, 8, 0.01, 4, 0, print)
    (rule := tmp_path / "exported_rule.py").write_text(found.chosen.module)
    ours, theirs = (own["mean"] for own in evaluate(problem, [rule, best])["policies"])
    assert ours > 0.98 * theirs > 0
    script = "import runpy, sys; print(runpy.run_path(sys.argv[1])['policy']({}))"
    done = subprocess.run([sys.executable, "-I", "-S", "-c", script, rule], capture_output=True)
    assert b"order" in done.stdout


def test_a_hidden_state_is_refused(tmp_path):
    with pytest.raises(InputError, match="hides it"):
        export(load_problem("leaks"), tmp_path / "any", 8, 0.01, 1, 0, print)


def test_a_policy_without_values_is_weighted_by_rollouts():
    problem, file = load_problem(TEXTBOOK / "inventory1"), DATA / "version3/factored.safetensors"
    assert load_policy(file, planning_simulator(problem)).value is None
    found = export(problem, file, 2, 0.05, 2, 0, print)
    assert found.share(found.loss.mean) < 0.1
