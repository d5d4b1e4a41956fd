"""A few queries from Python get the rows that the engine gives, from any thread. Many are read in chunks."""

import itertools
import json
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import lshjoin
from lshjoin.commands.lookup import Lookup
from lshjoin.data.keys import distinct_separated_keys, separated_keys
from lshjoin.storage.location import locate
from lshjoin.stores.index.saved import SavedIndex
from tests import naive
from tests.steering import steer
from tests.vectors import as_rows

SETS = [set(row) for row in naive.random_rows(1, 600, 300)]
FORMS = {
    "sets of numbers": (SETS, {}),
    "lists of numbers": (list(map(sorted, SETS)), {}),
    "lists of strings": ([[f"é{token}" * (token > 0) for token in [*row, *row]] for row in SETS], {}),
    "texts": ([" ".join(f"W{token}" for token in row) for row in SETS], {"tokens": "chars:4"}),
}


@pytest.fixture
def looked_up(monkeypatch):
    """Whether each call of the lookup gave the rows itself."""
    calls, rows = [], Lookup.rows
    monkeypatch.setattr(
        Lookup, "rows", lambda *args: (table := rows(*args), calls.append(table is not None))[0]
    )
    return calls


@pytest.mark.parametrize(
    ("form", "measure", "method"),
    [
        *((form, "jaccard", "allpairs") for form in FORMS),
        *(
            ("lists of strings", measure, "allpairs")
            for measure in ("dice", "braun-blanquet", "containment", "overlap")
        ),
        ("texts", "jaccard", "lsh"),
        ("sets of numbers", "dice", "lsh"),
    ],
)
def test_the_rows_of_the_engine(tmp_path, monkeypatch, looked_up, form, measure, method):
    monkeypatch.setattr("lshjoin.stores.index.writer._SMALL_SEGMENT", 0)
    records, options = FORMS[form]
    index = lshjoin.Index.build(
        records[100:500], tmp_path / "a", 0.5, measure=measure, method=method, recall=0.7, **options
    )
    index.add(records[500:])
    index.remove(range(0, 500, 7))
    for asked in ({"sort": True}, {"threshold": "2/3", "sort": True}, {"top_k": 2}):
        expected = as_rows(index.query(records[:160], **asked))
        singly = [
            (number, *row[1:])
            for number in range(160)
            for row in as_rows(index.query([records[number]], **asked))
        ]
        assert singly == expected and len(expected) > 50
        assert as_rows(index.query(records[:30], **asked)) == [row for row in expected if row[0] < 30]
    assert sum(looked_up) > 0.9 * 3 * 161
    assert index.query(records[101:102]).schema == index.query(records).schema


@pytest.mark.parametrize(
    "items", [[["a\0b", "c"]], [["\ud800", "c"]], [["c", 1]], [None, ["c"]], [{"c": 2.0}], [{-1}]]
)
def test_other_queries_go_to_the_readers(tmp_path, looked_up, items):
    index = lshjoin.Index.build([["c"], ["a", "b"], ["-1"]], tmp_path / "a", 0.3)
    assert as_rows(index.query(items)) == as_rows(index.query(iter(items))) != [] and looked_up == [False]


SHOPS = [{"text": "red shoe", "shop": shop} for shop in "aba"]
INDEXES = {
    "plain": {},
    "blocks": {"block_by": "shop"},
    "hashed blocks": {"block_by": "shop", "method": "lsh"},
    "shown columns": {"show": "shop"},
    "weights": {"measure": "cosine"},
    "strings": {"measure": "levenshtein"},
}
QUERIES = [[], ["red shoe", ""], [["red", "shoe"]], [{1}], [None], SHOPS[:1], (Path("a.jsonl"),)]


@pytest.fixture
def shops(cli):
    Path("a.jsonl").write_text("".join(json.dumps(row) + "\n" for row in SHOPS))


@pytest.mark.parametrize("kind", INDEXES)
def test_few_queries_of_any_form_get_the_rows_or_the_error_of_the_engine(shops, kind):
    index = lshjoin.Index.build("a.jsonl", "a.index", 0.5, column="text", **INDEXES[kind])

    def outcomes():
        for items, options in itertools.product(QUERIES, [{"sort": True}, {"top_k": 1}, {"threshold": 0.1}]):
            try:
                yield as_rows(index.query(items, **options))
            except lshjoin.LshjoinError as error:
                yield str(error)

    quick = list(outcomes())
    steer(["index probe"])
    assert quick == list(outcomes())


def test_few_paths_or_dicts_are_looked_up_in_their_blocks(shops):
    index = lshjoin.Index.build("a.jsonl", "a.index", 0.5, column="text", block_by="shop")
    for queries in (SHOPS, [Path("a.jsonl")]):
        pairs = [row[:2] for row in as_rows(index.query(queries, sort=True))]
        assert pairs == [(0, 0), (0, 2), (1, 1), (2, 0), (2, 2)]


def test_ids_errors_and_evaluation(tmp_path, looked_up):
    table = pa.table({"id": ["x", "y"], "text": ["red shoe", "blue hat"]})
    index = lshjoin.Index.build(table, tmp_path / "a", 0.5, id_column="id")
    assert as_rows(index.query(["RED shoe!"])) == [(0, "x", 1.0)] and looked_up == [True]
    for _ in range(2):
        with pytest.raises(lshjoin.OptionError, match="cannot serve"):
            index.query(["red"], 0.4)
    plain = lshjoin.Index.build(SETS, tmp_path / "b", 0.5)
    assert lshjoin.evaluate(plain.query(SETS[:9]), SETS[:9], right=SETS)["recall"] == 1


