import gc
import os
import shlex
import shutil
from pathlib import Path
from typing import NamedTuple

import hypothesis
import pytest

from tests import steering

# Kernels do not check indices unless asked to. It must be set before numba is imported.
os.environ.setdefault("NUMBA_BOUNDSCHECK", "1")

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


def pytest_collection_finish():
    """A job under a budget collects its garbage, and would each time go through the objects of all the tests."""
    gc.freeze()


class Finished(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def rows(self):
        """The TSV on standard output, without its header."""
        return [line.split("\t") for line in self.out.splitlines()[1:]]


@pytest.fixture
def cli(capfd, tmp_path, monkeypatch):
    """Run a command line in this process, in an empty folder, and check its exit status."""
    from lshjoin.cli.main import run_command

    monkeypatch.chdir(tmp_path)
    # Between tasks, collecting garbage would take most of a tiny job's time.
    monkeypatch.setattr("lshjoin.execution.durable.release_memory", lambda budget: None)

    def run(line, status=0):
        capfd.readouterr()
        finished = Finished(run_command(shlex.split(line)), *capfd.readouterr())
        assert finished.status == status, finished.err
        if status in (1, 2):
            assert [
                line.startswith("lshjoin: error: ")
                for line in finished.err.splitlines()
                if not line.startswith(("warning", "compiling"))
            ] == [True]
        return finished

    return run


@pytest.fixture
def samples(tmp_path):
    """The project's samples, in the folder where `cli` runs."""
    for path in (Path(__file__).parents[1] / "datasets").glob("sample.*"):
        shutil.copy(path, tmp_path)


@pytest.fixture(autouse=True)
def unsteered():
    """Undo what a test has steered."""
    with steering.changes:
        yield


@pytest.fixture
def cramped():
    """Tasks have so little room that small inputs are divided as huge ones are."""
    steering.cramp(room=1_500_000, piece_bytes=30_000)


@pytest.fixture(scope="module")
def dask():
    """A client of a real scheduler and two worker processes, on loopback."""
    from distributed import Client, LocalCluster

    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client
