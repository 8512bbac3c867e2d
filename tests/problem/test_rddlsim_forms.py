"""Further forms that rddlsim accepts. It confirms each optimum, which is worked out by hand."""

from itertools import pairwise

import pytest

from ippc_ospi import InputError, solve
from ippc_ospi.agent.config import Options
from ippc_ospi.competition.client import Venue, compete
from ippc_ospi.competition.local import run_session
from ippc_ospi.competition.presets import Terms
from ippc_ospi.competition.rddlsim import running_rddlsim
from ippc_ospi.problem.loading import with_semantics
from tests.helpers import fixed_work, needs_rddlsim, parse


def text(fluents="", cpfs="", reward="0", types="", domain="", objects="", facts="", day="day + 1"):
    return f"""
    domain forms {{
        types {{ thing : object; {types} }};
        pvariables {{
            PAY(thing) : {{ non-fluent, int, default = 1 }};
            day : {{ state-fluent, int, default = 0 }};
            go : {{ action-fluent, bool, default = false }};
            {fluents}
        }};
        cpfs {{ day' = {day}; {cpfs} }};
        reward = 0 + {reward};
        {domain}
    }}
    non-fluents facts {{
        domain = forms;
        objects {{ thing : {{ a, b }}; {objects} }};
        non-fluents {{ PAY(b) = 5; {facts} }};
    }}
    instance forms_1 {{
        domain = forms; non-fluents = facts; init-state {{ day = 0; }};
        max-nondef-actions = 1; horizon = 3; discount = 1.0;
    }}"""


LEVEL = "level-of : { state-fluent, rank, default = @1 };"
ROOMS = {"types": "room : object;", "objects": "room : { b, c };"}
FORMS = {
    "a fluent's default": (text(reward="go * (PAY.default + PAY($b))"), 18),
    "an enum's default": (
        text(LEVEL, "level-of' = @3;", "go * (level-of == level-of.default)", "rank : {@1, @3};"), 1
    ),
    "an object listed twice": (text(reward="go * PAY($b)").replace("a, b }", "a, b, a }"), 15),
    "a second pvariables and cpfs": (
        text(reward="go * x", domain="pvariables { x : { state-fluent, int, default = 2 }; };"
             "cpfs { x' = x + 1; };"), 9,
    ),
    "a second types": (
        text(LEVEL, "level-of' = @3;", "level-of", domain="types { rank : {@1, @3}; };"), 7
    ),
    "a plus sign": (text(reward="sum_{?t : thing} [go * +PAY(?t)]"), 18),
    "a range of enum values": (
        text(LEVEL, "level-of' = if (go) then @4 else @2;", "level-of", "rank : {@1 .. @4};"), 9
    ),
    "a sum over numeric enums": (
        text(reward="sum_{?r : rank} [go * ?r]", types="rank : {@1, @3};"), 12
    ),
    "arithmetic into an enum": (
        text(LEVEL, "level-of' = level-of + go;", "level-of", "rank : {@1, @2, @3};"), 6
    ),
    "a fraction in an integer": (text(reward="day", day="(day + go) / 2"), 1.25),
    "a fraction in an integer fact": (text(reward="go * PAY($a)", facts="PAY(a) = 1.5;"), 4.5),
    "a number in a boolean": (
        text("x : { state-fluent, bool, default = false };", "x' = x + go;", "x"), 3
    ),
    "an object in an integer state": (
        text("at : { state-fluent, int, default = a };", "at' = if (go) then $b else at;",
             "PAY(at)"), 11,
    ),
    "objects in an integer with a number for its default": (
        text("NEXT(thing) : { non-fluent, int, default = 0 };", "", "go * PAY(NEXT($a))",
             facts="NEXT(a) = $b; NEXT(b) = $a;"), 15,
    ),
    "a shared name in an expression": (
        text("SIZE(room) : { non-fluent, int, default = 1 };", "", "go * (SIZE($b) + PAY($b))",
             facts="SIZE(b) = 7;", **ROOMS), 36,
    ),
    "a comparison across types": (
        text(reward="sum_{?t : thing, ?r : room} [go * (?t == ?r) * PAY(?t)]", **ROOMS), 15
    ),
    "a shared name as a state's value": (
        text("in : { state-fluent, room, default = c };", "in' = if (go) then $b else in;",
             "(in == $b)", **ROOMS), 2,
    ),
    "a value in two enums": (
        text("p : { state-fluent, one, default = @x }; q : { state-fluent, two, default = @y };",
             "p' = @y; q' = if (go) then @z else @y;", "(p == @y) + 10 * (q == @z)",
             "one : {@x, @y}; two : {@y, @z};"), 22,
    ),
    "a switch that leaves a value out": (
        text(LEVEL, "level-of' = @2;", "switch (level-of) { case @1 : 4, case @2 : go }",
             "rank : {@1, @2, @3};"), 6,
    ),
    "a switch on a fluent's case": (
        text(LEVEL + "aim : { state-fluent, rank, default = @2 };", "level-of' = @2; aim' = aim;",
             "switch (level-of) { case aim : 4, default : go }", "rank : {@1, @2};"), 9,
    ),
    "a later value that is the default": (text(reward="go * PAY($b)", facts="PAY(b) = 1;"), 15),
    "fluents in another case, or with `_` for `-`": (
        text("So-Far : { state-fluent, real, default = 0 };", "so_far' = SO-FAR + Go;",
             "so-far * pay($a)", facts="Pay(a) = 2;"), 6,
    ),
    "the next state in an intermediate fluent": (
        text("late : { interm-fluent, int };", "late = day';", "go + late"), 3
    ),
    "an object listed twice, in sums and products": (
        text(reward="go * ([sum_{?t : thing, ?u : thing} PAY(?t)] + [prod_{?t : thing} PAY(?t)])")
        .replace("a, b }", "a, b, b }"), 3 * (33 + 25),
    ),
    "an enum value listed twice": (
        text(reward="sum_{?r : rank} [go * ?r]", types="rank : {@1, @3, @1};"), 15
    ),
    "an infinite integer": (
        text("CAP : { non-fluent, int, default = 1 };", "", "go * min[CAP, 4]",
             facts="CAP = pos-inf;"), 12,
    ),
    "an object with a fluent's name": (
        text("b : { state-fluent, int, default = 2 };", "b' = b + go;", "b + PAY($b)"), 24
    ),
    "a prime on an action or a non-fluent": (text(reward="go' * PAY'($b)"), 15),
    "the next state in a precondition": (
        text(reward="go", domain="action-preconditions { go => day' == 0; };"), 3
    ),
    "reserved words as names": (
        text("det : { non-fluent, int, default = 2 }; Beta(col) : { non-fluent, int, default = 3 };"
             "policy : { non-fluent, int, default = 1 };", "",
             "go * (det + policy + sum_{?c : col} Beta(?c))", "col : object;",
             objects="col : { row, inverse };", facts="Beta(row) = 4;"), 30,
    ),
}  # fmt: skip
OPTIONS = Options(config=fixed_work(iterations=4), seed=1)


