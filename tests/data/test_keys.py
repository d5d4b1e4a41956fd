"""Equal values are one token or one block, and different values are two."""

import datetime
from decimal import Decimal
from pathlib import Path

import pyarrow as pa
import pytest

import lshjoin
from tests.vectors import as_rows

INSTANT = datetime.datetime(2024, 5, 1, 12, 0, 0, 250_000, datetime.UTC)


@pytest.mark.parametrize("how", ["", "--work-dir work"])
def test_every_block_column_holds(cli, how):
    Path("a.csv").write_text("state,city,text\nOR,Salem,a\nMA,Salem,a\nOR,Bend,a\nOR,Salem,a\nSalem,OR,a\n")
    assert cli(f"join a.csv -t 1 --block-by state --block-by city {how}").rows == [["0", "3", "1.0"]]


def test_stages_and_indexes_keep_every_block_column(cli):
    Path("a.csv").write_text("state,city,text\nOR,Salem,a\nMA,Salem,a\nOR,Salem,a\n")
    cli("candidates a.csv -t 1 --block-by state --block-by city -o candidates.parquet")
    assert cli("join a.csv --pairs candidates.parquet").rows == [["0", "2", "1.0"]]
    cli("index a.csv -t 1 --block-by state --block-by city -o a.index")
    assert [row[:2] for row in cli("query a.index a.csv --sort").rows] == [
        list(pair) for pair in ["00", "02", "11", "20", "22"]
    ]
    assert "was made with --block-by state, city" in cli("query a.index a.csv --block-by city", status=1).err


def test_an_empty_block_value_is_not_zero(cli):
    Path("a.csv").write_text("shelf,text\n0,a\n,a\n,a\n")
    assert cli("join a.csv -t 1 --block-by shelf").rows == [["1", "2", "1.0"]]


@pytest.mark.parametrize(
    "data",
    [
        [[""], ["0"], [""]],
        [[""], [0], [""]],
        [{"": 1}, {0: 1}, {"": 1}],
        pa.table({"x": [[""], ["0"], [""]]}),
    ],
)
def test_an_empty_token_is_not_zero(data):
    assert as_rows(lshjoin.join(data, 0.1)) == [(0, 2, 1.0)]


def test_a_missing_id_is_not_the_id_zero(cli):
    Path("a.csv").write_text("id,text\n0,a\n1,a\n,b\n")
    Path("pairs.csv").write_text("left,right\n0,1\n")
    assert cli("join a.csv -t 1 --id-column id --on-error skip --pairs pairs.csv").rows == [["0", "1", "1.0"]]


@pytest.mark.parametrize(
    ("value", "other", "one_type", "another_type"),
    [
        (INSTANT, INSTANT.replace(microsecond=25_000), pa.timestamp("ms"), pa.timestamp("us")),
        (INSTANT, INSTANT.replace(second=10), pa.timestamp("ns", "UTC"), pa.timestamp("ms", "+02:00")),
        (datetime.time(1, 2, 30), datetime.time(1, 2, 3), pa.time32("s"), pa.time64("us")),
        (
            datetime.timedelta(seconds=1),
            datetime.timedelta(seconds=1000),
            pa.duration("s"),
            pa.duration("ms"),
        ),
        (Decimal(10), Decimal(1), pa.decimal128(5, 0), pa.decimal128(20, 9)),
        (Decimal(0), Decimal(1), pa.decimal128(5, 1), pa.decimal128(20, 9)),
        (10**15, 10**15 + 1, pa.int64(), pa.float64()),
    ],
)
def test_one_value_in_two_types_is_one_block(value, other, one_type, another_type):
    left = pa.table({"text": ["a", "a"], "block": pa.array([value, None], one_type)})
    right = pa.table({"text": ["a"] * 3, "block": pa.array([other, value, None], another_type)})
    assert as_rows(lshjoin.join(left, 1, right=right, block_by="block", sort=True)) == [(0, 1, 1), (1, 2, 1)]


def test_invisible_characters_are_no_tokens():
    emoji = ["\u2764\ufe0f", "\u2600\ufe0f", "\u26a0\ufe0f", "#\ufe0f\u20e3", "*\ufe0f\u20e3"]
    assert lshjoin.dedup(emoji, 1)["cluster"].to_pylist() == [0, 1, 2, 3, 4]
    assert as_rows(lshjoin.join(["co\u00adoperate\u2060", "cooperate"], 1)) == [(0, 1, 1.0)]
