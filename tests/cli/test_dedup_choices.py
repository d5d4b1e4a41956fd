"""`dedup --keep`, `--dropped` and `-o DIR/`."""

import gzip
import json
from datetime import date, datetime
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import lshjoin
from lshjoin.commands import kept_folder
from lshjoin.errors import ResourceError

WAYS = ["", "--work-dir work"]


def kept_row(cli, line):
    cli(f"dedup {line} -t 0.5 --clusters c.tsv")
    return {int(row.split("\t")[1]) for row in Path("c.tsv").read_text().splitlines()[1:]}


@pytest.mark.parametrize(
    "values",
    [
        [10, None, 9, 11, 11],
        [0.5, float("nan"), -float("inf"), 0.75, 0.75],
        [2**62 + 1, None, 2**62, 2**62 + 2, 2**62 + 2],
        ["10", "", "9", " 1.1e1", "11"],
        [str(2**70 + 1), "NaN", str(2**70), str(2**70 + 2), "NA"],
        ["2024-01-02", None, "2024-01-02T00:30+01:00", "2024-01-02 00:00:01", ""],
        [date(2024, 1, 2), None, date(1999, 1, 1), date(2025, 1, 1), None],
        [datetime(2024, 1, 1, 0, 0, 0, micro) if micro else None for micro in (2, 0, 1, 3, 3)],
    ],
)
def test_the_greatest_or_least_value_is_kept_and_a_missing_one_never(cli, values):
    pq.write_table(pa.table({"text": ["a b c"] * 5, "rank": values}), "a.parquet")
    assert [kept_row(cli, f"a.parquet --keep {rule}:rank") for rule in ("min", "max")] == [{2}, {3}]


@pytest.mark.parametrize("running", WAYS)
def test_the_longest_is_kept_and_the_output_keeps_its_order(cli, running):
    Path("a.txt").write_text("a b c\nx y\nя я b c\na b c ...\nx y\n")
    assert cli(f"dedup a.txt --as text -t 0.5 --keep longest {running}").out == "x y\na b c ...\n"
    Path("a.sets").write_text("a b c\na b c d\n")
    assert cli(f"dedup a.sets -t 0.5 --keep longest {running}").out == "a b c d\n"


def test_given_pairs_follow_the_order_too(cli):
    Path("a.csv").write_text("text,rank\na b c,1\na b c d,3\na b c,2\n")
    cli("join a.csv -t 0.5 -o pairs.parquet")
    assert kept_row(cli, "a.csv --keep max:rank --pairs pairs.parquet") == {1}


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("a.csv --keep newest", 2, "first, longest, max:COLUMN or min:COLUMN"),
        ("a.csv --keep max:day", 1, "a.csv, line 3: 'day' is '01/02/2024'"),
        ("a.csv --keep max:nothing", 1, "nothing"),
        ("a.csv --keep longest --right a.csv", 2, "leave out --keep"),
        ("a.sets --keep max:day", 2, "--keep max:day does not apply"),
        ("a.npy --keep longest", 2, "rows of one length"),
        ("a.csv --dropped a.csv", 2, "also an input"),
        ("a.csv -o ./", 2, "overlaps a.csv"),
        ("a.csv -o a.sets/", 1, "is a file"),
        ("a.csv a.csv -o out/", 2, "given twice"),
        ("a.csv -o out/ --clusters out/c.csv", 1, "out/c.csv"),
        ("a.csv --format files -o out/", 2, "one list"),
    ],
)
def test_refusals(cli, line, status, message):
    Path("a.csv").write_text("text,day\na b,2024-01-01\na b,01/02/2024\n")
    Path("a.sets").write_text("a b\n")
    np.save("a.npy", np.eye(3) + 0.5)
    assert message in cli(f"dedup {line} -t 0.5", status).err
    assert sorted(path.name for path in Path().iterdir()) == ["a.csv", "a.npy", "a.sets"]


def test_dropped_says_why(cli):
    Path("a.csv").write_text("id,text\nx,a b c d\ny,b c d e\nz,c d e f\nw,A B C D\n")
    assert cli("dedup a.csv --id-column id -t 0.6 --linkage components --dropped d.csv").out == ""
    assert Path("d.csv").read_text() == f"id,kept,similarity\ny,x,0.6\nz,x,{2 / 6}\nw,x,1.0\n"
    clusters = lshjoin.dedup(Path("a.csv"), 0.6, keep="first", dropped="d.parquet", output="out/")
    assert clusters["cluster"].to_pylist() == [0, 0, 2, 0]
    assert pq.read_table("d.parquet").to_pydict() == {"id": [1, 3], "kept": [0, 0], "similarity": [0.6, 1.0]}
    assert Path("out/a.csv").read_text() == "id,text\nx,a b c d\nz,c d e f\n"


@pytest.fixture
def corpus(cli):
    Path("in/lang=en").mkdir(parents=True)
    Path("in/lang=fr").mkdir()
    Path("in/lang=en/part-2.jsonl").write_text('{"text": "a b"}\n{"text": "c d"}\n')
    Path("in/lang=en/part-10.jsonl.gz").write_bytes(gzip.compress(b'{"text": "c d"}\n{"text": "e f"}\n'))
    Path("in/lang=fr/part-1.jsonl").write_text('{"text": "a b"}\n')