@pytest.mark.parametrize("form", FORMS)
def test_a_form_is_solved_and_played_locally(form):
    problem, best = parse(FORMS[form][0]), FORMS[form][1]
    result = run_session(problem, Terms(rounds=1, time_allowed=600), OPTIONS)
    assert (solve(problem), result.rewards, result.fault) == (best, [best], None)


@needs_rddlsim
@pytest.mark.parametrize("form", FORMS)
def test_rddlsim_gives_the_same(form):
    problem = parse(FORMS[form][0])
    with running_rddlsim(problem, 1, 600, seed=1) as server:
        result = compete(Venue(problem.name, "127.0.0.1", server.port), OPTIONS)
    assert (result.rewards, result.fault) == ([FORMS[form][1]], None)


@pytest.mark.parametrize("semantics", ["auto", pytest.param("rddlsim", marks=needs_rddlsim)])
def test_an_intermediate_fluent_in_a_precondition_has_no_value_in_rddlsim(semantics):
    rule = "action-preconditions { go => (day == 0 | late); };"
    problem = parse(text("late : { interm-fluent, bool };", "late = day > 1;", "go", domain=rule))
    assert "intermediate fluent" in str(problem.differences[0])
    if semantics == "auto":
        assert solve(problem) == 2
    else:
        with running_rddlsim(problem, 1, 600, seed=1) as server:
            result = compete(Venue(problem.name, "127.0.0.1", server.port), OPTIONS)
        assert (result.rewards, result.fault) == ([1], None)


def copies_of_the_next_state():
    """Each of 20 fluents doubles the one before, if it has been computed."""
    names = ["day", *(f"Copy-{number**3}" for number in range(20))]
    fluents = "".join(f"{name} : {{ state-fluent, int, default = 1 }};" for name in names[1:])
    cpfs = "".join(f"{name}' = 2 * {before}';" for before, name in pairwise(names))
    reward = " + ".join(f"{weight} * {name}" for weight, name in enumerate(names))
    return text(fluents, cpfs, reward)


@pytest.mark.parametrize("referee", ["local", pytest.param("rddlsim", marks=needs_rddlsim)])
def test_rddlsim_reads_a_default_where_it_has_not_computed_the_next_state(referee):
    as_written = parse(copies_of_the_next_state())
    problem = with_semantics(as_written, "rddlsim")
    assert "has not yet computed" in str(as_written.differences[0])
    assert solve(as_written) == 210 + 3 * sum(k * 2**k for k in range(21))
    if referee == "local":
        result = run_session(problem, Terms(rounds=1, time_allowed=600), OPTIONS)
    else:
        with running_rddlsim(problem, 1, 600, seed=1) as server:
            result = compete(Venue(problem.name, "127.0.0.1", server.port), OPTIONS)
    assert result.rewards == [solve(problem)] == [1306]


@pytest.mark.parametrize(
    ("faulty", "message"),
    [
        (text(types="pair : < x : int, y : int >;"), ":3: `pair` is a vector or structure type"),
        (
            text(reward="sum_{?r : room} 1", types="room : object;"),
            ":3: type `room` has no",
        ),
        (
            text("y(thing) : { interm-fluent, int };", "y(?t) = if (?t == $b) then y($a) else 1;"),
            ":10: `y` needs `y`: a fluent cannot depend on itself",
        ),
        (text(cpfs="PAY(?t) = 2;"), ":10: `PAY` is a non-fluent or an action"),
        (
            text("r(thing, thing) : { interm-fluent, int };", "r(?t, ?t) = 1;"),
            ":10: the head of `r` has one variable twice",
        ),
        (text(domain="reward = day;"), ":12: the domain has a second `reward`"),
    ],
)
def test_what_is_still_refused_is_refused_with_its_line(faulty, message):
    with pytest.raises(InputError, match=message):
        parse(faulty)


def test_the_next_state_in_an_intermediate_fluent_is_told_on_loading(caplog):
    parse(text("late : { interm-fluent, int };", "late = day';", "go + late"))
    (record,) = caplog.records
    assert "test.rddl:10: only rddlsim accepts `day'`" in record.getMessage()
