"""An index forgets records: whole or not at all, and for good."""

import datetime
import json
import shutil
import subprocess
import sys
import tempfile
import uuid
from decimal import Decimal
from pathlib import Path

import hypothesis
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import stateful
from hypothesis import strategies as st

import lshjoin
from lshjoin.storage.location import locate
from lshjoin.stores.index.saved import SavedIndex
from tests import naive
from tests.vectors import as_rows, clustered

SETS = st.lists(st.sets(st.sampled_from("abcdefg"), max_size=4), min_size=1, max_size=6)


class IndexModel(stateful.RuleBasedStateMachine):
    """An index beside a dict of its records, which is searched by brute force."""

    @stateful.initialize(sets=SETS, has_ids=st.booleans(), method=st.sampled_from(["auto", "lsh"]))
    def build(self, sets, has_ids, method):
        self.folder, self.held, self.added, self.has_ids = tempfile.TemporaryDirectory(), {}, 0, has_ids
        self.path, options = Path(self.folder.name, "a.index"), {"id_column": "id"} if has_ids else {}
        self.index = lshjoin.Index.build(
            self._table(sets), self.path, 0.5, method=method, recall=1 - 1e-9, **options
        )

    def _table(self, sets):
        """Note the records as added. An id that has been removed is used again."""
        free = (name for number in range(1000) if (name := f"r{number}") not in self.held)
        ids = [next(free) if self.has_ids else self.added + place for place in range(len(sets))]
        self.held |= zip(ids, sets, strict=True)
        self.added += len(sets)
        return pa.table({"id": ids, "tokens": pa.array(map(sorted, sets), pa.list_(pa.string()))})

    @stateful.rule(sets=SETS)
    def add(self, sets):
        self.index.add(self._table(sets))

    @stateful.precondition(lambda self: self.held)
    @stateful.rule(data=st.data())
    def remove(self, data):
        ids = data.draw(st.lists(st.sampled_from(list(self.held)), min_size=1))
        self.index.remove(ids)
        for name in ids:
            self.held.pop(name, None)
        with pytest.raises(lshjoin.InputError, match="is not in"):
            self.index.remove([*list(self.held)[:1], ids[0]])

    @stateful.rule()
    def compact(self):
        self.index.compact()
        assert sum(segment.numbering.rows for segment in SavedIndex.open(locate(self.path)).segments) == len(
            self.held
        )

    @stateful.rule()
    def reopen(self):
        self.index = lshjoin.Index(self.path)

    @stateful.rule(
        sets=SETS,
        top_k=st.sampled_from([None, 2]),
        options=st.sampled_from([{}, {"seed": 0}, {"exact": True}]),
    )
    def query(self, sets, top_k, options):
        """The options lead to the lookup, to the engine's probes, and to its join."""
        expected = []
        for number, tokens in enumerate(sets):
            rows = [
                (number, name, len(tokens & other) / len(tokens | other or "-"))
                for name, other in self.held.items()
            ]
            expected += sorted((row for row in rows if row[2] >= 0.5), key=lambda row: -row[2])[:top_k]
        assert sorted(as_rows(self.index.query(sets, top_k=top_k, **options))) == sorted(expected)

    @stateful.invariant()
    def has_the_models_length(self):
        assert len(self.index) == len(self.held)

    def teardown(self):
        if hasattr(self, "folder"):
            self.folder.cleanup()


@pytest.mark.parametrize("small_segment", [0, 1 << 21])
def test_any_sequence_of_changes_and_queries_matches_brute_force(monkeypatch, small_segment):
    monkeypatch.setattr("lshjoin.stores.index.writer._SMALL_SEGMENT", small_segment)
    monkeypatch.setattr("lshjoin.stores.index.writer._MERGE_RATIO", 1)
    monkeypatch.setattr("lshjoin.stores.index.file._FREE_WASTE", 0)
    monkeypatch.setattr("lshjoin.stores.index.numbering.PAGE_BYTES", 0)
    settings = hypothesis.settings(
        max_examples=20, stateful_step_count=20, suppress_health_check=list(hypothesis.HealthCheck)
    )
    stateful.run_state_machine_as_test(IndexModel, settings=settings)


@pytest.fixture
def people(cli):
    Path("a.csv").write_text("id,text,note\nann,a b,plain\nSECRET-ID,a b zebra,SECRET-NOTE\nbob,a b,plain\n")
    Path("ids.txt").write_text("SECRET-ID\n")
    cli("index a.csv --id-column id --column text --show note -t 0.5 -o a.index")
    return Path("a.index")


