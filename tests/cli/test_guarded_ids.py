"""CSV output writes the id `-abc` as `'-abc`, and every command that reads ids takes that for the same id."""

import json
from pathlib import Path

import pytest

RECORDS = "id,text\n-abc,red shoe\n@bob,red shoe\n'=x,blue hat\n'tis,blue hat\n-5,green\n"
OPTIONS = "--id-column id -t 0.9"


@pytest.fixture
def pairs(cli):
    Path("a.csv").write_text(RECORDS)
    cli(f"join a.csv {OPTIONS} --sort -o pairs.csv")
    assert Path("pairs.csv").read_text().splitlines()[1:] == ["'-abc,'@bob,1.0", "'=x,'tis,1.0"]


@pytest.mark.parametrize("route", ["", "--work-dir work"])
@pytest.mark.parametrize("has_header", [True, False])
def test_given_pairs(cli, pairs, route, has_header):
    lines = Path("pairs.csv").read_text().splitlines(keepends=True)
    Path("pairs.csv").write_text("".join(lines[not has_header :]))
    kept = cli(f"dedup a.csv {OPTIONS} --pairs pairs.csv {route}").out
    assert kept == "id,text\n-abc,red shoe\n'=x,blue hat\n-5,green\n"


@pytest.mark.parametrize(
    "arguments",
    [f"pairs.csv --input a.csv {OPTIONS}", "pairs.csv --truth pairs.tsv", "pairs.tsv --truth pairs.csv"],
)
def test_evaluate(cli, pairs, arguments):
    cli(f"join a.csv {OPTIONS} -o pairs.tsv")
    cli(f"evaluate {arguments} -o report.json")
    report = json.loads(Path("report.json").read_text())
    assert (report["precision"], report["recall"]) == (1, 1)


def test_review(cli, pairs):
    cli(f"dedup a.csv {OPTIONS} --dropped dropped.csv")
    for source in ("pairs.csv", "dropped.csv"):
        cli(f"review {source} --input a.csv --id-column id -o page.html")
        assert "@bob" in Path("page.html").read_text()


def test_two_ids_that_csv_spells_alike(cli):
    Path("a.csv").write_text("id,text\nx,a\n-y,a\n'-y,b\n")
    for name in ("pairs.csv", "pairs.tsv"):
        cli(f"join a.csv {OPTIONS} -o {name}")
    assert "which CSV output spells alike" in cli(f"dedup a.csv {OPTIONS} --pairs pairs.csv", status=1).err
    assert cli(f"dedup a.csv {OPTIONS} --pairs pairs.tsv").out == "id,text\nx,a\n'-y,b\n"


def test_removing_from_an_index(cli):
    Path("a.csv").write_text("id,text\n-abc,a\n'=x,a\n-y,a\n'-y,a\n")
    cli(f"index a.csv {OPTIONS} -o a.index")
    for name in ("ids.csv", "ids.txt"):
        Path(name).write_text("'-abc\n'=x\n'-y\n")
    refusal = cli("index --remove ids.csv -o a.index", status=1).err
    assert "ids.csv, line 3: the index has both the ids" in refusal
    cli("index --remove ids.txt -o a.index")
    assert {row[1] for row in cli("query a.index a.csv").rows} == {"-y"}
