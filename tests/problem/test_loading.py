import codecs

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ippc_ospi import InputError, load_problem, solve
from ippc_ospi.deadline import NEVER
from ippc_ospi.learning.novelty_search import explore
from ippc_ospi.problem.catalog import catalog
from ippc_ospi.problem.collection import collect_problems
from tests.helpers import CASES, LIFE, made_up, parse, rddl, rng, simulator_for

PUMPS = "\n".join(
    (CASES / "old_constraints" / f"{n}.rddl").read_text() for n in ("domain", "instance")
)
LAMP = """on(thing) : { state-fluent, bool, default = false };
    flip : { action-fluent, bool, default = false };"""


def test_the_catalog_has_the_instances_with_a_domain_file_each():
    assert list(catalog()["WildlifePreserve_ippc2018"].instances) == [str(n) for n in range(1, 21)]
    assert sum(len(e.instances) for name, e in catalog().items() if "ippc2018" in name) == 160


@pytest.mark.parametrize(
    "save",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.encode("utf-16"),
        lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
        lambda text: text.encode("cp1252"),
        lambda text: text.encode("mac-roman"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.replace(" ", "\N{NO-BREAK SPACE}").encode(),
    ],
)
def test_a_file_means_the_same_however_it_was_saved(tmp_path, save):
    (tmp_path / "My Pumps (2).RDDL").write_bytes(save("// débit…\n" + PUMPS))
    assert load_problem(tmp_path).fingerprint == parse(PUMPS).fingerprint


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32"])
def test_an_encoding_that_is_not_read_is_named_as_the_cause(tmp_path, encoding):
    (tmp_path / "pumps.rddl").write_bytes(PUMPS.encode(encoding))
    with pytest.raises(InputError, match="save it as UTF-8"):
        load_problem(tmp_path)


def test_non_fluents_may_be_in_a_third_file(tmp_path):
    domain, rest = PUMPS.split("non-fluents old_constraints_nf {")
    values, instance = rest.split("instance ")
    texts = {
        "d": domain,
        "n": "non-fluents old_constraints_nf {" + values,
        "i": "instance " + instance,
    }
    for name, text in texts.items():
        (tmp_path / f"{name}.rddl").write_text(text)
    assert solve(load_problem(*(tmp_path / f"{name}.rddl" for name in "idn"))) == 30
    with pytest.raises(InputError, match="no non-fluents block `old_constraints_nf`"):
        load_problem(tmp_path / "d.rddl", tmp_path / "i.rddl")


def test_a_broken_neighbour_in_a_folder_does_not_stop_a_named_instance(tmp_path):
    (tmp_path / "good.rddl").write_text(PUMPS)
    (tmp_path / "bad.rddl").write_text("domain broken { ???")
    assert load_problem(tmp_path, "old_constraints_inst").horizon == 10


def test_several_instances_are_listed_when_none_is_named():
    with pytest.raises(InputError, match="name one of: old_constraints_inst, old_constraints_b"):
        load_problem(CASES / "dialects" / "two_instances.rddl")


def test_instances_are_collected_by_the_name_a_client_asks_for():
    problems = collect_problems([LIFE, "2", "10", str(CASES / "forced_choice")])
    assert set(problems) == {
        "forced_choice_inst",
        "game_of_life_inst_mdp__2",
        "game_of_life_inst_mdp__10",
    }


def test_an_error_shows_the_line_and_a_caret():
    with pytest.raises(InputError) as caught:
        parse(
            PUMPS.replace("= run(?p); }", "= run(?p, ?p); }")
            .replace("\n", "\r\n")
            .replace("\r", "")
        )
    assert str(caught.value).split("\n") == [
        "test.rddl:10: `run` takes 1 argument, got 2",
        "    cpfs { warm'(?p) = run(?p, ?p); };",
        "                       ^",
    ]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[YIELD(?p)", "[YEILD(?p)", r":11: unknown fluent `YEILD`; did you mean `YIELD`"),
        ("warm(pump)", "warm(pumps)", r":7: unknown type `pumps`; did you mean `pump`"),
        ("YIELD(p1)", "YIELD(p9)", "unknown object `p9`"),
        ("= run(?p);", "= run(?q);", r":10: unknown variable `\?q`"),
        ("= run(?p);", "= run(?p)", ":10: syntax error at `}`"),
        ("= run(?p);", "= run(?p) # 1;", ":10: the character '#'"),
        ("reward = sum_", "reward = summ_", "unknown aggregation `summ`; did you mean `sum`"),
        ("YIELD(p1) = 3.0", "YIELD(p1) = p2", "`YIELD` is of type real and cannot be `p2`"),
        ("warm'(?p) = run(?p);", "", "`warm'` is not defined in `cpfs`"),
        ("horizon = 10;", "", "has no `horizon`"),
        ("horizon = 10;", "horizon = pos-inf;", "whole number of steps"),
        ("discount = 1.0;\n}", "discount = 1.0;", "ends early"),
    ],
)
def test_a_fault_is_named_where_it_is(old, new, message):
    assert old in PUMPS
    with pytest.raises(InputError, match=message):
        parse(PUMPS.replace(old, new))