def test_a_compacted_index_holds_nothing_of_a_removed_record(cli, people):
    from lshjoin.data.keys import value_keys

    traces = b"SECRET-ID", b"SECRET-NOTE", value_keys(pa.array(["zebra"])).tobytes()
    assert "removed 1 record" in cli("index --remove ids.txt -o a.index").err
    assert all(trace in people.read_bytes() for trace in traces)
    assert json.loads(cli("info a.index --json").out)["removed_but_stored"] == 1
    before = cli("query a.index a.csv --show note --sort").rows
    cli("index --compact -o a.index")
    assert not any(trace in people.read_bytes() for trace in traces)
    assert cli("query a.index a.csv --show note --sort --report r.json").rows == before
    assert {row[1] for row in before} == {"ann", "bob"} and json.loads(Path("r.json").read_text())[
        "right_records"
    ] == 2


def test_compacting_owns_up_to_the_frozen_weights(cli, people):
    cli("index a.csv --id-column id --column text --weights tfidf -t 0.5 -o a.index")
    before = [row for row in cli("query a.index a.csv --sort").rows if row[1] != "SECRET-ID"]
    assert "still count the hashed tokens" in cli("index --remove ids.txt --compact -o a.index").err
    assert cli("query a.index a.csv --sort").rows == before


def test_a_record_is_replaced_in_one_step(cli, people):
    Path("new.csv").write_text("id,text,note\nSECRET-ID,x y,new\n")
    cli("index new.csv --add --remove ids.txt -o a.index")
    assert cli("query a.index new.csv --show note").rows == [["SECRET-ID", "SECRET-ID", "1.0", "new", "new"]]
    assert len(lshjoin.Index(people)) == 3


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        (
            "index --remove bad.txt -o a.index",
            1,
            "bad.txt, line 3: the id 'eve' is not in a.index, nor are 1 more",
        ),
        ("index --remove none.txt -o a.index", 1, "none.txt"),
        ("index --remove ids.txt -o b.index", 1, "b.index: cannot be read"),
        ("index a.csv --remove ids.txt -o a.index", 2, "a.csv would not be read"),
        ("index a.csv --add --remove ids.txt -o a.index", 1, "the id 'ann' is in the index already"),
        ("index a.csv --add --compact -o a.index", 2, "does not go with --add"),
        ("index --add -o a.index", 2, "Missing argument"),
        ("index --compact -t 0.9 -o a.index", 2, "contradicts a.index"),
        ("index --compact --method lsh -o a.index", 2, "made with --method auto"),
    ],
)
def test_refusals_leave_the_index_as_it_was(cli, people, line, status, message):
    Path("bad.txt").write_bytes(b"\xef\xbb\xbfann\r\n\r\neve\r\n0")
    before = people.read_bytes()
    assert message in cli(line, status).err
    assert people.read_bytes() == before


@pytest.mark.parametrize(
    "ids",
    [
        pa.array([-1, 2**62]),
        pa.array([0.5, 2.0]),
        pa.array([b"text", b"\x00\xff"]),
        pa.array([uuid.UUID(int=number).bytes for number in (1, 2**100)], pa.uuid()),
        pa.array([Decimal("1.50"), Decimal("2.25")]),
        pa.array([datetime.datetime(2024, 1, day) for day in (1, 2)], pa.timestamp("ms")),
        pa.array([datetime.time(1), datetime.time(2)]),
    ],
    ids=lambda ids: str(ids.type),
)
def test_an_id_of_any_type_is_removed_as_the_output_spells_it(cli, ids):
    pq.write_table(pa.table({"id": ids, "text": ["a", "a"]}), "a.parquet")
    cli("index a.parquet --id-column id -t 1 -o a.index")
    Path("ids.txt").write_text(cli("query a.index a.parquet --sort").rows[1][1])
    cli("index --remove ids.txt -o a.index")
    index = lshjoin.Index("a.index")
    assert index.query(["a"])["right"].to_pylist() == ids[:1].to_pylist()
    index.remove(ids[:1])
    assert len(index) == len(index.query(["a"])) == 0


@pytest.mark.parametrize("ids", ["ann", 5, [None], pa.table({"id": ["ann"]})])
def test_python_takes_only_a_list_of_ids(people, ids):
    with pytest.raises(lshjoin.InputError, match="the ids"):
        lshjoin.Index(people).remove(ids)


@pytest.mark.parametrize(
    ("change", "call"), [("remove([0])", "pwrite"), ("remove([0])", "fsync"), ("compact()", "replace")]
)
def test_a_kill_before_the_last_step_changes_nothing(cli, change, call):
    index = lshjoin.Index.build([{1}, {1}, {1}], "a.index", 1)
    index.remove([1])
    program = f"import os, lshjoin; os.{call} = lambda *_: os.kill(os.getpid(), 9); lshjoin.Index('a.index').{change}"
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == -9
    assert index.query([{1}])["right"].to_pylist() == [0, 2]
    index.remove([0])
    assert index.query([{1}])["right"].to_pylist() == [2]


