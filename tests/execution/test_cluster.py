"""A real scheduler and worker processes, on loopback."""

import contextlib
import os
import signal
import socket
import threading
import time
from pathlib import Path

import pytest

import generate
from lshjoin.execution import cluster as cluster_module
from lshjoin.storage.local import LocalPath


def on(client):
    return f"--scheduler {client.scheduler.address} --work-dir work"


@pytest.mark.parametrize(
    "line",
    [
        "join a.sets -t 0.5 --method lsh --recall 0.8",
        "join a.svm -t 0.7 --exact",
        "dedup a.jsonl -t 0.6 --id-column id",
        "join a.sets --top-k 1",
    ],
)
def test_a_cluster_gives_the_rows_of_a_local_run(cli, data, dask, line):
    assert cli(f"{line} {on(dask)}").out == cli(line).out


def test_divided_work_and_bad_input(cli, data, dask, cramped):
    line = "join a.svm -t 0.7 --weights tfidf --method lsh --sort"
    assert cli(f"{line} {on(dask)}").out == cli(f"{line} --work-dir work").out
    Path("a.svm").write_text("0 1:x\n")
    assert "a.svm, line 1" in cli(f"{line} {on(dask)}", status=1).err


def test_a_killed_worker_costs_only_its_tasks(cli, dask):
    generate.write_parts(generate.zipf_parts(generate.Shape(40_000, 40, vocabulary=1500)), Path("a.sets"))
    victim, line = min(dask.run(os.getpid).values()), "join a.sets -t 0.6 -m cosine --exact"

    def kill():
        deadline = time.monotonic() + 200
        while not any(Path("work").glob("*/joining-*")) and time.monotonic() < deadline:
            time.sleep(0.002)
        os.kill(victim, signal.SIGKILL)

    (killer := threading.Thread(target=kill)).start()
    found = cli(f"{line} {on(dask)}").out
    killer.join()
    assert found == cli(line).out
    dask.wait_for_workers(2)
    assert victim not in dask.run(os.getpid).values()


def test_workers_that_do_not_fit_are_refused(cli, data, dask, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(cluster_module, "VERSION", "99")
        assert "not 99; install the same release" in cli(f"join a.sets -t 0.5 {on(dask)}", status=1).err
    with monkeypatch.context() as patch:  # the client's mark never reaches the workers' view of the folder
        patch.setattr(LocalPath, "create", lambda self: contextlib.nullcontext())
        assert "put it on storage that all share" in cli(f"join a.sets -t 0.5 {on(dask)}", status=1).err
    assert (
        "needs a --work-dir" in cli(f"join a.sets -t 0.5 --scheduler {dask.scheduler.address}", status=2).err
    )


def test_no_scheduler(cli, data, monkeypatch):
    monkeypatch.setattr(cluster_module, "_CONNECT_SECONDS", 1)
    with socket.socket() as ours:  # bound, so that it is nobody else's, but not listening
        ours.bind(("127.0.0.1", 0))
        line = f"join a.sets -t 0.5 --work-dir work --scheduler 127.0.0.1:{ours.getsockname()[1]}"
        assert "no Dask scheduler answers" in cli(line, status=1).err
