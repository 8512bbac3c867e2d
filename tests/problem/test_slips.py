"""What is ambiguous, or almost surely not meant, is refused with its file and line."""

import pytest

from ippc_ospi import Config, InputError, Planner, load_problem, solve
from ippc_ospi.problem import Source, read_problem
from ippc_ospi.problem.collection import collect_problems, load_problems
from tests.helpers import made_up, parse, rddl

X = "x : { state-fluent, real, default = 1.0 };", "x' = x;"
DOMAIN = f"domain d {{ pvariables {{ {X[0]} }}; cpfs {{ {X[1]} }}; reward = %s; }}"
INSTANCE = "instance i { domain = d; horizon = %s; discount = 1.0; }"


@pytest.mark.parametrize(
    ("reward", "reason"),
    [
        ("-x^2", "for a power"),
        ("2^x", "for a power"),
        ("(-1 <= x <= 1)", "chain of comparisons"),
        ("$Plant[](x)", "external function"),
    ],
)
def test_a_slip_is_refused_with_its_line(reward, reason):
    with pytest.raises(InputError, match=rf"test.rddl:6: .*{reason}"):
        made_up(*X, reward)


def test_a_comparison_of_comparisons_in_brackets_is_meant():
    assert solve(made_up(*X, "(x > 0) == (x < 2)")) == 5


@pytest.mark.parametrize(
    "load",
    [
        load_problem,
        lambda folder: load_problem(folder, "i"),
        lambda folder: load_problems([str(folder)]),
        lambda folder: collect_problems([str(folder)]),
    ],
)
@pytest.mark.parametrize("backup", ["a.rddl", "z.rddl"])
def test_a_backup_of_a_domain_is_refused_unless_it_is_the_same(tmp_path, load, backup):
    (tmp_path / "domain.rddl").write_text(DOMAIN % 100)
    (tmp_path / "instance.rddl").write_text(INSTANCE % 5)
    (tmp_path / backup).write_text("// a copy\n" + DOMAIN % 100)
    assert load(tmp_path)
    (tmp_path / backup).write_text(DOMAIN % 1)
    with pytest.raises(InputError, match=r"rddl:1: another, different domain `d` is at .*rddl:1"):
        load(tmp_path)


def test_two_instances_of_one_name_are_refused():
    with pytest.raises(InputError, match=r"test.rddl:3: another, different instance"):
        parse("\n".join([DOMAIN % 1, INSTANCE % 5, INSTANCE % 6]))


def test_an_instance_takes_the_block_in_its_own_file_before_another_instances():
    own = Source("own", DOMAIN % 2 + INSTANCE % 5)
    other = Source("other", DOMAIN % 1 + INSTANCE.replace("instance i", "instance j") % 5)
    assert solve(read_problem([other, own], "i")) == 10


def test_an_initial_state_that_breaks_an_invariant_is_refused_where_it_would_end_rounds():
    sources = [Source("t", rddl(*X, "1", "state-invariants { x < 0; };"))]
    with pytest.raises(InputError, match=r"t:7: the initial state .* breaks this invariant"):
        read_problem(sources)
    assert solve(read_problem(sources, None, "rddlsim")) == 5


def test_an_invariant_is_part_of_the_fingerprint():
    one, other = (made_up(*X, "1", f"state-invariants {{ x < {n}; }};") for n in (2, 3))
    assert one.fingerprint != other.fingerprint


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda: Config(search={"sample": 5}), "`search.sample`; did you mean `samples`"),
        (lambda: Planner(5), "load_problem"),
        (lambda: solve("greenhouse"), "load_problem"),
        (lambda: Planner(made_up(*X), config=5), "config"),
    ],
)
def test_bad_arguments_are_input_errors(call, reason):
    with pytest.raises(InputError, match=reason):
        call()
