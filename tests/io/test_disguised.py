"""Values that other programs have printed, padded, rounded or wrapped are read rightly, or refused with a remedy."""

import json
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pytest

import lshjoin
from tests.storing import store

PRINTED = [
    "[np.float32({}), np.float32({}), np.float32({})]",
    "[[{} {}\n  {}]]",
    "array([{}, {},\n   {}], dtype=float32)",
    "array([[{}, {}, {}]], shape=(1, 3))",
    "[array([{}, {}, {}])]",
    "tensor([{}, {}, {}], device='cuda:0')",
]


def texts(name, values):
    return store(name, [{"text": value} for value in values])


@pytest.mark.parametrize("form", PRINTED)
def test_a_printed_vector_is_a_vector(cli, form):
    vectors = [(0.5, -0.25, 1.5), (-0.5, 0.25, -1.5), (1.0, -0.5, 3.0)]
    finished = cli(f"join {texts('a.csv', [form.format(*vector) for vector in vectors])} -t 0.5")
    assert [row[:2] for row in finished.rows] == [["0", "2"]] and "as vectors of 3 numbers" in finished.err


@pytest.mark.parametrize(
    ("value", "doubt"),
    [
        ("array([0.5, 0.25, ..., 1.5], shape=(1536,))", "printed with `...`"),
        ("[[0.5 1.5]\n [2.5 3.5]]", "several lists of numbers"),
        ("[np.int64(5), np.int64(7)]", "give --as tokens"),
    ],
)
def test_printed_numbers_that_stay_text_are_warned_of(cli, value, doubt):
    assert doubt in cli(f"join {texts('a.csv', [value])} -t 0.5").err


def test_printed_whole_numbers_as_tokens(cli):
    name = texts("a.csv", ["[np.int64(5), np.int64(7)]", "array([7, 5])"])
    assert cli(f"join {name} --as tokens -t 1").rows == [["0", "1", "1.0"]]


@pytest.mark.parametrize("suffix", ["parquet", "jsonl"])
def test_lists_of_lists_get_a_remedy_that_works(cli, suffix):
    name = texts(f"a.{suffix}", [[[0.5, 1.5]], [[-0.5, -1.5]]])
    assert "holds lists of lists; give --column 'text[][]'" in cli(f"join {name} -t 0.5", status=1).err
    assert "as vectors of 2 numbers" in cli(f"join {name} -t 0.5 --column text[][]").err


@pytest.mark.parametrize("stated", ["", "--as bits", "--as bits:decimal"])
@pytest.mark.parametrize("suffix", ["parquet", "csv", "xlsx"])
def test_hashes_that_became_floats_are_refused(cli, suffix, stated):
    name = texts(f"a.{suffix}", [float(0x8F373714ACFCF4D0), None, float(0x70E1D2C3B4A59687)])
    message = cli(f"join {name} -m hamming --radius 5 {stated}", status=1).err
    assert "stored as floats" in message and "and have lost bits" in message


def test_ids_are_not_silently_compared_in_place_of_float_hashes(cli):
    name = store("a.parquet", [{"id": 1, "phash": 5e18}])
    assert "and not 'phash'" in cli(f"join {name} -m hamming --radius 5").err


def test_padded_token_ids_stay_tokens(cli):
    name = texts("a.parquet", [[-100, -100, 30000, 5, 6], [-100, -100, 29000, 9, 8]])
    finished = cli(f"join {name} -t 0.9")
    assert not finished.rows and "as tokens" in finished.err and "give --as vector" in finished.err
    assert cli(f"join {name} -t 0.9 --as vector").rows
    assert "as vectors" in cli(f"join {texts('b.parquet', [[1, -1, -1], [-1, 1, 1]])} -t 0.9").err


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "jsonl"])
def test_boolean_blocks_agree_across_formats(cli, suffix):
    rows = [{"text": "a", "b": flag} for flag in (True, False)]
    line = f"join {store(f'a.{suffix}', rows)} --right {store('b.parquet', rows)} --block-by b -t 1 --sort"
    assert cli(line).rows == [["0", "0", "1.0"], ["1", "1", "1.0"]]


TABLE = pd.DataFrame({"id": [1, 2], "text": ["a b", "a b"]})


