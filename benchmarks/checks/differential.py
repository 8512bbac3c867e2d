"""Differential testing: seeded random expressions, compiled and as each referee evaluates them.

    python -m benchmarks.checks.differential pyrddlgym|interpreter|rddlsim [EXPRESSIONS]

Each generated domain has some inputs and one output fluent for each expression. Without draws,
the inputs change at every step and each output must match. With draws, the inputs stand still
and the outputs must match in distribution. rddlsim is the copy at `RDDLSIM_ROOT`.
"""

import random
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import stats

from ippc_ospi.competition.channel import Channel, connect
from ippc_ospi.competition.rddlsim import running_rddlsim
from ippc_ospi.problem import Problem, Source, read_problem
from ippc_ospi.protocol import Dialect, Wire
from ippc_ospi.protocol import messages as m
from ippc_ospi.referee.interpreter import Interpreter
from ippc_ospi.referee.pyrddlgym import PyRDDLGym
from ippc_ospi.simulator import build_simulator
from ippc_ospi.simulator.noise import random_keys

EXPRESSIONS_A_DOMAIN = 100
_STEPS = {False: 12, True: 250}  # by whether the expressions draw
_TOLERANCE = 1e-9  # the referees' sines and logarithms are rounded otherwise
_SIGNIFICANCE = 1e-7  # for one comparison of distributions

