import os
import shlex
import shutil
from pathlib import Path
from typing import NamedTuple

import hypothesis
import pytest

# Kernels do not check indices unless asked to. It must be set before numba is imported.
os.environ.setdefault("NUMBA_BOUNDSCHECK", "1")

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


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


@pytest.fixture
def cramped(monkeypatch):
    """Tasks have so little room that small inputs are divided as huge ones are."""
    from lshjoin.records import lines
    from lshjoin.tasks import reading, runner

    start = runner.Runner.__init__

    def start_cramped(self, *arguments):
        start(self, *arguments)
        self.room = 1_500_000

    monkeypatch.setattr(runner.Runner, "__init__", start_cramped)
    monkeypatch.setattr("lshjoin.tasks.spilled.Spilled.fits_whole", lambda self, bytes_per_record=0: False)
    monkeypatch.setattr(reading, "PIECE_BYTES", 30_000)
    monkeypatch.setattr(lines, "CHUNK_BYTES", 2000)
