"""A factored truth table means what the table does."""

import itertools

import numpy as np
import pytest

from ippc_ospi.problem.expressions import descendants
from ippc_ospi.problem.rewriting import truth_tables
from ippc_ospi.referee import Referee
from tests.helpers import made_up, rng

TESTS = ("on(@a)", "on(@b)", "on(@c)", "(n > 0)", "(hue == @red)", "go")
ROWS = list(itertools.product((0, 1), repeat=len(TESTS)))


def tabulated(rows):
    terms = (
        " ^ ".join("~" * (1 - bit) + t for bit, t in zip(r, TESTS, strict=True) if bit < 2)
        for r in rows
    )
    return made_up(
        """on(thing) : { state-fluent, bool, default = false };
        n : { state-fluent, int, default = 0 }; hue : { state-fluent, colour, default = @red };
        go : { action-fluent, bool, default = false };""",
        "on'(?t) = on(?t); n' = n; hue' = hue;",
        " | ".join(f"({term})" for term in terms),
    )


@pytest.mark.parametrize("seed", range(6))
def test_every_row_keeps_its_value_and_the_problem_its_fingerprint(monkeypatch, seed):
    rows = rng(seed).choice(3, (45, len(TESTS)), p=(0.45, 0.45, 0.1))  # 2 leaves a test out
    referee = Referee(problem := tabulated(rows))
    for a, b, c, n, red, go in ROWS:
        state = np.array([1 - red, n, a, b, c], float)
        holds = ((rows == (a, b, c, n, red, go)) | (rows == 2)).all(axis=1).any()
        assert referee.step(state, np.array([float(go)])).reward == holds
    monkeypatch.setattr(truth_tables, "_FEWEST_LITERALS", np.inf)
    assert tabulated(rows).fingerprint == problem.fingerprint


def test_tests_that_make_no_difference_drop_out():
    problem = tabulated([row for row in ROWS if row[1] or not row[5]])
    assert len([*descendants(problem.model.reward)]) < 15
