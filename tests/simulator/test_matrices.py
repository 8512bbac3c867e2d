"""Matrix operations and multivariate draws, against pyRDDLGym."""

import pytest

from ippc_ospi import load_problem
from ippc_ospi.checks.agreement import cross_check
from ippc_ospi.referee import Referee
from ippc_ospi.simulator import build_simulator
from tests.helpers import made_up

FLUENTS = """
    m(thing, thing) : { state-fluent, real, default = 0.5 };
    x(thing) : { state-fluent, real, default = 0.5 };
    out(thing, thing) : { state-fluent, real, default = 0.0 };
    cov(thing, thing) : { interm-fluent, real }; share(thing) : { interm-fluent, real };
    v(thing) : { interm-fluent, real };
    K(thing, thing) : { non-fluent, real, default = 2.0 }; N : { non-fluent, int, default = 9 };
"""
CPFS = """
    m'(?a, ?b) = Uniform(-1, 1) + 0 * m(?a, ?b); x'(?a) = Uniform(0.2, 1) + 0 * x(?a);
    cov(?a, ?b) = (?a == ?b) + sum_{?c : thing} [m(?a, ?c) * m(?b, ?c)];
    share(?a) = x(?a) / (sum_{?c : thing} x(?c));
"""
START = "init-state { m(a, a) = 0.0; m(b, c) = -1.0; m(c, a) = 2.0; };"


def assert_compiled_and_agrees(problem, samples):
    simulator = build_simulator(problem)
    assert simulator.engine.startswith("compiled")
    assert cross_check(simulator, Referee(problem), visits=8, samples=samples).faults == []


@pytest.mark.parametrize(
    "expression",
    [
        "cholesky[row = ?a, col = ?b][cov(?a, ?b)]",
        "cholesky[row = ?b, col = ?a][cov(?a, ?b)]",
        "inverse[row = ?a, col = ?b][m(?a, ?b)]",
        "inverse[row = ?b, col = ?a][m(?a, ?b)]",
        "pinverse[row = ?a, col = ?b][K(?a, ?b)]",
        "det_{?c : thing, ?d : thing} [m(?c, ?d) + x(?a)]",
        "det_{?c : thing, ?d : thing} [x(?a) * K(?c, ?d)]",
    ],
)
def test_a_matrix_operation_agrees(expression):
    cpfs = f"{CPFS} v(?a) = 0; out'(?a, ?b) = {expression};"
    assert_compiled_and_agrees(made_up(FLUENTS, cpfs, instance=START), samples=4)


@pytest.mark.parametrize(
    "draw",
    [
        "MultivariateNormal[?a](x(_), cov(_, _))",
        "MultivariateStudent[?a](x(_), cov(_, _), N)",
        "Dirichlet[?a](x(_))",
        "Multinomial[?a](N, share(_))",
    ],
)
def test_a_multivariate_draw_agrees_in_its_products_too(draw):
    cpfs = f"{CPFS} v(?a) = {draw}; out'(?a, ?b) = v(?a) * v(?b) + v(?a);"
    assert_compiled_and_agrees(made_up(FLUENTS, cpfs, instance=START), samples=60)


@pytest.mark.parametrize("instance", [0, 1])
def test_the_option_domain_compiles(instance):
    assert_compiled_and_agrees(load_problem("Option_or", instance), samples=20)
