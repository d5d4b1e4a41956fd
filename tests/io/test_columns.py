"""Nested fields, other names on the right side, and the tables of other libraries."""

import json
from pathlib import Path

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import lshjoin
from tests.quick_tasks import frozen_heap  # noqa: F401
from tests.storing import TYPED_TABLES, store

ways = pytest.mark.parametrize("way", ["", "--work-dir work"])


def chat(number, lang, *texts):
    messages = [{"author": "user", "content": text} for text in texts]
    return {"meta": {"id": number, "lang": lang, "tags": [{"name": "a b"}]}, "messages": messages}


CHATS = [
    chat(10, "en", "red shoe", None, "blue hat"),
    chat(11, "en", "Red shoe blue", "hat"),
    chat(12, "fr", "red shoe", "blue hat"),
    chat(13, "en"),
    {"meta": {"id": 14, "lang": None, "tags": None}, "messages": None},
]
NESTED = {
    "column": "messages[].content",
    "id_column": "meta.id",
    "block_by": "Meta.Lang",
    "tokens": "words:2",
}


@ways
@pytest.mark.parametrize("suffix", TYPED_TABLES)
def test_nested_fields(cli, suffix, way):
    line = f"join {store(f'a.{suffix}', CHATS)} -t 1 --id-column meta.id {way}"
    finished = cli(f"{line} --column messages[].content --block-by meta.lang --show messages[0].content")
    assert finished.rows == [["10", "11", "1.0", "red shoe", "Red shoe blue"]]
    assert "column `messages[].content` as words" in finished.err and "2 empty" in finished.err
    assert cli(f"{line} --column messages[0].content").rows == [["10", "12", "1.0"]]
    assert len(cli(f"{line} --column meta.tags[].name --as tokens").rows) == 6
    assert "--column 'messages[].content'" in cli(f"{line} --column messages", status=1).err
    assert "no columns named 'meta.title'" in cli(f"{line} --column meta.title", status=1).err


class Stream:
    """It offers a table as a DuckDB relation does."""

    def __init__(self, rows):
        self.table = pa.Table.from_pylist(rows)

    def __arrow_c_stream__(self, requested_schema=None):
        return self.table.__arrow_c_stream__(requested_schema)


class Dataset(Stream):
    """It has what is used of a Hugging Face data set."""

    def with_format(self, name):
        return self

    def iter(self, batch_size):
        return (self.table.slice(start, 2) for start in range(0, len(self.table), 2))


@pytest.mark.parametrize(
    "make", [list, iter, pd.DataFrame, pl.DataFrame, pl.LazyFrame, pa.Table.from_pylist, Stream, Dataset]
)
def test_tables_in_python(make):
    assert lshjoin.join(make(CHATS), 1, **NESTED).to_pylist() == [{"left": 10, "right": 11, "similarity": 1}]


@pytest.mark.parametrize(
    "make", [pd.Series, pl.Series, pa.array, lambda texts: [{"text": text} for text in texts]]
)
def test_columns_in_python(make):
    assert lshjoin.join(make(["a b", None, "B a"]), 1).to_pylist() == [
        {"left": 0, "right": 2, "similarity": 1}
    ]


def test_dicts_are_rows_or_weights():
    assert lshjoin.join([{"a": 1, "b": 2}, {"a": 2, "b": 4}], 1)["right"].to_pylist() == [1]
    with pytest.raises(lshjoin.InputError, match="choose what to compare with column"):
        lshjoin.join([{"a": "x", "b": "y"}], 1)
    with pytest.raises(lshjoin.InputError, match="'a' cannot be read"):
        lshjoin.join([{"a": "x"}, {"a": ["y"]}], 1, column="a")
    late = [*[{"b": "x"}] * 5000, {"a": "y"}, {"a": "y"}]
    assert lshjoin.join(late, 1, column="a")["left"].to_pylist() == [5000]


@pytest.mark.parametrize("suffix", ["jsonl", "parquet"])
def test_a_column_of_exactly_that_name_wins(cli, suffix):
    name = store(f"a.{suffix}", [{"a.b": "same", "a": {"b": text}} for text in "xy"])
    assert cli(f"join {name} --column a.b -t 1").rows == [["0", "1", "1.0"]]