def test_a_misspelt_domain_gets_a_suggestion():
    with pytest.raises(InputError, match=f"did you mean `{LIFE}`"):
        load_problem("gameoflife_mdp_2011", 1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (rddl(LAMP, "on'(?t) = " + "~" * 5000 + "flip;"), "nesting is over the limit"),
        (
            rddl(
                LAMP + f"BIG({'thing, ' * 19}thing) : {{ non-fluent, bool, default = false }};",
                "on'(?t) = flip;",
            ),
            "ground fluents",
        ),
        (
            rddl(
                LAMP,
                "on'(?t) = flip;",
                "sum_{" + ", ".join(f"?v{i} : thing" for i in range(20)) + "} 1",
            ),
            "ground terms",
        ),
    ],
    ids=["nesting", "fluents", "terms"],
)
def test_an_oversized_problem_is_refused_before_it_is_built(text, message):
    with pytest.raises(InputError, match=message):
        parse(text)


def test_an_oversized_file_is_refused(tmp_path):
    (tmp_path / "big.rddl").write_bytes(b" " * (16 * 2**20 + 1))
    with pytest.raises(InputError, match="limit of 16 MiB"):
        load_problem(tmp_path / "big.rddl")


def test_nesting_within_the_limit_works():
    assert solve(made_up(LAMP, "on'(?t) = flip;", " + ".join(["flip"] * 450), horizon=1)) == 450


def test_subtypes_restrict_sums_and_actions_but_share_their_ancestors_fluents():
    text = rddl(
        "WEIGHT(animal) : { non-fluent, real, default = 1.0 };"
        "fed(animal) : { state-fluent, bool, default = false };"
        "walk(dog) : { action-fluent, bool, default = false };",
        "fed'(?a) = exists_{?d : dog} [?d == ?a ^ walk(?d)];",
        "(sum_{?a : animal} fed(?a) * WEIGHT(?a)) + 100 * (sum_{?c : cat} WEIGHT(?c))",
        types="animal : object; dog : animal; cat : animal;",
        instance="non-fluents { WEIGHT(rex) = 5; WEIGHT(tom) = 2; };",
        horizon=2,
    ).replace("thing : { a, b, c };", "dog : { rex, fido }; cat : { tom };")
    assert solve(parse(text)) == 2 * 200 + 5 + 1


def test_a_precondition_may_use_a_derived_fluent():
    problem = made_up(
        LAMP + "others(thing) : { derived-fluent, int };",
        "others(?t) = sum_{?u : thing} [on(?u) ^ ?u ~= ?t]; on'(?t) = on(?t) | flip;",
        "flip",
        "action-preconditions { forall_{?u : thing} [flip => others(?u) < 2]; };",
    )
    assert solve(problem) == 1


def test_an_inner_variable_may_hide_an_outer_one():
    reward = "sum_{?t : thing} [(sum_{?t : thing} (?t == $a)) + (?t == $b)]"
    assert solve(made_up(LAMP, "on'(?t) = flip;", reward, horizon=1)) == 4


@pytest.mark.parametrize(
    ("old", "new", "is_same"),
    [
        (" ", "   ", True),
        ("[YIELD(?p) * run(?p)]", "((YIELD(?p)) * [run(?p)])", True),
        ("?p", "?pump", True),
        ("old_constraints", "renamed", True),
        ("= run(?p);", "= KronDelta(run(?p));", True),
        ("3.0", "3", True),
        ("3.0", "3.5", False),
        ("<= 1", "<= 2", False),
        ("horizon = 10", "horizon = 11", False),
        ("= run(?p);", "= ~run(?p);", False),
        ("max-nondef", "init-state { warm(p1); }; max-nondef", False),
    ],
)
def test_the_fingerprint_follows_meaning_not_form(old, new, is_same):
    assert (parse(PUMPS.replace(old, new)).fingerprint == parse(PUMPS).fingerprint) == is_same


PIECES = [
    "",
    ";",
    "{",
    "}",
    "(",
    ")",
    "[",
    "$p1",
    "@x",
    "?p",
    "1e400",
    "pump",
    "object",
    "run",
    "warm'",
    "-",
    "~",
    "\0",
    "objects",
    "1",
    "0.5",
    "true",
    ",",
]


@settings(max_examples=400)
@given(
    st.lists(
        st.tuples(st.integers(0, 10**6), st.integers(0, 2), st.sampled_from(PIECES)),
        min_size=1,
        max_size=2,
    )
)
def test_damaged_rddl_loads_or_is_refused_but_never_crashes(edits):
    words = (
        PUMPS.partition("\n")[2].replace("(", " ( ").replace(")", " ) ").replace(";", " ; ").split()
    )
    for position, length, piece in edits:
        start = position % len(words)
        words[start : start + length] = [piece]
    try:
        assert len(parse(" ".join(words)).fingerprint) == 64
    except InputError as error:
        assert str(error)


@pytest.mark.parametrize("words", [("greenhouse",), ("leaks",), ("Reservoir_ippc2023", 1)])
def test_a_batch_reads_as_its_columns_do(words):
    simulator = simulator_for(*words)
    layout, states = simulator.visible, explore(simulator, 8, rng(), NEVER)[:, :40]
    shown = states[simulator.hidden_rows :][: layout.size]
    assert repr(layout.to_dicts(shown)) == repr([layout.to_dict(column) for column in shown.T])
