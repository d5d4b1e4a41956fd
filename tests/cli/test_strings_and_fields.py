"""Strings and fields as a user meets them: their options, their outputs and their refusals."""

import json
import shutil
from datetime import UTC, date, datetime
from decimal import Decimal
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import lshjoin

FIELDS = "--field name,measure=levenshtein,weight=3 --field zip,measure=equal"


@pytest.fixture(autouse=True)
def people(cli):
    Path("a.csv").write_text("id,name,zip\na,Anna,10\nb,anne,10\nc,ANNA, \nd,ANNA, \ne,,10\n")
    Path("a.txt").write_bytes(b"Smith, J.\r\nsmyth, j.\r\n\r\nJones, K.")
    Path("a.svm").write_text("0 1:1\n")
    np.save("a.npy", np.eye(2))


def test_lines_are_strings_without_their_line_ends(cli):
    finished = cli("join a.txt -m levenshtein -t 0.8")
    assert finished.rows == [["0", "1", str(8 / 9)]] and "lines as whole strings" in finished.err
    assert cli("dedup a.txt -m osa --radius 1").out == "Smith, J.\r\n\r\nJones, K."
    assert cli("join a.txt -m indel --top-k 1").out.startswith("left\tright\tsimilarity\n0\t1\t0.88")
    assert "pairs to expect, by radius" in cli("join a.txt -m osa --radius 2 --explain").out


def test_each_field_has_its_score_and_a_missing_one_scores_nothing(cli):
    assert cli(f"join a.csv {FIELDS} -t 0.75 --id-column id --show zip --sort").out.splitlines() == [
        "left\tright\tsimilarity\tsimilarity_name\tsimilarity_zip\tleft_zip\tright_zip",
        "a\tb\t0.8125\t0.75\t1.0\t10\t10",
        "a\tc\t0.75\t1.0\t0.0\t10\t ",
        "a\td\t0.75\t1.0\t0.0\t10\t ",
        "c\td\t0.75\t1.0\t0.0\t \t ",
    ]
    assert [row.split(",")[0] for row in cli(f"dedup a.csv {FIELDS} -t 0.8").out.split("\n")[1:-1]] == list(
        "acde"
    )
    assert "index of fields" in cli(f"join a.csv {FIELDS} -t 0.8 --explain").out


def test_a_config_file_and_python_give_the_same_fields(cli):
    Path("a.toml").write_text(
        'threshold = 0.75\n[[field]]\ncolumn = "name"\nmeasure = "levenshtein"\nweight = 1.5\n'
        '[[field]]\ncolumn = "zip"\nmeasure = "equal"\nweight = 0.5\n'
    )
    cli("join a.csv --config a.toml -o pairs.parquet")
    fields = [{"column": "name", "measure": "levenshtein", "weight": 3}, "zip,measure=equal"]
    assert (
        lshjoin.join("a.csv", 0.75, fields=fields).to_pylist()
        == pq.read_table("pairs.parquet").to_pylist()
        != []
    )
    cli("evaluate pairs.parquet --input a.csv --min-recall 1")
    assert "cannot hold the records of --field" in cli("index a.csv --config a.toml -o a.index", status=2).err


def test_a_field_may_hold_vectors_tokens_or_hashes_and_a_column_may_serve_twice():
    table = pa.table(
        {"v": [[1.0, 0.0], [0.6, 0.8]], "tags": [["a", "b"], ["a"]], "a,b": ["ff00ff00", "ff00ff0f"]}
    )
    fields = ["v,measure=cosine", "tags", "a,b,as=bits:hex", "a,b,measure=indel"]
    [row] = lshjoin.join(table, 0.5, fields=fields).to_pylist()
    assert list(row.values())[3:] == pytest.approx([0.6, 0.5, 0.8, 0.875])
    assert list(row)[-2:] == ["similarity_a,b", "similarity_a,b_again"]
    with pytest.raises(lshjoin.InputError, match="give `measure=cosine`"):
        lshjoin.join(table, 0.5, fields=["v"])