def test_a_map_column(cli):
    schema = pa.schema({"m": pa.map_(pa.string(), pa.string())})
    name = store("a.parquet", [{"m": {"k": "x"}}, {"m": {"j": "x"}}, {"m": {"j": "y", "k": "x"}}], schema)
    assert cli(f"join {name} --column m.k -t 1").rows == [["0", "2", "1.0"]]


@ways
def test_a_nested_field_may_come_late_among_others_of_any_type(cli, cramped, way):
    rows = [{"meta": {"other": [number] if number % 2 else "text"}} for number in range(3000)]
    name = store("a.jsonl", [*rows, *[{"meta": {"title": "a b"}}] * 2])
    assert cli(f"join {name} --column meta.title -t 1 {way}").rows == [["3000", "3001", "1.0"]]


def test_a_record_of_another_shape_is_a_bad_one(cli):
    line = f"join {store('a.jsonl', [{'a': {'b': 'x'}}, {'a': 'x'}, {'a': {'b': 'x'}}])} --column a.b -t 1"
    assert "line 2: 'a.b' has a str where an object belongs" in cli(line, status=1).err
    assert cli(f"{line} --on-error skip").rows == [["0", "2", "1.0"]]


@pytest.fixture
def sides(cli):
    store("a.csv", [{"sku": "a", "name": "red shoe", "shop": "1"}, {"sku": "b", "name": "hat", "shop": "1"}])
    store(
        "b.jsonl", [{"key": 7, "title": "red shoe", "store": 2}, {"key": 8, "title": "Red shoe", "store": 1}]
    )
    left = "--column name --id-column sku --block-by shop"
    return f"a.csv --right b.jsonl {left} --right-column title --right-id-column key --right-block-by store"


@ways
def test_other_names_on_the_right_side(cli, sides, way):
    finished = cli(f"join {sides} -t 1 --show name {way}")
    assert finished.rows == [["a", "8", "1.0", "red shoe", "Red shoe"]]
    assert "column `name` as words, against column `title` as words" in finished.err
    assert cli(f"join {sides} -t 1 --show name --right-show store {way}").rows[0][3:] == ["red shoe", "1"]
    assert cli(f"dedup {sides} -t 1 {way}").out.splitlines() == ["sku,name,shop", "b,hat,1"]


def test_the_stages_inherit_the_names_of_the_right_side(cli, sides):
    cli(f"sketch {sides} -o s.parquet")
    cli("candidates s.parquet -t 0.9 -o c.parquet")
    cli("join a.csv --right b.jsonl --pairs c.parquet -o p.parquet")
    cli("evaluate p.parquet --input a.csv --right b.jsonl -o e.json")
    findings = json.loads(Path("e.json").read_text())
    assert (findings["recall"], findings["true_pairs"]) == (1, 1)


def test_right_names_need_their_counterparts(cli, sides):
    assert "give --right too" in cli("join a.csv --right-column name -t 1", status=2).err
    assert "equally often" in cli(f"join {sides} --right-block-by key -t 1", status=2).err


@ways
def test_sides_that_default_to_different_columns_are_warned_of(cli, way):
    left, right = store("a.jsonl", [{"text": "a", "url": "b"}]), store("b.jsonl", [{"url": "a"}])
    assert (
        "its column 'url' would be compared, but 'text'" in cli(f"join {left} --right {right} -t 1 {way}").err
    )


def test_large_whole_numbers_among_floats_are_not_rounded(cli):
    rows = [{"text": "a", "b": block} for block in (1.5, 2**53 + 1, 2**53)]
    assert "mixes types" in cli(f"dedup {store('a.jsonl', rows)} -t 1 --block-by b", status=1).err


def test_objects_without_keys_cannot_be_shown_in_parquet(cli):
    name = store("a.jsonl", [{"text": "a", "m": {}}] * 2)
    assert "write .jsonl" in cli(f"join {name} -t 1 --show m -o p.parquet", status=1).err


@pytest.mark.filterwarnings("error")
def test_a_backslash_in_a_printed_list_that_starts_no_escape(cli):
    Path("a.csv").write_text("\n".join(["v", r"['\d\x41']", r"['\\dA']"]))
    assert cli("join a.csv --as tokens -t 1").rows == [["0", "1", "1.0"]]
