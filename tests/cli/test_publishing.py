"""The last steps of a run: they delete nothing of others, a signal waits for them, and their errors are true."""

import errno
import os
import signal
import stat
from pathlib import Path

import pytest

import lshjoin
from lshjoin.cli import shared
from lshjoin.storage import folder_drafts

RECORDS, KEPT = "a b c\na b c\nx y z\n", "a b c\nx y z\n"
TO_FOLDER = "dedup in -t 0.9 -o out/ --report report.json"


@pytest.fixture(autouse=True)
def files(cli):
    write({"in/a.sets": RECORDS, "in/deep/b.sets": "p q\n", "out/a.sets": "old", "out/deep/b.sets": "old"})


def write(texts):
    for name, text in texts.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)


def contents(folder):
    return {str(path): path.read_text() for path in Path(folder).rglob("*") if path.is_file()}


def hidden():
    return list(Path().glob(".*"))


def before(monkeypatch, owner, name, action):
    """Have `action` run just before each call of a function."""
    function = getattr(owner, name)

    def call(*arguments, **keywords):
        action(*arguments)
        return function(*arguments, **keywords)

    monkeypatch.setattr(owner, name, call)


def fail(*_):
    raise OSError(errno.EIO, os.strerror(errno.EIO))


@pytest.fixture(params=["exchange", "two renames"])
def any_file_system(request, monkeypatch):
    if request.param == "two renames":
        monkeypatch.setattr(folder_drafts, "_EXCHANGE", 1 << 30)  # No system knows this flag.


@pytest.mark.parametrize("options", ["", "--work-dir work"])
@pytest.mark.parametrize("is_new", [False, True])
def test_what_another_program_puts_in_the_folder_stays(cli, monkeypatch, any_file_system, options, is_new):
    if is_new:
        Path("out").rename("elsewhere")
    foreign = {"out/notes.txt": "1", "out/deep/.hidden": "2", "out/more/still/c.sets": "3"}

    def intrude(*_):
        write(foreign)
        Path("out/empty").mkdir()
        Path("out/link").symlink_to("../in")

    before(monkeypatch, folder_drafts, "_replace", intrude)
    cli(f"{TO_FOLDER} {options}")
    assert Path("out/empty").is_dir() and Path("out/link").readlink() == Path("../in")
    Path("out/link").unlink()
    assert contents("out") == foreign | {"out/a.sets": KEPT, "out/deep/b.sets": "p q\n"}
    assert Path("in/a.sets").read_text() == RECORDS
    assert not hidden()


def test_what_cannot_be_moved_back_is_left_and_named(cli, monkeypatch):
    def intrude(*_):
        Path("out/a.sets").unlink()
        write({"out/a.sets/inside": "1", "out/notes.txt": "2"})

    before(monkeypatch, folder_drafts, "_replace", intrude)
    error = cli(TO_FOLDER, status=1).err
    [earlier] = hidden()
    assert "out: is written, but" in error and earlier.name in error
    assert contents(earlier) == {f"{earlier}/a.sets/inside": "1"}
    assert contents("out") == {"out/a.sets": KEPT, "out/deep/b.sets": "p q\n", "out/notes.txt": "2"}


def test_a_file_that_takes_the_name_of_the_folder_stays(cli, monkeypatch):
    Path("out").rename("elsewhere")
    before(monkeypatch, folder_drafts, "_replace", lambda *_: write({"out": "mine"}))
    assert "out: cannot write" in cli(TO_FOLDER, status=1).err
    assert Path("out").read_text() == "mine" and not hidden()


def test_a_later_output_that_fails_loses_nothing_and_names_the_new_ones(cli, monkeypatch):
    before(monkeypatch, shared, "write_json", lambda *_: write({"out/notes.txt": "1"}))
    monkeypatch.setattr(Path, "replace", fail)
    error = cli(TO_FOLDER, status=1).err
    assert "report.json: cannot write" in error and "has already changed out" in error
    assert contents("out") == {"out/a.sets": KEPT, "out/deep/b.sets": "p q\n", "out/notes.txt": "1"}
    assert not hidden()


def test_a_work_directory_loses_only_the_files_of_the_run(cli, monkeypatch):
    foreign = {"work/lshjoin-run/notes.txt": "1", "work/lshjoin-run/copy-1/a.sets": "2"}
    before(monkeypatch, shared, "write_json", lambda *_: write(foreign))
    for _ in range(2):
        cli("dedup in -t 0.9 -o kept.sets --work-dir work --report report.json")
        assert contents("work") == foreign | {"work/lshjoin-run/lock": ""}


def test_a_work_directory_that_cannot_be_cleared_does_not_fail_the_run(monkeypatch):
    before(monkeypatch, os, "unlink", lambda name: fail() if name == "result.json" else None)
    lshjoin.dedup("in/a.sets", 0.9, output="kept.sets", work_dir="work")
    assert Path("kept.sets").read_text() == KEPT and list(Path("work").rglob("result.json"))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_waits_for_the_last_rename(monkeypatch, request, number):
    earlier = signal.signal(number, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(number, earlier))
    write({"dropped.csv": "old"})
    before(monkeypatch, Path, "replace", lambda *_: signal.raise_signal(number))
    with pytest.raises(KeyboardInterrupt):
        lshjoin.dedup("in", 0.9, output="out/", dropped="dropped.csv")
    assert Path("out/a.sets").read_text() == KEPT
    assert Path("dropped.csv").read_text().startswith("id,kept")
    assert not hidden() and signal.getsignal(number) is signal.default_int_handler


@pytest.mark.parametrize(("change", "records"), [("in/a.sets --add", 6), ("--remove ids.txt", 2)])
def test_an_index_whose_last_sync_fails_is_said_to_be_changed(cli, monkeypatch, change, records):
    write({"ids.txt": "0\n"})
    cli("index in/a.sets -t 0.9 -o a.index")
    before(monkeypatch, os, "pwrite", lambda *_: monkeypatch.setattr(os, "fsync", fail))
    error = cli(f"index {change} -o a.index", status=1).err
    assert "a.index: is changed, but cannot be synced" in error
    assert len(lshjoin.Index("a.index")) == records


@pytest.mark.parametrize(("output", "kept"), [("out/", "out/a.sets"), ("kept.sets", "kept.sets")])
def test_an_output_whose_folder_cannot_be_synced_is_said_to_be_written(cli, monkeypatch, output, kept):
    def break_disk(descriptor):
        """Linux makes a file system read-only after such an error."""
        if os.path.samestat(os.fstat(descriptor), Path().stat()):
            before(monkeypatch, os, "unlink", lambda path: fail() if str(path).endswith(".part") else None)
            fail()

    before(monkeypatch, os, "fsync", break_disk)
    write({"in/deep/b.sets": "x y z\n"})
    error = cli(f"dedup in -t 0.9 -o {output}", status=1).err
    assert "is written, but its folder cannot be synced" in error
    assert Path(kept).read_text() == KEPT


def test_a_folder_that_cannot_be_synced_replaces_nothing(cli, monkeypatch):
    def break_folders(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            fail()

    before(monkeypatch, os, "fsync", break_folders)
    assert "out: cannot write" in cli("dedup in -t 0.9 -o out/", status=1).err
    assert set(contents("out").values()) == {"old"} and not hidden()
