import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
import scipy.sparse

import lshjoin
import write_keywords


def rows(table):
    return [tuple(row.values()) for row in table.to_pylist()]


def test_the_public_surface():
    assert sorted(lshjoin.__all__) == [
        "Index",
        "InputError",
        "LshjoinError",
        "OptionError",
        "ResourceError",
        "__version__",
        "dedup",
        "evaluate",
        "join",
        "join_batches",
        "review",
    ]


@pytest.mark.parametrize(
    "data",
    [
        [{1, 2, 3}, (1, 2, 3, 4), [9]],
        ["a b c", "A, b, c, d", None],
        [{"a": 1, "b": 1, "c": 1, "z": 0}, {"a": 2, "b": 1, "c": 1, "d": 5}, {}],
        np.array([[1, 1, 1, 0], [1, 1, 1, 1], [0, 0, 0, 0]]),
        scipy.sparse.csr_array(np.array([[1, 1, 1, 0], [1, 1, 1, 1], [0, 0, 0, 0]])),
        pa.table({"text": ["a b c", "a b c d", "x"]}),
    ],
    ids=type,
)
def test_data_in_memory_and_no_printing(data, capfd):
    assert rows(lshjoin.join(data, 0.75, measure="jaccard")) == [(0, 1, 0.75)]
    assert capfd.readouterr() == ("", "")


def test_paths_sides_and_metadata(tmp_path):
    for name in "ab":
        (tmp_path / f"{name}.csv").write_text(f"id,title\n{name},red shoe\n")
    table = lshjoin.join(
        [tmp_path / "a.csv", tmp_path / "b.csv"],
        right=str(tmp_path / "a.csv"),
        top_k=1,
        column="title",
        id_column="id",
    )
    assert rows(table) == [("a", "a", 1.0), ("b", "a", 1.0)]
    assert json.loads(table.schema.metadata[b"lshjoin"])["guaranteed_recall"] == 1


def test_batches_stream_a_result_too_big_to_hold():
    with pytest.warns(UserWarning, match="2,449,965,000 pairs"):
        assert len(next(lshjoin.join_batches(iter([[1]] * 70_000), 0.5))) == 1 << 18


def test_dedup_and_evaluate(tmp_path):
    source = Path("datasets/sample.sets")
    clusters = lshjoin.dedup(source, 0.8, output=tmp_path / "kept.sets")
    lines = source.read_text().splitlines()
    assert (tmp_path / "kept.sets").read_text().splitlines() == [
        lines[record] for record, cluster in rows(clusters) if record == cluster
    ]
    pairs = lshjoin.join(source, 0.8)
    assert lshjoin.evaluate(pairs[4:], source)["recall"] == (len(pairs) - 4) / len(pairs)
    assert lshjoin.evaluate(pairs[4:], truth=pairs)["precision"] == 1


@pytest.mark.parametrize(
    ("error", "arguments", "options"),
    [
        (lshjoin.OptionError, ([[1]], 80), {}),
        (lshjoin.OptionError, ([[1]], 0.5), {"treads": 2}),
        (lshjoin.OptionError, ([[1]], 0.5), {"measure": "soundex"}),
        (lshjoin.OptionError, ([[1]], 0.5), {"recall": "high"}),
        (lshjoin.InputError, ("missing.sets", 0.5), {}),
        (lshjoin.InputError, (None, 0.5), {}),
        (lshjoin.InputError, ([{1.5}], 0.5), {}),
        (lshjoin.InputError, (np.array([[np.nan]]), 0.5), {}),
    ],
)
def test_errors(error, arguments, options):
    with pytest.raises(error):
        lshjoin.join(*arguments, **options)


@pytest.mark.parametrize("token", ["", "a\0b", "é", "17", "007", "a long token of many bytes"])
def test_any_string_is_the_same_token_in_a_list_a_mapping_and_a_table(token):
    lists = [[token, "a"], None, [], ["b", token]]
    expected = [{"left": 0, "right": 0, "similarity": 0.5}, {"left": 3, "right": 0, "similarity": 0.5}]
    for right in ([[token]], [{token: 1}], pa.table({"tokens": [[token]]})):
        assert lshjoin.join(lists, 0.3, right=right, measure="jaccard", sort=True).to_pylist() == expected


RELEASED_KEYWORDS = [
    *("measure", "radius", "weights", "seed", "format", "column", "id_column", "show", "block_by", "tokens"),
    *("undirected", "packed_bits", "encoding", "delimiter", "skip_rows", "no_header", "on_error", "threads"),
    "progress",
]
RELEASED_FOR_INDEXES = [*RELEASED_KEYWORDS, "recall", "exact", "memory"]
RELEASED_FOR_SEARCHES = [
    *RELEASED_FOR_INDEXES,
    *["method", "bands", "rows", "repetitions", "test", "pairs", "work_dir", "scheduler"],
]


def test_every_released_keyword_is_still_taken(tmp_path):
    data = [[1, 2], [1, 2]]
    pairs = lshjoin.join(data, 1, **dict.fromkeys(RELEASED_FOR_SEARCHES))
    assert rows(lshjoin.dedup(data, 1, **dict.fromkeys(RELEASED_FOR_SEARCHES))) == [(0, 0), (1, 0)]
    assert lshjoin.evaluate(pairs, data, **dict.fromkeys(RELEASED_KEYWORDS))["recall"] == 1
    index = lshjoin.Index.build(data, tmp_path / "a", 1, **dict.fromkeys(RELEASED_FOR_INDEXES))
    index.add(data, **dict.fromkeys(RELEASED_FOR_INDEXES))
    assert len(index.query(data, **dict.fromkeys(RELEASED_FOR_INDEXES))) == 8


def test_the_typed_keywords_are_those_of_the_options_table():
    assert write_keywords.TARGET.read_text() == write_keywords.source(), "run scripts/write_keywords.py"


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([[1]], {"top_k": 0.5}, "top_k must be a whole number"),
        ([[1]], {"bands": 3}, "bands and rows go together"),
        ([[1]], {"exact": True, "recall": 0.9}, "exact=True means recall=1;"),
        ([[1]], {"measure": "hamming"}, "give radius in place of threshold"),
        ([[1]], {"measure": "containment", "method": "lsh"}, 'method="lsh" cannot serve'),
        (pa.table({"a": ["x"], "b": ["y"]}), {}, "column"),
        (pa.table({"text": ["x"]}), {"id_column": "--top-k"}, "'--top-k'"),
    ],
)
def test_an_error_names_the_keyword_and_not_the_flag(data, options, message):
    with pytest.raises(lshjoin.LshjoinError, match=message) as raised:
        lshjoin.join(data, 0.5, **options)
    assert " -" not in str(raised.value)


def test_a_warning_names_the_keyword_too():
    with pytest.warns(UserWarning, match='so weights="tfidf" has no effect; did you mean measure="cosine"'):
        lshjoin.join([[1]], 0.5, measure="jaccard", weights="tfidf")
