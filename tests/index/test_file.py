"""The index file under damage, kills and other processes."""

import io
import json
import mmap
import resource
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

import lshjoin
from lshjoin.data.pairs import Pairs
from lshjoin.methods.hashing.sketch_filter import SketchFilter
from lshjoin.runtime.context import Context
from lshjoin.runtime.mixing import mix_array, random_words
from lshjoin.storage.location import locate
from lshjoin.stores.index import file as index_file
from lshjoin.stores.index.access import _close_pairs
from lshjoin.stores.index.key_table import find_keys, key_table, look_up, table_arrays
from lshjoin.stores.index.pages import Pages, write_pages
from lshjoin.stores.index.saved import SavedIndex
from tests.vectors import as_rows

COMMAND = [sys.executable, "-m", "lshjoin"]


def stored(arrays, damage=None):
    place = write_pages(file := io.BytesIO(), arrays)
    (mapping := mmap.mmap(-1, file.tell())).write(file.getvalue())
    if damage is not None:
        mapping[damage] ^= 0x80
    return Pages("a.index", memoryview(mapping).toreadonly(), place), file.getvalue()


def test_spans_and_checksums_match_their_twins():
    rng = np.random.default_rng(0)
    arrays = {"bytes": rng.integers(0, 255, 9001, np.uint8), "rows": rng.random((700, 3), np.float32)}
    pages, data = stored(arrays)
    for name, array in arrays.items():
        starts, stops = np.sort(rng.integers(0, len(array) + 1, (2, 50)), axis=0)
        assert (
            pages.take(name, starts, stops)
            == np.concatenate([array[a:b] for a, b in zip(starts, stops, strict=True)])
        ).all()
        with pytest.raises(lshjoin.InputError, match="altered"):
            pages.rows(name, np.array([len(array)]))
    words = np.frombuffer(data, np.uint64)
    for page, checksum in zip(words[:-6].reshape(6, 64, 8), words[-6:], strict=True):
        plain = np.cumsum(page ^ page >> np.uint64(32), axis=0) + np.uint64(1)
        lanes = np.concatenate((plain[-1], plain.sum(axis=0) + np.uint64(1)))
        assert mix_array(lanes + (np.arange(16, dtype=np.uint64) << np.uint64(40))).sum() == checksum


def test_only_the_pages_that_are_read_are_checked():
    pages = stored({"values": np.arange(2048)}, damage=4096 + 7)[0]
    assert pages.between("values", 1024).tolist() == list(range(1024, 2048))
    with pytest.raises(lshjoin.InputError, match=r"a\.index: has been altered"):
        pages.rows("values", np.array([600]))


def test_tables_match_a_dict():
    keys = random_words(0, "keys", 3000)
    keys[1] = keys[0] ^ np.uint64(1)  # the same high half
    many = (keys[np.arange(2000) % 300] & np.uint64(0xFFFFFFFF << 32)) | np.arange(2000, dtype=np.uint64)
    pages = stored(key_table("keys", keys[:2000]) | table_arrays("many", many.copy()))[0]
    assert find_keys(pages, "keys", keys).tolist() == [*range(2000), *[-1] * 1000]
    wanted = (keys[250:350] >> np.uint64(32)).astype(np.uint32)
    found = [pair for step in look_up(pages, "many", wanted) for pair in zip(*step, strict=True)]
    assert found == [(place, value) for place in range(50) for value in range(250 + place, 2000, 300)]


@pytest.fixture
def index(cli):
    Path("a.sets").write_text("a b\nc d\n")
    cli("index a.sets -t 0.5 -o a.index")
    return Path("a.index")


def test_truncation_and_a_newer_version_are_refused_by_name(cli, index, monkeypatch):
    whole = index.read_bytes()
    for length in (0, 20, 5000, len(whole) - 1):
        index.write_bytes(whole[:length])
        assert "a.index: " in cli("query a.index a.sets", status=1).err
    with monkeypatch.context() as later:
        later.setitem(index_file.VERSIONS, "index", 3)
        cli("index a.sets -t 0.5 -o a.index")
    assert (
        "a.index: is an index of version 3, from a newer lshjoin" in cli("query a.index a.sets", status=1).err
    )


def test_info(cli, index):
    facts = json.loads(cli("info a.index --json").out)
    assert (facts["kind"], facts["version"], facts["records"], facts["options"]["threshold"]) == (
        "index",
        2,
        2,
        "0.5",
    )
    assert "prefix index" in cli("info a.index").out