# B is a boolean, I an integer, N one that is not 0, R a real and E an enum. Some rules add 0 or
# compare with true, because rddlsim refuses a boolean or an `if` in some places.
_RULES = {
    "B": [
        "~{B}", "{B} ^ {B}", "{B} & {B}", "{B} | {B}", "{B} => {B}", "{B} <=> {B}",
        "{B} ^ {B} ^ {B}", "{B} | {B} ^ ~{B}", "{B} => {B} => {B}", "{I} < {I}", "{I} == {I}",
        "{I} >= {I}", "{X} <= {X}", "{X} > {X}", "{X} ~= {X}", "{E} == {E}", "{E} ~= {E}",
        "exists_{{?m : many}} [f(?m) ^ {B}]", "forall_{{?m : many}} [f(?m) | {B}]",
        "(if ({B}) then {B} else {B}) == true",
        "(sum_{{?m : many}} [0.1 * f(?m)]) >= 0.6", "(sum_{{?m : many}} [W(?m) * f(?m)]) <= 1.8",
    ],
    "I": [
        "{I} + {I}", "{I} - {B}", "-{I}", "{I} * {I}", "0 + {B} * {I}", "abs[{I}]",
        "sgn[{I}]", "min[{I}, {I}]", "max[{I}, {I}]", "div[{I}, {N}]", "mod[{I}, {N}]",
        "round[{X}]",
        "floor[{X}]", "ceil[{X}]", "sum_{{?m : many}} [f(?m) + {B}]", "if ({B}) then {I} else {I}",
        "switch (e(?t)) {{ case @red : {I}, case @blue : {I}, default : {I} }}",
        "switch (e(?t)) {{ case @blue : {I}, default : {I}, case @red : {I} }}",
    ],
    "X": [  # reals that both referees must round alike, so that they may be compared
        "{X} + {X}", "{X} - {I}", "{X} * {X}", "0.0 + {B} * {X}", "{X} / {N}", "-{X}",
        "abs[{X}]", "min[{X}, {X}]", "max[{X}, {X}]", "{I} / 2",
        "if ({B}) then {X} else {X}", "max_{{?m : many}} [W(?m) * {X}]",
    ],
    "R": [
        "{X}", "{R} + {R}", "{R} * {X}", "{R} - {B}", "sin[{R}]", "cos[{R}]", "tanh[{R}]",
        "atan[{R}]", "exp[-abs[{R}]]", "ln[1 + abs[{R}]]", "sqrt[abs[{X}]]", "pow[{R}, 2]",
        "log[2 + abs[{R}], 3]", "prod_{{?m : many}} [1 + W(?m) * f(?m)]",
        "sum_{{?m : many}} [W(?m) * {R}]", "if (n(?t) == 0) then {R} else {R} / n(?t)",
        "0.0 + b(?t) * (1.0 / x(?t))", "min[x(?t) / n(?t), 1.0]",
        "0.0 + (x(?t) / n(?t) == x(?t) / n(?t))",
    ],
    "E": ["if ({B}) then {E} else {E}"],
}  # fmt: skip
_LEAVES = {
    "B": ["b(?t)", "c(?t)", "K(?t)", "true", "false"],
    "I": ["n(?t)", "n(?t)", "0", "1", "3", "-2"],
    "X": ["x(?t)", "y(?t)", "0.5", "2.5", "-1.5", "0.1"],
    "R": ["x(?t)", "y(?t)", "0.3"],
    "N": ["2", "3", "-2", "1 + abs[n(?t)]"],
    "E": ["e(?t)", "@red", "@green"],
}
_DRAWS = {
    "B": ["Bernoulli(0.5)", "Bernoulli(0.3)", "Bernoulli(0.2 + 0.6 * b(?t))"],
    "I": ["Poisson(1.5)", "0 + Bernoulli(0.6)"],
    "X": ["Uniform(-1, 2)", "Normal(y(?t), 2.0)", "Exponential(0.7)"],
    "R": ["Weibull(2.0, 1.5)", "Gamma(2.0, 0.5)"],
    "E": ["Discrete(colour, @red : 0.2, @green : 0.5, @blue : 0.3)"],
}
_TYPES = {"B": "bool, default = false", "I": "int, default = 0", "R": "real, default = 0.0"}
_MOVING = {
    "b": "Bernoulli(0.5)", "c": "Bernoulli(0.5)", "n": "Poisson(3.0) - 3",
    "x": "(Poisson(4.0) - 4) / 2", "y": "Uniform(-2, 2)", "e": _DRAWS["E"][0],
}  # fmt: skip
_DOMAIN = """
domain generated {{
    types {{ thing : object; many : object; colour : {{ @red, @green, @blue }}; }};
    pvariables {{
        K(thing) : {{ non-fluent, bool, default = false }};
        W(many) : {{ non-fluent, real, default = 0.3 }};
        f(many) : {{ state-fluent, bool, default = true }};
        b(thing) : {{ state-fluent, bool, default = true }};
        c(thing) : {{ state-fluent, bool, default = false }};
        n(thing) : {{ state-fluent, int, default = -3 }};
        x(thing) : {{ state-fluent, real, default = 2.5 }};
        y(thing) : {{ state-fluent, real, default = 0.7 }};
        e(thing) : {{ state-fluent, colour, default = @red }};
        go : {{ action-fluent, bool, default = false }};
        {outputs}
    }};
    cpfs {{ {cpfs} }};
    reward = 0.0;
}}
non-fluents facts {{
    domain = generated;
    objects {{ thing : {{ p, q }}; many : {{ {many} }}; }};
    non-fluents {{ K(p); W(m1) = 0.1; W(m4) = 0.2; W(m5) = 0.0; }};
}}
instance generated_1 {{
    domain = generated;
    non-fluents = facts;
    init-state {{ ~b(q); c(p); n(q) = 2; x(q) = -0.5; e(q) = @blue; ~f(m2); }};
    max-nondef-actions = 1;
    horizon = {steps};
    discount = 1.0;
}}"""


@dataclass
class Generator:
    rng: random.Random
    draws: bool

    def expression(self, kind: str, depth: int, may_bind: bool = True) -> str:
        rng = self.rng
        if self.draws and kind in _DRAWS and rng.random() < (0.1 if depth else 0.4):
            return f"({rng.choice(_DRAWS[kind])})"
        if not depth or kind not in _RULES:
            return f"({rng.choice(_LEAVES[kind])})"
        rule = rng.choice([rule for rule in _RULES[kind] if may_bind or "?m" not in rule])
        may_bind &= "?m" not in rule

        class Parts(dict[str, str]):
            def __missing__(_, part: str) -> str:
                return self.expression(part, rng.randrange(depth), may_bind)

        return f"({rule.format_map(Parts())})"

    def domain(self, count: int) -> tuple[str, list[str]]:
        """The RDDL, and the expression of each output."""
        kinds = self.rng.choices("BIR", k=count)
        expressions = [self.expression(kind, 3) for kind in kinds]
        outputs = [f"o{i}(thing) : {{ state-fluent, {_TYPES[k]} }};" for i, k in enumerate(kinds)]
        cpfs = [f"o{i}'(?t) = {expression};" for i, expression in enumerate(expressions)]
        cpfs += [f"{n}'(?t) = {f'{n}(?t)' if self.draws else new};" for n, new in _MOVING.items()]
        cpfs.append(f"f'(?m) = {'f(?m)' if self.draws else 'Bernoulli(0.6)'};")
        text = _DOMAIN.format(
            outputs="\n".join(outputs),
            cpfs="\n".join(cpfs),
            many=", ".join(f"m{i}" for i in range(10)),
            steps=_STEPS[self.draws] + 1,
        )
        return text, expressions


