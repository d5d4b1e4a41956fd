"""An index gives the rows of the two-sided join."""

import contextlib
import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import lshjoin
from lshjoin.commands import index as building
from lshjoin.engine import by_index as querying
from lshjoin.storage.location import locate
from lshjoin.stores.index import access
from lshjoin.stores.index.pages import Pages
from lshjoin.stores.index.saved import SavedIndex
from tests import naive
from tests.steering import steer
from tests.vectors import as_rows, bound_for, clustered, fingerprints

SETS = [set(row) for row in naive.random_rows(1, 900, 300)]
BAGS = naive.random_rows(2, 900, 300, weighted=True)
BITS = np.packbits(fingerprints(3, 900, 72), axis=1)
CASES = {
    "jaccard": (SETS, "jaccard", 0.5, 0.8),
    "dice": (SETS, "dice", 0.6, 0.8),
    "braun-blanquet": (SETS, "braun-blanquet", 0.5, 0.7),
    "containment": (SETS, "containment", 0.7, 1),
    "cosine": (BAGS, "cosine", 0.6, 0.9),
    "weighted-jaccard": (BAGS, "weighted-jaccard", 0.5, 0.8),
    "hamming of sets": (SETS, "hamming", 3, 1),
    "sparse euclidean": (BAGS, "euclidean", 4, 2),
    "sparse manhattan": (BAGS, "manhattan", 6, 0),
    "dense cosine": (clustered(4, 900, 21), "cosine", 0.98, 0.99),
    "dense euclidean": (clustered(4, 900, 21, dtype="f8"), "euclidean", 0.7, 0.6),
    "dense manhattan": (clustered(4, 900, 4), "manhattan", 0.5, 0.3),
    "hamming of bits": (BITS, "hamming", 4, 2),
    "tanimoto": (BITS, "jaccard", 0.85, 0.95),
}


@pytest.fixture(params=["own", "bands", "join"])
def way(request, monkeypatch):
    """Each way of searching a segment, whatever it would cost."""
    if request.param == "bands":
        monkeypatch.setattr(access, "_QUICK_ENOUGH", 0)
        monkeypatch.setattr(access, "_BANDS_ADVANTAGE", 0)
    steer(["index scan" if request.param == "join" else "index probe"])
    monkeypatch.setattr(querying, "_QUERY_WORK_PER_TASK", 2000)
    monkeypatch.setattr(querying, "_FETCHED_PER_STEP", 500)
    monkeypatch.setattr(querying, "_MAX_JOINED", 1)
    monkeypatch.setattr("lshjoin.stores.index.key_table._ENTRIES_PER_STEP", 700)
    return request.param


@pytest.mark.parametrize("case", CASES)
def test_the_rows_of_the_join(case, way, tmp_path, monkeypatch):
    data, measure, lowest, stricter = CASES[case]
    options, corpus, queries = {"packed_bits": data is BITS}, data[200:], data[:250]
    monkeypatch.setattr("lshjoin.stores.index.writer._SMALL_SEGMENT", 0)
    index = lshjoin.Index.build(
        corpus[:550], tmp_path / "a", **bound_for(measure, lowest), recall=0.99999, **options
    )
    for start in (550, 620, 690):
        index.add(corpus[start : start + 70])
    kinds = [segment.access.kind for segment in SavedIndex.open(locate(tmp_path / "a")).segments]
    assert len(kinds) > 1 and len(index) == 700
    assert ("bands" in kinds) == (way == "bands" and measure != "containment")
    for value, top_k in ((None, None), (stricter, None), (None, 2)):
        bound = bound_for(measure, lowest if value is None else value)
        expected = lshjoin.join(
            queries, right=corpus, **bound, exact=True, sort=not top_k, top_k=top_k, **options
        )
        assert len(expected) > 20
        assert as_rows(
            index.query(queries, **bound_for(measure, value), sort=not top_k, top_k=top_k)
        ) == as_rows(expected)


def test_bands_keep_their_guarantee_and_exact_queries_miss_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(access, "_QUICK_ENOUGH", 0)
    monkeypatch.setattr(access, "_BANDS_ADVANTAGE", 0)
    steer(["index probe"])
    rows = [set(row) for row in naive.planted_rows(5000, 12, 4)]
    index = lshjoin.Index.build(rows[::2], tmp_path / "a", 0.6, recall=0.7)
    found = index.query(rows[1::2])
    guaranteed = json.loads(found.schema.metadata[b"lshjoin"])["guaranteed_recall"]
    assert (
        0.7 <= guaranteed < 0.9 and guaranteed - naive.tolerance(guaranteed, 5000) < len(found) / 5000 < 0.97
    )
    assert len(index.query(rows[1::2], exact=True)) == len(index.query(rows[1::2], recall=0.95)) == 5000