@pytest.mark.parametrize("call", ["fsync", "pwrite", "replace"])
def test_a_kill_leaves_a_whole_index(cli, index, call):
    """Before the root is written, that is the old one. A kill while space is reclaimed leaves the new one."""
    program = (
        f"import os, signal, lshjoin, lshjoin.stores.index.file as file; file._FREE_WASTE = -10**9\n"
        f"os.{call} = lambda *arguments: os.kill(os.getpid(), signal.SIGKILL)\n"
        "lshjoin.Index('a.index').add('a.sets')"
    )
    before = index.stat().st_size
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == -9
    copies = 2 if call == "replace" else 1
    assert index.stat().st_size > before and len(cli("query a.index a.sets").rows) == 2 * copies
    cli("index a.sets --add -o a.index")
    assert len(cli("query a.index a.sets").rows) == 2 * copies + 2


def test_a_full_disk_leaves_the_index_as_it_was(cli, index):
    before = index.read_bytes()
    finished = subprocess.run(
        [*COMMAND, *["index", "a.sets", "--add", "-q", "-o", "a.index"]],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) + 9000,) * 2),
        capture_output=True,
        text=True,
        check=False,
    )
    assert (finished.returncode, finished.stderr.count("\n")) == (
        1,
        1,
    ) and "a.index: cannot write" in finished.stderr
    assert index.read_bytes() == before


def test_a_second_writer_waits(cli, index):
    with index_file.sole_writer(locate(index), Context(1)):
        process = subprocess.Popen(
            [*COMMAND, *["index", "a.sets", "--add", "-o", "a.index"]], stderr=subprocess.PIPE, text=True
        )
        assert "waiting for another writer" in process.stderr.readline()
        assert len(lshjoin.Index(index)) == 2
        lshjoin.Index.build([{"x"}], "other.index", 0.5)
        Path("other.index").replace(index)
    assert process.communicate() and process.returncode == 0
    assert as_rows(lshjoin.Index(index).query([{"a", "b"}, {"x"}], sort=True)) == [(0, 1, 1.0), (1, 0, 1.0)]


def test_queries_during_additions_see_whole_states(index, monkeypatch):
    monkeypatch.setattr(index_file, "_FREE_WASTE", 0)
    old = SavedIndex.open(locate(index))
    writers = [
        threading.Thread(target=lambda: [lshjoin.Index(index).add([{"a", "b"}] * 5) for _ in range(15)])
        for _ in range(2)
    ]
    for writer in writers:
        writer.start()
    reader, counts = lshjoin.Index(index), []
    while any(writer.is_alive() for writer in writers):
        counts.append(len(reader.query([{"a", "b"}])))
    assert counts == sorted(counts) and {count % 5 for count in counts} == {1} and len(reader) == 152
    assert sum(map(len, old.segments[0].batches())) == 2


@pytest.mark.parametrize(
    ("name", "source", "job"),
    [
        ("lists", "records.csv", "-t 0.5 --weights tfidf --show text"),
        ("minhash", "records.csv", "-t 0.6"),
        ("bands", "vectors.jsonl", "-m euclidean --radius 0.5 --column vector"),
        ("blocks", "vectors.jsonl", "-m hamming --radius 2 --column bits --packed-bits"),
    ],
)
def test_the_golden_indexes_answer_and_take_additions(cli, name, source, job):
    shutil.copytree(Path(__file__).parents[1] / "golden", ".", dirs_exist_ok=True)
    cli(f"index {source} {job} --id-column id --exact -o new.index")
    query = f"{source} --sort" + " --show text" * (name == "lists")
    assert cli(f"query {name}.index {query}").rows == (rows := cli(f"query new.index {query}").rows)
    assert ["a", "b"] in [row[:2] for row in rows]
    first_lines = Path(source).read_text().splitlines(keepends=True)[:2]
    Path(f"more-{source}").write_text(
        first_lines[0] * (source == "records.csv") + first_lines[1].replace('"b"', '"z"').replace("a,", "z,")
    )
    cli(f"index more-{source} --add -o {name}.index")
    grown = cli(f"query {name}.index {query}").rows
    assert [row for row in grown if row[1] != "z"] == rows != grown


def test_stored_bits_are_compared_as_numpy_compares_them():
    stored_bits, query_bits = (
        random_words(0, "stored", 5000).reshape(-1, 5),
        random_words(0, "own", 50).reshape(-1, 5),
    )
    pairs = Pairs(
        *(np.random.default_rng(0).integers(size, size=900, dtype=np.uint32) for size in (10, 1000))
    )
    counts = np.bitwise_count(query_bits[pairs.left] ^ stored_bits[pairs.right])
    expected = np.flatnonzero((counts[:, :4].sum(axis=1) <= 128) & (counts.sum(axis=1) <= 160))
    close = _close_pairs(stored({"bands.bits": stored_bits})[0], SketchFilter(query_bits, 128, 160), pairs)
    assert close.tolist() == expected.tolist() != []
