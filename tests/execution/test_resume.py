"""The work dir and the budget, on the real command."""

import fcntl
import json
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import generate
from lshjoin.commands import join
from tests.rounds import thorough_only

COMMAND = [sys.executable, "-m", "lshjoin"]
LINE = "join a.sets -t 0.6 --sort --work-dir work -o out.tsv --report report.json"


def report():
    return json.loads(Path("report.json").read_text())


@pytest.fixture
def unfinished(cli, data, monkeypatch):
    """A run whose tasks are done, and whose output could not be written."""

    def fail(*arguments):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(join.JoinResult, "write", fail)
        with pytest.raises(OSError, match="No space"):
            cli(LINE)


@pytest.mark.parametrize("tasks_done", [1, 5, 20])
def test_a_killed_run_resumes_with_the_same_rows(cli, data, tasks_done):
    Path("work").mkdir()
    Path("work/mine").write_text("keep")
    generate.write_parts(generate.zipf_parts(generate.Shape(30_000, 30, vocabulary=2000)), Path("a.sets"))
    with subprocess.Popen([*COMMAND, *LINE.split()], stderr=subprocess.DEVNULL) as process:
        while (
            sum(not path.name.startswith("draft") for path in Path("work").glob("*/*/") if path.is_dir())
            < tasks_done
        ):
            assert process.poll() is None
            time.sleep(0.001)
        process.send_signal(signal.SIGKILL)
    assert "resuming" in cli(LINE).err
    assert report()["resumed_tasks"] >= tasks_done
    assert Path("out.tsv").read_text() == cli("join a.sets -t 0.6 --sort").out
    assert [path.name for path in Path("work").iterdir()] == ["mine"]


def test_a_changed_option_is_refused_and_a_changed_input_starts_afresh(cli, unfinished):
    assert "an unfinished run with another --seed" in cli(f"{LINE} --seed 1", status=2).err
    Path("a.sets").write_text("a b\na b\n")
    assert "starting afresh" in cli(LINE).err
    assert (Path("out.tsv").read_text(), report()["resumed_tasks"]) == (
        "left\tright\tsimilarity\n0\t1\t1.0\n",
        0,
    )


def test_a_task_whose_files_were_cut_short_is_done_again(cli, unfinished):
    max(Path("work").glob("*/joining-*/pairs"), key=lambda path: path.stat().st_size).write_bytes(b"")
    cli(f"{LINE} --threads 1")
    assert report()["resumed_tasks"] == report()["tasks"] - 1
    assert Path("out.tsv").read_text() == cli("join a.sets -t 0.6 --sort").out


def test_two_runs_cannot_share_a_work_dir(cli, unfinished):
    with Path("work/lshjoin-run/lock").open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        assert "another run is using it" in cli(LINE, status=1).err


def test_a_full_disk_is_a_clear_error_and_the_run_resumes(cli, data):
    expected = cli("join a.sets -t 0.6 --sort").out
    full = subprocess.run(
        [*COMMAND, *LINE.split(), "-q"],
        capture_output=True,
        text=True,
        check=False,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000)),
    )
    assert (full.returncode, full.stderr.count("\n")) == (
        1,
        1,
    ) and "cannot keep the run's files" in full.stderr
    cli(LINE)
    assert Path("out.tsv").read_text() == expected


def test_a_budget_that_is_too_small_is_refused(cli, data):
    assert "the smallest that would do is 448M" in cli("join a.sets -t 0.6 --memory 100M", status=2).err


@pytest.mark.parametrize(
    "command", ["join --sort", pytest.param("join --exact", marks=thorough_only), "dedup"]
)
def test_the_smallest_budget_holds_on_a_pipe_that_does_not_fit(cli, command):
    generate.write_parts(
        generate.zipf_parts(generate.Shape(150_000, 45, vocabulary=10**7, skew=0.5)), Path("a.sets")
    )
    line = f"{command} - -t 0.8 --memory 448M --report report.json"
    with Path("a.sets").open() as source:
        finished = subprocess.run(
            [*COMMAND, *line.split()], stdin=source, capture_output=True, text=True, check=True
        )
    assert "divided into tasks" in finished.stderr and report()["peak_memory_bytes"] <= 448 << 20
    expected = set(cli(f"{command.split()[0]} a.sets -t 0.8 --exact").out.splitlines())
    assert len(expected ^ set(finished.stdout.splitlines())) <= (0 if "exact" in command else 40)