def test_a_hundred_additions_keep_the_rows_and_few_segments(tmp_path, monkeypatch):
    monkeypatch.setattr("lshjoin.stores.index.writer._SMALL_SEGMENT", 0)
    monkeypatch.setattr("lshjoin.stores.index.file._FREE_WASTE", 0)
    table = pa.table({"id": [f"r{number}" for number in range(900)], "tokens": [sorted(row) for row in SETS]})
    index, most = lshjoin.Index.build(table[:100], tmp_path / "a", 0.5, id_column="id"), 0
    for start in range(100, 900, 8):
        index.add(table[start : start + 8])
        most = max(most, len(SavedIndex.open(locate(tmp_path / "a")).segments))
    assert 2 < most <= 5 and (tmp_path / "a").stat().st_size < 1_000_000
    assert as_rows(index.query(table, sort=True)) == as_rows(
        lshjoin.join(table, 0.5, right=table, id_column="id", sort=True)
    )


def test_a_budget_divides_the_index_and_ids_are_checked_across_it(cli, monkeypatch):
    monkeypatch.setattr(building, "_MAX_SEGMENT_BYTES", 200_000)
    steer(chunk_bytes=2000)
    lines = [
        json.dumps({"id": number, "text": " ".join(map(str, row))}) + "\n" for number, row in enumerate(SETS)
    ]
    Path("a.jsonl").write_text("".join(lines))
    cli("index a.jsonl --id-column id -t 0.6 -o a.index --report report.json")
    assert json.loads(Path("report.json").read_text())["segments"] > 4
    monkeypatch.setattr(querying, "OVERHEAD", (448 << 20) - 200_000)
    assert (
        cli("query a.index a.jsonl --sort --memory 448M").out
        == cli("join a.jsonl --right a.jsonl --id-column id -t 0.6 --sort").out
    )
    Path("a.jsonl").write_text("".join([*lines, lines[3]]))
    assert (
        "line 901: the id 3 is in the index"
        in cli("index a.jsonl --id-column id -t 0.6 -o a.index", status=1).err
    )


def test_tfidf_is_frozen_and_unknown_tokens_count(tmp_path):
    corpus, later, queries = BAGS[:300], BAGS[300:400], [row | {9999: 1.0} for row in BAGS[250:350]]
    index = lshjoin.Index.build(iter(corpus), tmp_path / "a", 0.5, weights="tfidf")
    index.add(later)
    frequency = {
        token: sum(token in row for row in corpus) for row in (*corpus, *later, *queries) for token in row
    }

    def weigh(rows):
        return [{t: w * (np.log(301 / (1 + frequency[t])) + 1) for t, w in row.items()} for row in rows]

    naive.check_pairs(
        as_rows(index.query(queries)),
        naive.all_scores("cosine", weigh(queries), weigh(corpus + later)),
        "0.5",
    )


@pytest.mark.parametrize("content", ["text", "vector"])
def test_ids_shown_columns_and_blocks(cli, content, way):
    table = pa.table(
        {
            "id": pa.array(range(2**62, 2**62 + 300), pa.uint64()),
            "text": [" ".join(map(str, row)) or None for row in SETS[:300]],
            "vector": list(clustered(1, 300, 5)),
            "shelf": [number % 2 for number in range(300)],
            "day": pa.array([None, *range(299)], pa.date32()),
        }
    )
    for name, part in (("a", table[:200]), ("b", table[200:]), ("new", table[::3])):
        pq.write_table(part, f"{name}.parquet")
    options = f"--column {content} --id-column id --block-by shelf -t 0.7 --recall 0.99999"
    cli(f"index a.parquet {options} --show day --show text -o a.index")
    cli("index b.parquet --add -o a.index")
    cli("query a.index new.parquet --show text --show day --sort -o found.parquet")
    cli(
        f"join new.parquet --right a.parquet --right b.parquet {options} --show text --show day "
        "--sort -o expected.parquet"
    )
    assert pq.read_table("found.parquet") == pq.read_table("expected.parquet")
    cli("evaluate found.parquet --input new.parquet --right a.parquet --right b.parquet --min-recall 1")


def test_queries_need_not_share_the_corpus_format(cli):
    Path("a.csv").write_text("sku;name\n007;Red shoe\n8;blue hat\n")
    Path("today.txt").write_text("RED SHOES\n")
    Path("today.jsonl").write_text('{"key": 5, "title": "blue hat!"}\n')
    cli("index a.csv --column name --id-column sku --tokens chars:3 --delimiter ; -t 0.5 -o a.index")
    assert cli("query a.index today.txt").rows == [["0", "007", str(6 / 7)]]
    assert cli("query a.index today.jsonl --column title --id-column key").rows == [["5", "8", "1.0"]]
    assert as_rows(lshjoin.Index("a.index").query(["red shoe"])) == [(0, "007", 1.0)]