def contents(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {
        str(path.relative_to(folder)): (gzip.decompress if path.suffix == ".gz" else bytes)(path.read_bytes())
        for path in files
    }


KEPT = {
    "lang=en/part-2.jsonl": b'{"text": "a b"}\n{"text": "c d"}\n',
    "lang=en/part-10.jsonl.gz": b'{"text": "e f"}\n',
    "lang=fr/part-1.jsonl": b"",
}


@pytest.mark.parametrize("running", WAYS)
@pytest.mark.parametrize("inputs", ["in", "'in/*/*'", "in/lang=en in/lang=fr/part-1.jsonl"])
def test_a_folder_gets_a_file_for_each_input(cli, corpus, inputs, running):
    for _ in range(2):  # The second run replaces the folder.
        cli(f"dedup {inputs} -t 0.8 -o out/ {running}")
        assert contents("out") == KEPT
    assert {path.name for path in Path().iterdir()} <= {"in", "out", "work"}


def test_files_of_several_formats_keep_their_own(cli):
    Path("a.csv").write_text("text\na b\n")
    pq.write_table(pa.table({"text": ["a b", "c d"]}), "b.parquet", compression="zstd")
    cli("dedup a.csv b.parquet -t 0.8 -o out/")
    assert pq.read_table("out/b.parquet")["text"].to_pylist() == ["c d"]
    assert pq.read_metadata("out/b.parquet").row_group(0).column(0).compression == "ZSTD"
    assert Path("out/a.csv").read_text() == "text\na b\n"


def test_a_folder_with_anything_else_in_it_is_left_alone(cli, corpus):
    Path("out").mkdir()
    Path("out/notes.txt").write_text("mine")
    assert "holds notes.txt" in cli("dedup in -t 0.8 -o out", status=1).err
    assert contents("out") == {"notes.txt": b"mine"}


@pytest.mark.parametrize("running", WAYS)
def test_a_failed_run_leaves_the_earlier_folder_and_can_be_resumed(cli, corpus, monkeypatch, running):
    cli("dedup in -t 0.8 --block-by lang -o out/")
    earlier, write, written = contents("out"), kept_folder.write_kept, []

    def fail_on_the_third(kept, *rest):
        written.append(str(kept.sources[0]))
        if len(written) == 3:
            raise ResourceError("the disk is full")
        write(kept, *rest)

    monkeypatch.setattr(kept_folder, "_BYTES_PER_TASK", 1)
    monkeypatch.setattr(kept_folder, "write_kept", fail_on_the_third)
    line = f"dedup in -t 0.8 -o out/ --threads 1 --report report.json {running}"
    cli(line, status=1)
    assert contents("out") == earlier != KEPT
    for path in Path().glob(".out.*/*/part-2.jsonl"):
        path.write_text("damaged")
    cli(line)
    assert contents("out") == KEPT and not list(Path().glob(".out*"))
    assert len(written) == (5 if running else 6)
    assert bool(json.loads(Path("report.json").read_text()).get("resumed_tasks")) == bool(running)


def test_workers_write_the_folder(cli, corpus, dask, monkeypatch):
    monkeypatch.setattr(kept_folder, "write_kept", None)  # The workers have their own.
    cli(f"dedup in -t 0.8 -o out/ --work-dir work --scheduler {dask.scheduler.address}")
    assert contents("out") == KEPT


def test_numbers_are_not_ranked_against_times(cli):
    Path("a.csv").write_text("text,date\na b,2023-05-01\na b,20240101\n")
    assert (
        "line 3: 'date' holds both" in cli("dedup a.csv --column text -t 0.8 --keep max:date", status=1).err
    )
    pq.write_table(pa.table({"text": ["a b"], "date": [20240101]}), "number.parquet")
    Path("time.csv").write_text("text,date\na b,2023-05-01\n")
    line = "dedup time.csv number.parquet --column text -t 0.8 --keep max:date --clusters c.tsv"
    assert "both numbers and times" in cli(line, status=1).err


def test_a_saved_data_set_gets_a_fingerprint_of_its_own(cli):
    Path("in").mkdir()
    table = pa.table({"text": ["a b c", "a b c d", "a b c"]})
    with pa.ipc.new_stream("in/data-00000-of-00001.arrow", table.schema) as writer:
        writer.write_table(table)
    state = {"_data_files": [{"filename": "data-00000-of-00001.arrow"}], "_fingerprint": "old"}
    Path("in/state.json").write_text(json.dumps(state))
    Path("in/dataset_info.json").write_text("{}")
    fingerprints = {"old"}
    for threshold in (0.7, 0.9):
        cli(f"dedup in -t {threshold} -o out/")
        written = json.loads(Path("out/state.json").read_text())
        assert written["_data_files"] == state["_data_files"]
        fingerprints.add(written["_fingerprint"])
    assert len(fingerprints) == 3
