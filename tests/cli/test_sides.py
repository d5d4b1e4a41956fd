"""The options that differ between the sides of a join."""

import io
import sys
from pathlib import Path

import pytest

import lshjoin
from tests.storing import TABLES, save_workbook, store

OURS = [{"name": "Anna Berg", "city": "Lund"}, {"name": "Bo Ek", "city": "Ystad"}]
THEIRS = [{"name": "Bo Ek", "owed": "12"}]
JOIN = "--column name -t 0.9"


def table_of(finished):
    header, *rows = (line.split("\t") for line in finished.out.splitlines())
    return [dict(zip(header[3:], row[3:], strict=True)) for row in rows]


@pytest.mark.parametrize("running", ["", "--work-dir work"])
@pytest.mark.parametrize("suffix", TABLES)
def test_a_column_of_one_side_is_shown_under_its_own_name(cli, suffix, running):
    sides = f"{store(f'a.{suffix}', OURS)} --right {store(f'b.{suffix}', THEIRS)}"
    (row,) = table_of(cli(f"join {sides} {JOIN} --show right:owed --show name --show left:city {running}"))
    assert list(row.items()) == [
        ("right_owed", "12"), ("left_name", "Bo Ek"), ("right_name", "Bo Ek"), ("left_city", "Ystad"),
    ]  # fmt: skip


def test_the_other_side_needs_no_columns_and_a_self_join_has_sides_too(cli):
    Path("a.txt").write_text("Bo Ek\n")
    store("b.csv", [{"text": "Bo Ek", "owed": 12}, {"text": "Bo Ek", "owed": 7}])
    assert table_of(cli("join a.txt --right b.csv --as text -t 1 --show right:owed --sort"))[1] == {
        "right_owed": "7"
    }
    assert table_of(cli("join b.csv -t 1 --show right:owed")) == [{"right_owed": "7"}]
    assert lshjoin.join(OURS, 1, right=THEIRS, column="name", show="right:owed")[
        "right_owed"
    ].to_pylist() == ["12"]


def test_a_query_shows_its_own_columns_and_those_that_the_index_keeps(cli):
    store("a.csv", OURS), store("b.csv", THEIRS)
    cli(f"index b.csv {JOIN} --show owed -o b.index")
    rows = table_of(cli("query b.index a.csv --show left:city --show right:owed"))
    assert rows == [{"left_city": "Ystad", "right_owed": "12"}]
    assert "does not keep the column 'city'" in cli("query b.index a.csv --show right:city", status=2).err


@pytest.mark.parametrize(
    "command", ["join {} --review r.html", "dedup {} --review r.html", "review p.tsv --input {} -o r.html"]
)
def test_the_review_page_shows_a_column_of_one_side(cli, command):
    store("a.csv", OURS), store("b.csv", [{"name": "Bo Ek", "owed": "4711"}])
    cli(f"join a.csv --right b.csv {JOIN} -o p.tsv")
    cli(command.format(f"a.csv --right b.csv {JOIN} --show right:owed"))
    assert "4711" in Path("r.html").read_text()


@pytest.mark.parametrize("source", ["a.csv", "-"])
def test_a_column_with_exactly_that_name_wins(cli, monkeypatch, source):
    Path("a.csv").write_text(text := "text,right:x,x\nred,1,no\nred,2,no\n")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    rows = table_of(cli(f"join {source} --format csv -t 1 --show right:x"))
    assert rows == [{"left_right:x": "1", "right_right:x": "2"}]


def test_right_show_keeps_the_left_name_and_the_summary_says_so(cli):
    line = f"join {store('a.csv', OURS)} --right {store('b.csv', THEIRS)} {JOIN}"
    finished = cli(f"{line} --show city --right-show owed")
    assert table_of(finished) == [{"left_city": "Ystad", "right_city": "12"}]
    assert "right_city holds the right side's `owed`; --show right:owed" in finished.err
    assert "give --show right:owed" in cli(f"{line} --right-show owed", status=2).err
    assert "would hold both" in cli(f"{line} --show city --right-show owed --show right:city", status=2).err


def test_two_inputs_are_one_collection_and_the_summary_says_so(cli):
    store("a.csv", OURS), store("b.csv", THEIRS)
    assert "are one collection" in (said := cli(f"join a.csv b.csv {JOIN}").err) and "--right" in said
    for inputs in ("a.csv", "a.csv b.csv --right b.csv"):
        assert "one collection" not in cli(f"join {inputs} {JOIN}").err


@pytest.mark.parametrize("running", ["", "--work-dir work"])
def test_each_side_has_its_own_sheet(cli, running):
    save_workbook("book.xlsx", {"Typed": [["text"], ["x"], ["bo ek"]], "Official": [["text"], ["Bo Ek"]]})
    store("b.csv", [{"text": "Bo Ek"}])
    sheets = f"book.xlsx --sheet Typed --right book.xlsx --right-sheet Official -t 1 {running}"
    assert cli(f"join {sheets}").rows == [["1", "0", "1.0"]]
    assert "kept 1, dropped 1" in cli(f"dedup {sheets} -o kept.xlsx").err
    cli(f"candidates {sheets} -o c.parquet")
    assert cli("join book.xlsx --right book.xlsx --pairs c.parquet").rows == [["1", "0", "1.0"]]
    assert cli(f"join book.xlsx --sheet Typed --right b.csv -t 1 {running}").rows == [["1", "0", "1.0"]]
    assert cli(f"join b.csv --right book.xlsx --right-sheet Typed -t 1 {running}").rows == [["0", "1", "1.0"]]
    assert (
        "does not apply to b.csv"
        in cli("join book.xlsx --right b.csv --right-sheet Typed -t 1", status=2).err
    )


def test_an_option_with_two_different_values_warns(cli):
    save_workbook("book.xlsx", {"Typed": [["text"], ["x"]], "Official": [["text"], ["y"]]})
    said = cli("join book.xlsx --sheet Typed --right book.xlsx --sheet Official -t 1").err
    assert "Typed is ignored for Official; for the right side, give --right-sheet" in said
    said = cli("join book.xlsx --sheet 1 -t 0.5 --threshold=0.9").err
    assert "--threshold is given more than once, so 0.5 is ignored for 0.9\n" in said
    assert "warning" not in cli("join book.xlsx --sheet 1 -t 1 -t1 --column text --column TEXT").err
