"""Outputs appear together or not at all, and descriptors are written to and never replaced."""

import fcntl
import json
import os
import stat
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import lshjoin
from lshjoin.cli import shared

PAIRS = "left\tright\tsimilarity\n0\t1\t0.75\n"
needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="It uses /dev/full or /proc.")


@pytest.fixture(autouse=True)
def records(cli):
    Path("a.sets").write_text("a b c\na b c d\nx\n")


@pytest.fixture
def log():
    """The descriptor of a file as `>> log` opens it, after one line."""
    Path("log").write_text("before\n")
    with Path("log").open("ab") as file:
        yield file.fileno()


def contents():
    return {path: path.read_bytes() for path in Path().iterdir() if path.is_file()}


@needs_linux
@pytest.mark.parametrize(
    "name", ["/dev/fd/{}", "/proc/self/fd/{}", "/proc/thread-self/fd/{}", "link", "fds/{}"]
)
def test_a_descriptor_is_appended_to(cli, log, name):
    Path("link").symlink_to("next")
    Path("next").symlink_to(f"/dev/fd/{log}")
    Path("fds").symlink_to("/dev/fd")
    cli(f"join a.sets -t 0.7 -o {name.format(log)}")
    os.write(log, b"after\n")
    assert Path("log").read_text() == f"before\n{PAIRS}after\n"


def test_a_report_and_records_may_share_a_descriptor(cli, log):
    cli(f"dedup a.sets -t 0.7 -o /dev/fd/{log} --report /dev/fd/{log}")
    earlier, brace, report = Path("log").read_text().partition("{")
    assert (earlier, json.loads(brace + report)["kept"]) == ("before\na b c\nx\n", 2)


def test_python_writes_to_a_descriptor(log):
    lshjoin.dedup("a.sets", 0.7, output=f"/dev/fd/{log}")
    assert Path("log").read_text() == "before\na b c\nx\n"


def test_formats_that_seek_survive_appending(cli, log):
    scipy.sparse.save_npz("a.npz", scipy.sparse.csr_matrix(np.eye(2)[[0, 0, 1]]))
    os.truncate("log", 0)
    cli(f"dedup a.npz -t 0.7 -o /dev/fd/{log}")
    assert scipy.sparse.load_npz("log").toarray().tolist() == [[1, 0], [0, 1]]
    os.truncate("log", 0)
    cli(f"index a.sets -t 0.7 -o /dev/fd/{log}")
    assert len(cli("query log a.sets").rows) == 5


def test_a_descriptor_must_be_writable_and_no_other_file_of_the_run(cli, log):
    assert "also an input" in cli(f"dedup log -t 0.7 -o /dev/fd/{log}", status=2).err
    assert "another output" in cli(f"join a.sets -t 0.7 -o /dev/fd/{log} --report log", status=2).err
    assert "not open for writing" in cli("join a.sets -t 0.7 -o /dev/fd/987", status=1).err
    with Path("log").open("rb") as file:
        assert "not open for writing" in cli(f"join a.sets -t 0.7 -o /dev/fd/{file.fileno()}", status=1).err
    assert Path("log").read_text() == "before\n"


@needs_linux
@pytest.mark.parametrize(
    "line",
    [
        "join a.sets -t 0.7 -o old.parquet --report /dev/full",
        "join a.sets -t 0.7 -o new.tsv --report /dev/full",
        "dedup a.sets -t 0.7 -o old --clusters /dev/full",
        "dedup a.sets -t 0.7 -o /dev/full --clusters old.parquet",
        "dedup a.sets -t 0.7 -o old --clusters old.parquet --report /dev/full",
        "sketch a.sets -o old.parquet --report /dev/full",
        "candidates a.sets -t 0.7 -o old.parquet --report /dev/full",
        "prune pairs.parquet --sketch sketch.parquet -o old.parquet --report /dev/full",
        "query a.index a.sets -o old.parquet --report /dev/full",
        "index a.sets -t 0.8 -o a.index --report /dev/full",
        "index a.sets --add -o a.index --report /dev/full",
        "evaluate pairs.parquet --input a.sets -o old --html /dev/full",
    ],
)
def test_one_output_on_a_full_disk_leaves_the_others(cli, line):
    cli("sketch a.sets -o sketch.parquet")
    cli("candidates sketch.parquet -t 0.7 -o pairs.parquet")
    cli("index a.sets -t 0.7 -o a.index")
    for name in ("old", "old.parquet"):
        Path(name).write_text("before")
    before = contents()
    assert "/dev/full: cannot write" in cli(line, status=1).err
    assert contents() == before


@needs_linux
@pytest.mark.parametrize("command", ["join", "dedup"])
def test_a_run_whose_report_fails_can_be_resumed(cli, command):
    line = f"{command} a.sets -t 0.7 --work-dir work -o /dev/null --report"
    cli(f"{line} /dev/full", status=1)
    cli(f"{line} report.json")
    report = json.loads(Path("report.json").read_text())
    assert report["resumed_tasks"] == report["tasks"] > 0


@pytest.mark.parametrize("options", ["-t 0.8", "--add"])
def test_an_index_stays_locked_until_it_is_published(cli, monkeypatch, options):
    cli("index a.sets -t 0.7 -o a.index")
    seen = []

    def look(path, content):
        with Path("a.index").open("rb") as file, pytest.raises(BlockingIOError):
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        seen.append(len(lshjoin.Index("a.index")))

    monkeypatch.setattr(shared, "write_json", look)
    Path("b.sets").write_text("y\n")
    cli(f"index b.sets {options} -o a.index --report report.json")
    assert (seen, len(lshjoin.Index("a.index"))) == ([3], 4 if options == "--add" else 1)


def test_files_are_synced_before_any_rename_and_their_folders_after(cli, monkeypatch):
    cli("dedup a.sets -t 0.7")  # Nothing is then left to compile.
    Path("other").mkdir()
    synced, sync = [], os.fsync

    def record(descriptor):
        status = os.fstat(descriptor)
        what = status.st_ino if stat.S_ISDIR(status.st_mode) else "file"
        synced.append((what, Path("kept").exists(), Path("other/c.csv").exists()))
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", record)
    cli("dedup a.sets -t 0.7 -o kept --clusters other/c.csv")
    assert synced[:2] == [("file", False, False)] * 2
    assert set(synced[2:]) == {(Path(folder).stat().st_ino, True, True) for folder in (".", "other")}
