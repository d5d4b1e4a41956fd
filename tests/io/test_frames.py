"""Data frames, series and matrices, as their libraries hand them over."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse

import lshjoin

TEXTS = ["a b", "c", "b a"]


def pairs(data, **options):
    return [(row["left"], row["right"]) for row in lshjoin.join(data, 0.9, **options).to_pylist()]


def test_unused_columns_may_hold_anything():
    frame = pd.DataFrame({"text": TEXTS, "mixed": [1, "a", {2}], "x": 1, "y": 2j}, index=["p", "q", "r"])
    frame.columns, frame.index.name = ["text", "mixed", "twice", "twice"], "key"
    assert pairs(frame, id_column="key") == [("p", "r")]
    assert pairs(pl.DataFrame({"body": TEXTS, "other": pl.Series([object()] * 3, dtype=pl.Object)})) == [
        (0, 2)
    ]
    with pytest.raises(lshjoin.InputError, match="'mixed' cannot be read"):
        pairs(frame, column="mixed")
    with pytest.raises(lshjoin.InputError, match="2 columns named 'twice'"):
        pairs(frame, show="twice")


def test_the_content_is_guessed_only_where_no_other_column_could_be_it():
    assert pairs(pd.DataFrame({"body": TEXTS, "mixed": [1, 2j, {}]})) == [(0, 2)]
    assert pairs(pd.DataFrame({"body": pd.Categorical(TEXTS), "n": 1})) == [(0, 2)]
    with pytest.raises(lshjoin.InputError, match="choose what to compare"):
        pairs(pd.DataFrame({"body": TEXTS, "title": ["a", 1984, "c"]}))


def test_a_frame_of_pairs_may_have_other_columns():
    given = pd.DataFrame({"left": [0, 0], "right": [1, 2], "note": [1, "a"]})
    assert pairs(TEXTS, pairs=given) == [(0, 2)]


@pytest.mark.parametrize("missing", [np.nan, pd.NA, pd.NaT])
@pytest.mark.parametrize("record", ["a b", ["a", "b"], [0.5, 1.0]])
def test_a_missing_item_is_an_empty_record(missing, record):
    series = pd.Series([record, missing, missing, record], dtype=object)
    assert pairs(series) == [(0, 3)]
    assert pairs(series.to_frame("text")) == [(0, 3)]


def test_nan_is_not_a_word():
    assert pairs(pl.DataFrame({"text": [1.0, np.nan, np.nan, 1.0]})) == [(0, 3)]


@pytest.mark.parametrize("kind", [pl.Categorical, pl.Enum(["c", "b a", "a b"])])
def test_polars_categories(kind):
    frame = pl.DataFrame(
        {"text": TEXTS, "tags": [["c"], ["a b"], ["c"]]}, {"text": kind, "tags": pl.List(kind)}
    )
    assert pairs(frame, id_column="text", show="tags") == [("a b", "b a")]
    assert pairs(frame, column="tags", block_by="text") == []
    assert pairs(frame, column="tags") == pairs(frame["text"]) == [(0, 2)]


def test_a_stored_false_is_not_in_the_set():
    matrix = scipy.sparse.csr_matrix(np.ones((2, 2), bool))
    matrix.data[3] = False
    assert lshjoin.join(matrix, 0.1)["similarity"].to_pylist() == [0.5]


def test_unsigned_matrix_market(tmp_path):
    banner = "%%MatrixMarket matrix coordinate unsigned-integer general\n"
    (tmp_path / "a.mtx").write_text(f"{banner}3 2 3\n1 1 3\n2 2 1\n3 1 {2**64 - 1}\n")
    assert pairs(tmp_path / "a.mtx") == [(0, 2)]


CODES = ["1234A", 12345, None, 12346.0, float("nan"), 2.5, "2.6"]


@pytest.mark.parametrize(
    "data", [pd.DataFrame({"text": CODES}), pd.Series(CODES), CODES, [{"text": code} for code in CODES]]
)
def test_numbers_among_texts_are_compared_by_their_characters(data):
    found = lshjoin.join(data, measure="osa", radius=1).to_pylist()
    assert sorted((row["left"], row["right"]) for row in found) == [(0, 1), (0, 3), (1, 3), (5, 6)]


def test_numbers_among_texts_are_read_in_a_field_of_strings_and_else_refused():
    frame = pd.DataFrame({"name": ["Bo Ek", "Bo Ek", "Al Li"], "zip": ["12345", 12345, "1234A"]})
    assert pairs(frame, fields=[{"column": "name"}, {"column": "zip", "measure": "osa"}]) == [(0, 1)]
    with pytest.raises(
        lshjoin.InputError, match=r"'zip' cannot be read \(it has values of type int and str\)"
    ):
        pairs(frame, column="zip")