def _local_states(engine: Interpreter | PyRDDLGym, seed: int) -> Iterator[np.ndarray]:
    problem = engine.problem
    engine.load({}, np.random.default_rng(seed))
    yield problem.initial_state
    for _ in range(problem.horizon - 1):
        yield problem.states.from_tensors(engine.advance()[0])


def _rddlsim_states(problem: Problem, seed: int) -> Iterator[np.ndarray]:
    with (
        running_rddlsim(problem, 1, 600, seed) as server,
        connect("127.0.0.1", server.port, 10, print) as connection,
    ):
        channel = Channel(connection, Wire(False, Dialect.RDDLSIM))
        for request, answer in (
            (m.SessionRequest(problem.name, "differential"), m.SessionInit),
            (m.RoundRequest(), m.RoundInit),
        ):
            channel.send(request)
            channel.receive(60, answer)
        for _ in range(problem.horizon):
            yield problem.states.from_assignments(channel.receive(60, m.Turn).observed_fluent)
            channel.send(m.Actions())


REFEREES: dict[str, Callable[[Problem, int], Iterator[np.ndarray]]] = {
    "pyrddlgym": lambda problem, seed: _local_states(PyRDDLGym(problem), seed),
    "interpreter": lambda problem, seed: _local_states(Interpreter(problem), seed),
    "rddlsim": _rddlsim_states,
}


def disagreements(
    referee: str, seed: int, count: int = EXPRESSIONS_A_DOMAIN, compiled_as: str | None = None
) -> list[str]:
    """The expressions of one domain that the compiled simulator gets wrong. Odd seeds draw."""
    generator = Generator(random.Random(seed), draws=seed % 2 == 1)
    text, expressions = generator.domain(count)
    semantics = "pyrddlgym" if referee == "pyrddlgym" else "rddlsim"
    problem = read_problem([Source("generated", text)], None, semantics)
    states = np.column_stack(list(REFEREES[referee](problem, seed)))
    simulator = build_simulator(read_problem(problem.sources, None, compiled_as or semantics))
    before = states[:, :-1].repeat(20 if generator.draws else 1, axis=1)
    keys = random_keys(np.random.default_rng(seed), before.shape[1])
    ours = simulator.step(before, simulator.coding.noop(len(keys)), keys).states
    agree = _agree_in_distribution if generator.draws else _agree_exactly
    rows = {fluent.name: fluent.rows for fluent in problem.states.fluents}
    return [
        expression
        for i, expression in enumerate(expressions)
        if not all(map(agree, ours[rows[f"o{i}"]], states[rows[f"o{i}"], 1:]))
    ]


def _agree_exactly(ours: np.ndarray, theirs: np.ndarray) -> bool:
    return np.allclose(ours, theirs, _TOLERANCE, _TOLERANCE, equal_nan=True)


def _agree_in_distribution(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """By the Kolmogorov-Smirnov test, after rounding so that equal values tie."""
    ours, theirs = (
        np.float32(np.nan_to_num(v, nan=1e30).clip(-1e31, 1e31)) for v in (ours, theirs)
    )
    samples = (np.where(np.abs(values) < _TOLERANCE, 0, values) for values in (ours, theirs))
    return stats.ks_2samp(*samples, method="asymp").pvalue > _SIGNIFICANCE


if __name__ == "__main__":
    total = int(sys.argv[2]) if sys.argv[2:] else 5000
    seeds = range(1000, 1000 + total // EXPRESSIONS_A_DOMAIN)
    wrong = [(seed, found) for seed in seeds for found in disagreements(sys.argv[1], seed)]
    for seed, expression in wrong:
        print(f"seed {seed}: {expression}")
    print(f"{total - len(wrong)} of {total} expressions agree with {sys.argv[1]}")
    sys.exit(bool(wrong))
