"""A quick pass of `benchmarks.checks.differential`. Even seeds are exact, and odd ones draw."""

import pytest

from benchmarks.checks.differential import disagreements
from tests.helpers import needs_rddlsim


@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.parametrize(
    "referee", ["pyrddlgym", "interpreter", pytest.param("rddlsim", marks=needs_rddlsim)]
)
def test_generated_expressions_agree(referee, seed):
    assert disagreements(referee, seed, 40 if seed % 2 else 100) == []


@pytest.mark.parametrize("seed", [0, 1])
def test_the_other_referees_meaning_is_caught(seed):
    assert disagreements("pyrddlgym", seed, compiled_as="rddlsim")