@pytest.mark.parametrize("option", ["", "--column text"])
@pytest.mark.parametrize(
    "content",
    [
        *(TABLE.to_json(orient=orient) for orient in ("columns", "index", "split", "table")),
        TABLE.to_json(indent=2),
        '{"data": [{"text": "a"}]}',
        '{"data": [\n{"text": "a"},\n{"text": "a"}\n]}',
    ],
)
def test_a_table_in_one_json_object_is_refused(cli, content, option):
    Path("a.json").write_text(content)
    message = cli(f"join a.json -t 1 {option}", status=1).err
    assert "is one JSON object" in message and 'orient="records"' in message


def test_one_object_that_is_a_record_is_read_with_a_warning(cli):
    for name in ("a.json", "a.jsonl"):
        Path(name).write_text('{"text": ["a b", "a b"]}')
        assert ("is one JSON object" in cli(f"join {name} -t 1").err) == (name == "a.json")


def test_rows_without_names_are_not_called_a_column(cli):
    Path("a.json").write_text(TABLE.to_json(orient="values"))
    message = cli("join a.json -t 1", status=1).err
    assert 'orient="records"' in message and "'text'" not in message


@pytest.mark.parametrize("suffix", ["jsonl", "parquet"])
@pytest.mark.parametrize(
    ("path", "ending"),
    [
        ("meta.titel", "the fields of 'meta' are 'title'"),
        ("chat.content", "'chat' is a list, and the fields of 'chat[]' are 'author', 'content'"),
        ("chat[].body", "the fields of 'chat[]' are 'author', 'content'"),
        ("meta.title.x", "'meta.title' has no such field"),
        ("other", "its columns are 'meta', 'chat'"),
    ],
)
def test_a_wrong_path_lists_what_there_is(cli, suffix, path, ending):
    name = store(f"a.{suffix}", [{"meta": {"title": "a"}, "chat": [{"author": "user", "content": "b"}]}])
    assert cli(f"join {name} --column {path} -t 1", status=1).err.rstrip().endswith(ending)


def test_hex_without_its_leading_zeros_gets_a_remedy_that_works(cli):
    line = f"join {texts('a.csv', ['3119b87fbe1397de', '05ca4685e1250a71', '5ca4685e1250a71'])} -m hamming --radius 0"
    assert "--as bits:hex" in cli(line, status=1).err
    assert cli(f"{line} --as bits:hex").rows == [["1", "2", "0.0"]]


def test_an_id_of_a_fingerprint_has_no_spaces_around_it(cli):
    Path("a.fps").write_text("#FPS1\nff\tmol 1  \nff\tmol 2 \tmore\n")
    assert cli("join a.fps -t 1").rows == [["mol 1", "mol 2", "1.0"]]


def test_a_warning_agrees_with_its_subject():
    with pytest.warns(match="the items hold lists"):
        lshjoin.join([[1, 2, 3], [3, 1, 2]], 0.5, measure="cosine")


class SparseBitVect:
    def __init__(self, counts):
        self.GetOnBits = lambda: list(counts)

    GetOnBits = None


class UIntSparseIntVect:
    def __init__(self, counts):
        self.GetNonzeroElements = lambda: counts

    GetNonzeroElements = None


@pytest.mark.parametrize(("kind", "score"), [(SparseBitVect, 1), (UIntSparseIntVect, 0.96)])
def test_sparse_fingerprints_in_a_data_frame(kind, score):
    fingerprints = [kind({-7: 3, 2**63: 4}), None, kind({-7: 4, 2**63: 3}), kind({})]
    for data in (pd.Series(fingerprints), pd.DataFrame({"fp": fingerprints})):
        assert lshjoin.join(data, 0.5).to_pylist() == [
            {"left": 0, "right": 2, "similarity": pytest.approx(score)}
        ]


def test_class_labels_survive_the_column_of_a_split(cli):
    features = {
        "text": {"dtype": "string", "_type": "Value"},
        "label": {"names": ["no"], "_type": "ClassLabel"},
    }
    schema = pa.schema({"text": pa.string(), "label": pa.int64()})
    schema = schema.with_metadata({"huggingface": json.dumps({"info": {"features": features}})})
    Path("d/split=train").mkdir(parents=True)
    store("d/split=train/a.arrows", [{"text": "a", "label": 0}], schema)
    cli("dedup d -t 1 -o kept.arrows")
    written = json.loads(pa.ipc.open_stream("kept.arrows").schema.metadata[b"huggingface"])
    assert written["info"]["features"] == features | {"split": features["text"]}