def test_a_record_with_one_bad_field_is_skipped_whole(cli):
    Path("b.csv").write_text(f"name,zip\n{'a' * 20_000},1\nb,1\nc,1\n")
    assert "line 2: is over the limit" in cli(f"join b.csv {FIELDS} -t 0.2", status=1).err
    assert [row[:2] for row in cli(f"join b.csv {FIELDS} -t 0.2 --on-error skip").rows] == [["1", "2"]]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("join a.txt -m osa", "or the most edits with --radius"),
        ("join a.txt -m osa -t 0.5 --radius 1", "give one of the two"),
        ("join a.txt -m jaro-winkler --radius 1", "--radius bounds a distance"),
        ("join a.txt -m osa -t 0.5 --tokens chars:3", "leave out --tokens"),
        ("join a.txt -m osa -t 0.5 --weights tfidf", "leave out --weights"),
        ("join a.txt -m osa -t 0.5 --method lsh", "cannot serve"),
        ("join a.svm -m osa -t 0.5", "a measure of strings does not apply"),
        ("join a.npy -m osa -t 0.5", "a measure of strings does not apply"),
        ("sketch a.txt -m osa -o s.parquet", "osa needs no sketch"),
        ("join a.svm --field a -t 0.5", "--field does not apply"),
        ("join a.csv --field name --column zip -t 0.5", "--column does not go with --field"),
        ("join a.csv --field name -m dice -t 0.5", "--measure does not go with --field"),
        ("join a.csv --field name,mesure=osa -t 0.5", "has no key 'mesure'"),
        ("join a.csv --field name,measure=hamming -t 0.5", "must be one of"),
        ("join a.csv --field name,osa -t 0.5", "write `name,measure=osa`"),
        ("join a.csv --field name,weight=0 -t 0.5", "must be a number"),
        ("join a.csv --field name,weight=1,weight=2 -t 0.5", "has a key twice"),
        ("join a.csv --field name,measure=osa,tokens=words -t 0.5", "compares whole strings"),
        ("join a.csv --field name,right=other -t 0.5", "needs a second side"),
        ("join a.csv --field name,measure=containment -t 0.5", "needs a second side"),
        ("sketch a.csv --field name -o s.parquet", "cannot hold the records of --field"),
    ],
)
def test_a_wrong_command_line_is_refused(cli, line, message):
    assert message in cli(line, status=2).err


def test_prune_says_that_strings_need_no_sketch_and_an_index_keeps_to_its_kind_of_bound(cli):
    cli("candidates a.txt -m osa --radius 1 -o candidates.parquet")
    assert "osa needs no sketch" in cli("prune candidates.parquet --sketch a.txt", status=2).err
    cli("index a.txt -m osa --radius 1 -o a.index")
    assert "give --radius" in cli("query a.index a.txt -t 0.9", status=2).err


def test_the_golden_files_of_strings_and_fields_open(cli):
    shutil.copytree(Path(__file__).parents[1] / "golden", ".", dirs_exist_ok=True)
    Path("more.csv").write_text("id,text\nz,the quick brown fox jumps over a lazy dog\n")
    cli("index more.csv --add -o strings.index")
    joined = cli(
        "join records.csv --right records.csv --right more.csv --id-column id -m osa --radius 9 --sort"
    )
    assert cli("query strings.index records.csv --sort").rows == joined.rows and ["a", "z"] in [
        row[:2] for row in joined.rows
    ]
    cli("evaluate fields-pairs.parquet --input records.csv -o report.json")
    report = json.loads(Path("report.json").read_text())
    assert (report["measure"], report["recall"], report["precision"]) == ("fields", 1, 1) and report[
        "true_pairs"
    ]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        (
            "14155551234",
            [pa.array([14155551234.0, None]), pa.array([Decimal("14155551234.00")]), pa.array([14155551234])],
        ),
        ("10.5", [pa.array([10.5], pa.float32()), pa.array([Decimal("10.500")])]),
        ("0.00000001", [pa.array([Decimal("1.0e-8")])]),
        ("1980-01-02", [pa.array([datetime(1980, 1, 2)], pa.timestamp("ns")), pa.array([date(1980, 1, 2)])]),
        (
            "1980-01-02 08:30:00",
            [
                pa.array([datetime(1980, 1, 2, 8, 30, tzinfo=UTC)], pa.timestamp(unit, "+02:00"))
                for unit in ("s", "us")
            ],
        ),
    ],
)
def test_a_number_or_a_time_has_one_spelling(text, values):
    for options in (
        {"fields": ["text,measure=equal"]},
        {"fields": ["text,tokens=chars:2"]},
        {"measure": "osa"},
    ):
        for column in values:
            found = lshjoin.join(pa.table({"text": column}), 1, right=pa.table({"text": [text]}), **options)
            assert len(found) == 1, (column.type, options)


def test_python_takes_no_records_and_a_list_of_numbers():
    assert len(lshjoin.join([], 0.5, fields=["name"])) == 0
    assert lshjoin.join([1234, 1235], measure="osa", radius=1)["distance"].to_pylist() == [1]


def test_the_best_threshold_is_printed_so_that_its_pair_passes(cli):
    Path("known.csv").write_text("a,b\n0,1\n")
    cli("join a.txt -m osa -t 0.1 -o pairs.parquet")
    assert "1.0000 at 0.8888888" in cli("evaluate pairs.parquet --truth known.csv").out


def test_info_reads_fields(cli):
    assert "as fields (levenshtein, equal)" in cli(f"info a.csv {FIELDS}").out
