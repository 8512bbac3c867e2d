"""Values that are set give the same problem as values that are written."""

import pytest

from ippc_ospi import InputError, evaluate, load_problem, train
from ippc_ospi.experiments.suite import Suite, expand
from tests.helpers import DATA, parse

TEXT = """domain shop {
    types { item : object; size : { @small, @large }; };
    pvariables {
        RATE(item) : { non-fluent, real, default = 1.0 };
        SIZE(item) : { non-fluent, size, default = @small };
        OPEN : { non-fluent, bool, default = true };
        stock(item) : { state-fluent, int, default = 0 };
        sell : { action-fluent, bool, default = false };
    };
    cpfs { stock'(?i) = stock(?i); };
    reward = sell * OPEN * (sum_{?i : item} [RATE(?i) + stock(?i) + (SIZE(?i) == @large)]);
}
non-fluents nf {
    domain = shop; objects { item : { a, b }; };
    non-fluents { RATE(a) = 2.5; // RATE(b) = 9.0;
    };
}
instance shop1 { domain = shop; non-fluents = nf; horizon = 5; discount = 1.0; }"""
BARE = TEXT[: TEXT.index("non-fluents nf")] + (
    "instance shop1 { domain = shop; objects { item : { a, b }; }; horizon = 5; discount = 1.0; }"
)


def loaded(folder, text=TEXT, **changes):
    (folder / "p.rddl").write_text(text)
    return load_problem(folder / "p.rddl", **changes)


@pytest.mark.parametrize(
    ("values", "old", "new"),
    [
        ({"RATE(a)": 1e-7}, "2.5", "0.0000001"),
        ({"RATE": 3}, "2.5;", "3.0; RATE(b) = 3.0;"),
        ({"OPEN": False, "SIZE( b )": "large"}, "2.5;", "2.5; ~OPEN; SIZE(b) = @large;"),
        (
            {"stock(b)": -4, "horizon": 9},
            "horizon = 5",
            "init-state { stock(b) = -4; }; horizon = 9",
        ),
        ({"max-nondef-actions": 0}, "horizon", "max-nondef-actions = 0; horizon"),
    ],
)
def test_a_value_that_is_set_is_as_if_written(tmp_path, values, old, new):
    problem = loaded(tmp_path, values=values)
    assert (
        problem.fingerprint == parse(TEXT.replace(old, new)).fingerprint != parse(TEXT).fingerprint
    )
    assert not problem.differences


def test_an_instance_without_a_block_of_non_fluents_takes_values_too(tmp_path):
    assert loaded(tmp_path, BARE, values={"RATE(a)": 2.5}).fingerprint == parse(TEXT).fingerprint


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        ({"RAT(a)": 1}, "did you mean `RATE`"),
        ({"RATE(c)": 1}, "`c` is no `item`"),
        ({"RATE(a)": "1; OPEN"}, "not a value of type real"),
        ({"stock(a)": 1.5}, "not a value of type int"),
        ({"sell": True}, "no non-fluent"),
    ],
)
def test_a_wrong_value_is_refused(tmp_path, values, reason):
    with pytest.raises(InputError, match=reason):
        loaded(tmp_path, values=values)


@pytest.mark.parametrize(
    "data",
    [
        b"item,RATE,SIZE\na,1500.5,large\nb,2,small\n",
        "Rates\r\n\r\nsize;item;rate;\r\n@large;a;1.500,5;\r\nsmall; b ;2;\r\n;;;".encode("utf-16"),
    ],
)
def test_a_table_is_read_as_people_save_it(tmp_path, data):
    (tmp_path / "t.csv").write_bytes(
        data.replace("size".encode("utf-16-le"), "SIZE".encode("utf-16-le"))
    )
    written = TEXT.replace("2.5;", "1500.5; RATE(b) = 2.0; SIZE(a) = @large;")
    assert loaded(tmp_path, data=tmp_path / "t.csv").fingerprint == parse(written).fingerprint


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("item;RATE\na;1,500\n", r":2: .* may be 1.5 or 1500"),
        ("item,RATE\na,1\ntotal,1\n", ":3: `total` is no `item`"),
        ("item,RATE\na,1\na,2\n", ":3: a second, different value"),
        ("item,RATE\na,\n", ":2: .*not a value"),
        ("item,RATE,SIZZE\na,1,large\n", ":1: .*did you mean `SIZE`"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_line(tmp_path, text, reason):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=reason):
        loaded(tmp_path, data=tmp_path / "t.csv")


def test_a_policy_plays_other_values_with_a_note_and_without_its_bound(tmp_path, caplog):
    train(loaded(tmp_path), tmp_path / "p", seconds=5)
    found = evaluate(loaded(tmp_path, values={"RATE(a)": 9, "horizon": 7}), tmp_path / "p")
    assert (found["policies"][0]["mean"], found["upper_bound"]) == (70, None)
    assert "other values" in caplog.text


def test_a_policy_of_the_first_format_plays_other_values_too():
    problem = load_problem(DATA / "version1" / "problem.rddl", values={"horizon": 3})
    assert evaluate(problem, DATA / "version1" / "deep.safetensors")["policies"][0]["mean"]


def test_a_suite_sets_values(tmp_path):
    wanted = loaded(tmp_path, values={"horizon": 9}).fingerprint
    suite = Suite(problems=[{"domain": "long", "files": ["p.rddl"], "set": {"horizon": 9}}])
    assert expand(suite, tmp_path)[0].problem().fingerprint == wanted