@pytest.mark.parametrize("method", ["allpairs", "lsh"])
def test_damage_to_any_array_is_an_error_and_never_a_wrong_row(tmp_path, monkeypatch, method):
    monkeypatch.setattr("lshjoin.stores.index.saved._CHECKED_AT_ONCE", 0)
    lshjoin.Index.build(SETS, path := tmp_path / "a", 0.5, method=method)
    whole, place = path.read_bytes(), SavedIndex.open(locate(path)).file.segments[0]["place"]
    for name, (page, _, shape) in place["arrays"].items():
        if 0 not in shape:
            at = place["start"] + 4096 * page + 5
            (damaged := tmp_path / name).write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
            index = lshjoin.Index(damaged)
            with pytest.raises(lshjoin.InputError, match="damaged"):
                [index.query([tokens]) for tokens in SETS if tokens]


def test_distinct_keys_match_their_twin():
    for text in (b"", b"a", b"a\0\x007\0a\0007\0\0", b"\0".join(b"%d" % (n % 700) for n in range(2000))):
        for legacy in (False, True):
            keys, pieces = distinct_separated_keys(text, legacy)
            every = separated_keys(text, legacy).tolist()
            assert (keys.tolist(), pieces) == (list(dict.fromkeys(every)), len(every))


def test_threads_share_one_index_while_it_changes(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "lshjoin.stores.index.queries.mapping_capacity", lambda memory: 3000 if memory < 2**29 else 1e9
    )
    index = lshjoin.Index.build(SETS, tmp_path / "a", 0.5)
    calls = [([tokens], {}) for tokens in SETS[:200]] + [
        (SETS[:80], {"memory": size}) for size in ("448M", "1G") * 4
    ]
    expected = [as_rows(index.query(data, sort=True, **options)) for data, options in calls]

    def run(number):
        index.add([{1000 + number}])
        rows = [as_rows(index.query(data, sort=True, **options)) for data, options in calls]
        index.compact()
        return rows

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(run, range(4))) == [expected] * 4


@pytest.fixture
def chunked(cli, monkeypatch):
    rows = [{"id": number, "text": text} for number, text in enumerate(FORMS["texts"][0])]
    Path("a.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    cli("index a.jsonl -t 0.5 --show id -o a.index")
    steer(chunk_bytes=2000)
    monkeypatch.setattr("lshjoin.io.parts._MERGED_BYTES", 0)
    steer(query_bytes=(50_000, 50_000))


@pytest.mark.parametrize(
    "options", ["--sort", "--top-k 2", "--one-to-one", "--sort --show id", "--sort -o out.parquet"]
)
def test_chunks_of_queries_give_the_rows_and_the_report_of_a_join(cli, chunked, options):
    results = []
    for command in ("query a.index a.jsonl", "join a.jsonl --right a.jsonl -t 0.5"):
        printed, report = (
            cli(f"{command} {options} --report r.json").out,
            json.loads(Path("r.json").read_text()),
        )
        stored = json.loads(cli("info out.parquet --json").out)["fingerprint"] if "-o " in options else None
        results.append((printed, stored, [report[key] for key in ("records", "right_records", "pairs")]))
    assert results[0] == results[1]


def test_a_part_of_a_file_with_more_tokens_than_the_least_budget_holds(cli):
    letters = np.random.default_rng(0).integers(ord("a"), ord("z"), (2000, 1000), np.uint8)
    table = pa.table({"id": range(5000, 7000), "text": [row.tobytes().decode() for row in letters]})
    pq.write_table(table, "queries.parquet")
    pq.write_table(table.take([7, 1990]), "a.parquet")
    cli("index a.parquet --tokens chars:5 --id-column id -t 0.8 -o a.index")
    rows = cli("query a.index queries.parquet --sort --memory 448M").rows
    assert rows == [["5007", "5007", "1.0"], ["6990", "6990", "1.0"]]


def test_an_id_that_repeats_in_a_later_chunk_is_refused(cli, chunked):
    Path("a.jsonl").write_text(Path("a.jsonl").read_text() + '{"id": 3, "text": "a"}\n')
    refused = cli("query a.index a.jsonl --id-column id", status=1)
    assert "line 601: the id 3 repeats that of a.jsonl, line 4" in refused.err and not refused.out


def test_rows_come_before_the_queries_end(cli, chunked):
    os.mkfifo("in.jsonl"), os.mkfifo("out.tsv")
    text, early = Path("a.jsonl").read_text(), []

    def feed():
        with Path("in.jsonl").open("w") as pipe:
            for _ in range(100):
                pipe.write(text)
                if has_rows.is_set():
                    early.append(True)
                    break

    def drain():
        with Path("out.tsv").open() as pipe:
            for number, _ in enumerate(pipe):
                has_rows.set() if number else None

    has_rows = threading.Event()
    with ThreadPoolExecutor(2) as pool:
        pool.submit(feed), pool.submit(drain)
        cli("query a.index in.jsonl --threads 1 -o out.tsv")
    assert early
