"""Reference scores, in the ways that people and spreadsheets save them."""

import pytest

from ippc_ospi import InputError
from ippc_ospi.experiments.report.reference import read_reference

HEADER = "domain,instance,planner,mean,standard_error,rounds"
PLAIN = f"{HEADER}\nd,1,Zoë²,-1234.5,2.25,30\n"


@pytest.mark.parametrize(
    "data",
    [
        PLAIN.encode(),
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        PLAIN.replace(HEADER, " Domain ,INSTANCE,Planner,Mean,Standard Error,Rounds").encode(),
        f"Scores of 2014\n\n{PLAIN},,,,,\n\n".encode(),
        PLAIN.replace(",", ";").replace(".", ",").encode(),
        PLAIN.replace(",", ";").replace(".", ",").replace("1234", "1.234").encode(),
        f'{HEADER}\nd,1.0,Zoë²,"-1234,5","2,25",30\n'.encode(),
        f'{HEADER}\nd,1,Zoë²,"\u22121,234.5",2.25,30.0\n'.encode(),
    ],
)
def test_every_way_of_saving_gives_the_same_scores(tmp_path, data):
    (path := tmp_path / "scores.csv").write_bytes(data)
    (entry,) = read_reference(path)
    assert (entry.domain, entry.instance, entry.planner) == ("d", "1", "Zoë²")
    assert (entry.reward.mean, entry.reward.error, entry.reward.count) == (-1234.5, 2.25, 30)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"{HEADER.replace(',', ';')}\nd;1;a;1,234;2;30", ":2: `1,234` under `mean` may be 1.234"),
        (f"{HEADER}\nd,1,a,-1234,5,2,25,30", ":2: more cells than the header"),
        (f"{HEADER}\nd,1,a,many,2,30", "`mean` must be a number, not `many`"),
        (f"{HEADER}\nd,1,a,1,2,30\nd,1,a,9,2,30", ":3: a second, different row"),
        (HEADER.replace("mean", "average"), "no column `mean`"),
        (HEADER, "no rows"),
    ],
)
def test_an_ambiguous_or_wrong_file_names_the_cause(tmp_path, text, cause):
    (path := tmp_path / "scores.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_reference(path)
