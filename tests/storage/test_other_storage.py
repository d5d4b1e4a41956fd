"""Every command works on another kind of storage, for which only one subclass of `Location` is written."""

import contextlib
import fnmatch
import io
import tempfile
from pathlib import Path

import pytest

from lshjoin.commands import join
from lshjoin.errors import ResourceError
from lshjoin.storage.location import SCHEMES, Entry, Location, Stamp
from lshjoin.storage.publishing import Change, publication_of

OBJECTS = {}


class Bucket(Location):
    """Objects in a dict. As in an object store, a folder is only the common start of some names."""

    def _below(self):
        start = self.path.rstrip("/") + "/"
        return [path.removeprefix(start) for path in list(OBJECTS) if path.startswith(start)]

    def stamp(self):
        return Stamp(0, len(OBJECTS[self.path]), hash(OBJECTS[self.path])) if self.path in OBJECTS else None

    def is_folder(self):
        return bool(self._below())

    def entries(self):
        return list({Entry(path.split("/")[0], "/" in path, "/" not in path) for path in self._below()})

    def matches(self):
        return fnmatch.filter(OBJECTS, self.path)

    def open(self):
        if self.path not in OBJECTS:
            raise FileNotFoundError(2, "No such object")
        return io.BytesIO(OBJECTS[self.path])

    def check_writable(self, names=()):
        """Any name can be written."""

    check_folder = check_writable

    @contextlib.contextmanager
    def create(self):
        with publication_of(self) as publication:
            yield (draft := io.BytesIO())
            publication.changes.append(
                Change(self, lambda: OBJECTS.update({self.path: draft.getvalue()}), list)
            )

    def create_folder(self, names, key):
        OBJECTS[f"{self.path}/.made"] = b""
        return contextlib.nullcontext(self)

    def locked(self):
        return contextlib.nullcontext()

    @contextlib.contextmanager
    def drafting(self):
        with tempfile.TemporaryDirectory() as draft:
            yield Path(draft)
            for path in filter(Path.is_file, Path(draft).rglob("*")):
                OBJECTS[f"{self.path}/{path.relative_to(draft)}"] = path.read_bytes()

    def remove(self):
        for path in [self.path, *(f"{self.path}/{name}" for name in self._below())]:
            OBJECTS.pop(path, None)


@pytest.fixture(autouse=True)
def bucket(cli, samples, monkeypatch):
    """The same three shards of a corpus, in the bucket and in the local folder `in`."""
    monkeypatch.setitem(SCHEMES, "bucket", f"{__name__}:Bucket")
    OBJECTS.clear()
    lines = Path("sample.jsonl").read_bytes().splitlines(keepends=True)
    for number in range(3):
        (path := Path(f"in/part={number}/a.jsonl")).parent.mkdir(parents=True)
        path.write_bytes(b"".join(lines[number::3]))
        OBJECTS[f"bucket://b/{path}"] = path.read_bytes()


@pytest.mark.parametrize("running", ["", "--work-dir @work"])
@pytest.mark.parametrize(
    "lines",
    [
        ["join @in -t 0.6 --weights tfidf --id-column id --show part --sort -o @out/pairs.csv"],
        ["join @in/*/a.jsonl --top-k 1 --sort -o @out/pairs.tsv"],
        ["dedup @in -t 0.6 -o @out/kept/ --dropped @out/dropped.csv --review @out/page.html"],
        [
            "sketch @in -o @s.parquet",
            "candidates @s.parquet -t 0.8 -o @c.parquet",
            "dedup @in --pairs @c.parquet -o @out/a.jsonl",
        ],
    ],
    ids=lambda lines: lines[0][:20],
)
def test_the_outputs_are_those_of_local_files(cli, cramped, lines, running):
    Path("out").mkdir()
    for line in lines:
        for place in ("", "bucket://b/"):
            cli(f"{line} {running}".replace("@", place))
    local = {str(path): path.read_bytes() for path in Path("out").rglob("*") if path.is_file()}
    assert local and all(content.count(b"\n") > 5 for content in local.values())
    assert {name: OBJECTS[f"bucket://b/{name}"] for name in local} == local
    assert not Bucket("bucket://b/work").exists()
    assert not list(Path().glob("bucket*"))


def test_a_run_resumes_from_a_work_directory_there(cli, monkeypatch):
    def fail(*arguments):
        raise ResourceError("stopped")

    line = "join bucket://b/in -t 0.6 --sort --work-dir bucket://b/work"
    with monkeypatch.context() as patch:
        patch.setattr(join.JoinResult, "write", fail)
        cli(line, status=1)
    resumed = cli(line)
    assert "resuming" in resumed.err and resumed.out == cli("join in -t 0.6 --sort").out


def test_an_index_is_refused_by_name(cli):
    assert "an index must be a local file" in cli("index in -t 0.6 -o bucket://b/a.index", status=2).err