def test_a_removal_writes_little_and_additions_reclaim_the_space(tmp_path, monkeypatch):
    monkeypatch.setattr("lshjoin.stores.index.writer._SMALL_SEGMENT", 0)
    monkeypatch.setattr("lshjoin.stores.index.file._FREE_WASTE", 0)
    rows, path = clustered(1, 8000, 32), tmp_path / "a"
    index = lshjoin.Index.build(rows[:2000], path, measure="euclidean", radius=0)
    size = path.stat().st_size
    index.remove([0])
    assert path.stat().st_size - size < 16_000
    for start in range(0, 6000, 400):  # The index is a window on the rows.
        index.remove(np.arange(start + 1, start + 401))
        index.add(rows[start + 2000 : start + 2400])
    saved = SavedIndex.open(locate(path))
    assert sum(segment.numbering.rows for segment in saved.segments) < 4000 and len(saved.segments) < 5
    expected = lshjoin.join(rows, right=rows[6001:], measure="euclidean", radius=0, sort=True)
    assert as_rows(index.query(rows, sort=True)) == [
        (left, right + 6001, 0) for left, right, _ in as_rows(expected)
    ]


def test_compacting_keeps_within_the_budget_and_copies_a_full_segment(tmp_path, monkeypatch):
    monkeypatch.setattr("lshjoin.commands.index._MAX_SEGMENT_BYTES", 400_000)
    monkeypatch.setattr("lshjoin.io.formats.python_data._RECORDS_PER_BATCH", 50)
    monkeypatch.setattr("lshjoin.stores.index.segment._BATCH_ENTRIES", 300)
    sets = [set(row) for row in naive.random_rows(1, 900, 300)]
    index = lshjoin.Index.build(sets, tmp_path / "a", 0.6)
    index.remove(range(0, 500, 3))
    expected = as_rows(index.query(sets, sort=True))
    index.compact()
    assert (
        len(SavedIndex.open(locate(tmp_path / "a")).segments) > 3
        and as_rows(index.query(sets, sort=True)) == expected
    )


@pytest.mark.parametrize(
    ("name", "source"), [("lists", "records.csv"), ("minhash", "records.csv"), ("bands", "vectors.jsonl")]
)
def test_an_index_of_version_1_forgets_and_then_has_version_2(cli, name, source):
    shutil.copytree(Path(__file__).parents[1] / "golden", ".", dirs_exist_ok=True)
    rows = cli(f"query {name}.index {source} --sort").rows
    Path("ids.txt").write_text("b\n")
    for change in ("--remove ids.txt", "--compact"):
        cli(f"index {change} -o {name}.index")
        assert (
            cli(f"query {name}.index {source} --sort").rows == [row for row in rows if row[1] != "b"] != rows
        )
        facts = json.loads(cli(f"info {name}.index --json").out)
        assert (facts["version"], facts["hash_version"]) == (2, 1)


@pytest.mark.parametrize(
    ("name", "source", "job", "removed"),
    [
        ("removed", "records.csv", "-t 0.5", "bc"),
        ("filters", "vectors.jsonl", "-t 0.9 --column vector", ""),
        ("fourier", "vectors.jsonl", "-m minkowski --power 0.5 --radius 2 --column vector", ""),
        ("fractional", "vectors.jsonl", "-m minkowski --power 1.5 --radius 0.7 --column vector", ""),
    ],
)
def test_the_golden_indexes_of_version_2(cli, name, source, job, removed):
    shutil.copytree(Path(__file__).parents[1] / "golden", ".", dirs_exist_ok=True)
    rows = cli(f"join {source} --right {source} {job} --id-column id --exact --sort").rows
    assert ["a", "b"] in [row[:2] for row in rows]
    assert cli(f"query {name}.index {source} --sort").rows == [row for row in rows if row[1] not in removed]


def test_an_id_that_the_output_quotes_is_removed_as_it_is_printed(cli):
    ids = ['12" pizza', "two\nlines", "a\ttab", "plain"]
    lshjoin.Index.build(pa.table({"id": ids, "text": ["a"] * 4}), "a.index", 1, id_column="id")
    Path("a.txt").write_text("a\n")
    rows = cli("query a.index a.txt --as text").out.partition("\n")[2]
    Path("ids.txt").write_text(rows.replace("0\t", "").replace("\t1.0", "") + "absent\n")
    assert "line 6: the id 'absent'" in cli("index --remove ids.txt -o a.index", status=1).err
    Path("ids.txt").write_text(Path("ids.txt").read_text().removesuffix("absent\n"))
    assert "holds 0 records" in cli("index --remove ids.txt -o a.index").err