@pytest.mark.parametrize("name", ["a.npy", "a.svm"])
def test_an_empty_start_does_not_turn_vectors_into_sets(cli, name):
    """These two vectors have a Jaccard similarity of 1, and a cosine of 0.2."""
    np.save("a.npy", np.array([[1.0, 0.1], [0.1, 1.0]]))
    np.save("empty-a.npy", np.empty((0, 2)))
    Path("a.svm").write_text("0 1:1 2:0.1\n0 1:0.1 2:1\n")
    Path("empty-a.svm").write_text("")
    cli(f"index empty-{name} -t 0.9 -o a.index")
    assert "make it again with -m cosine" in cli(f"index {name} --add -o a.index", status=1).err
    for measure, pairs in (("cosine", 2), ("jaccard", 4)):
        cli(f"index empty-{name} -m {measure} -t 0.9 -o a.index")
        cli(f"index {name} --add -o a.index")
        assert len(cli(f"query a.index {name}").rows) == pairs


def test_empty_inputs(cli):
    Path("none.sets").touch()
    Path("blank.sets").write_text("\n")
    Path("a.sets").write_text("a b\n")
    cli("index none.sets -t 0.5 -o a.index")
    assert cli("query a.index a.sets").out == "left\tright\tsimilarity\n"
    for name in ("blank", "none", "a"):
        cli(f"index {name}.sets --add -o a.index")
    assert cli("query a.index none.sets").rows == cli("query a.index blank.sets").rows == []
    assert cli("query a.index blank.sets a.sets").rows == [["1", "1", "1.0"]]


def test_rows_of_either_float_type_go_together(tmp_path):
    rows = clustered(1, 60, 3)
    index = lshjoin.Index.build(rows[:30], tmp_path / "a", measure="euclidean", radius=0.3)

    def expected(right):
        return as_rows(lshjoin.join(rows, right=right, measure="euclidean", radius=0.3, sort=True))

    assert as_rows(index.query(rows.astype("f8"), sort=True)) == expected(rows[:30])
    index.add(rows[30:].astype("f8"))
    assert as_rows(index.query(rows, sort=True)) == expected(rows)
    for data in (rows[:, :2], [{1, 2}]):
        with pytest.raises(lshjoin.InputError, match="rows of 3 values"):
            index.query(data)


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("query a.index a.csv -t 0.4", 2, "made for a threshold of 0.5"),
        ("query a.index a.csv --radius 1", 2, "--radius"),
        ("query a.index a.csv -m dice", 2, "contradicts a.index"),
        ("query a.index a.csv --tokens chars:2", 2, "contradicts a.index"),
        ("query a.index a.csv --show text", 2, "does not keep the column 'text'"),
        ("query a.index a.csv -o a.index.tsv --block-by id", 1, "without --block-by"),
        ("query a.csv a.csv", 1, "a.csv: is not an index"),
        ("query b.index a.csv", 1, "b.index: cannot be read"),
        ("index a.csv --add -o b.index", 1, "b.index: cannot be read"),
        ("index a.csv --add -o a.index", 1, "a.csv, line 2: the id 'x' is in the index already"),
        ("index a.csv --add -o a.index -t 0.7", 2, "contradicts a.index"),
        ("index a.csv --add -o a.index --exact", 2, "made with --recall 0.99"),
        ("index a.sets --add -o a.index", 1, "other ids"),
        ("index a.csv -o b.index", 2, "-t"),
        ("index a.csv -t 0.5 -o a.csv", 2, "also an input"),
        ("join a.index -t 0.5", 1, "is an index"),
    ],
)
def test_refusals_leave_the_index_as_it_was(cli, line, status, message):
    Path("a.csv").write_text("id,text\nx,a b\n")
    Path("a.sets").write_text("a b\n")
    cli("index a.csv --id-column id -t 0.5 -o a.index")
    before = Path("a.index").read_bytes()
    assert message in cli(line, status).err
    assert Path("a.index").read_bytes() == before and not Path("b.index").exists()


@pytest.mark.parametrize("case", ["jaccard", "dense cosine"])
def test_a_file_that_cannot_stay_mapped_gives_the_same_rows(case, way, tmp_path, monkeypatch):
    data, measure, lowest, _ = CASES[case]
    index = lshjoin.Index.build(data, tmp_path / "a", **bound_for(measure, lowest))
    expected = as_rows(index.query(data[:300], sort=True))
    monkeypatch.setattr("lshjoin.stores.index.pages._MAPPED_PER_TOUCH", 256)
    monkeypatch.setattr(Pages, "staying_mapped", lambda *_: contextlib.nullcontext())
    index._current()[0].segments[0].pages.capacity = 3000
    assert as_rows(index.query(data[:300], sort=True)) == expected != []
