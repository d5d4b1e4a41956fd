"""A corpus that is only sketched, and whose candidates are read again."""

import gzip
import json
import random
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from lshjoin.data.pairs import Pairs
from lshjoin.engine.union_find import flatten, unite
from lshjoin.methods.hashing import spanning
from lshjoin.methods.hashing.buckets import buckets_of, compare_all
from lshjoin.methods.hashing.sketch_filter import FilterLimits, make_filter
from lshjoin.storage.local import LocalPath
from lshjoin.stores.corpus import _expansion
from tests.naive import tolerance
from tests.steering import cramp, stream

OPTIONS = "--tokens words:3 -t 0.6 --report report.json"
SURE = f"{OPTIONS} --recall 0.9999999"


def report():
    return json.loads(Path("report.json").read_text())


def families(count, seed=0):
    """Texts with quotes, line breaks and other scripts, most of which are an edited copy of an earlier one."""
    rng, texts = random.Random(seed), []
    words = [f"{start}{number}" for start in ("w", '"Я', "\n中", "e\u0301") for number in range(100)]
    for _ in range(count):
        text = (
            rng.choice(texts).copy()
            if texts and rng.random() < 0.8
            else rng.choices(words, k=rng.randrange(1, 40))
        )
        for _ in range(rng.randrange(3)):
            text[rng.randrange(len(text))] = rng.choice(words)
        texts.append(text)
    return [{"id": f"r{number}", "text": " ".join(text)} for number, text in enumerate(texts)]


def as_lines(rows, ending="\n", **settings):
    return "".join(json.dumps(row, **settings) + ending for row in rows)


WRITERS = {
    "escaped.jsonl": lambda rows: as_lines(rows).encode(),
    "plain.jsonl": lambda rows: as_lines(rows, ensure_ascii=False).encode(),
    "unended.jsonl": lambda rows: as_lines(rows).encode()[:-1],
    "marked.jsonl": lambda rows: as_lines(rows, ensure_ascii=False).encode("utf-8-sig"),
    "joined.jsonl": lambda rows: as_lines(rows[:99]).encode() + as_lines(rows[99:]).encode("utf-8-sig"),
    "windows.jsonl": lambda rows: (as_lines(rows[:99], "\r\n") + as_lines(rows[99:])).encode(),
    "blank-lines.jsonl": lambda rows: (as_lines(rows[:99]) + "\n \n" + as_lines(rows[99:])).encode(),
    "wide.jsonl": lambda rows: as_lines(rows, ensure_ascii=False).encode("utf-16"),
    "packed.jsonl.gz": lambda rows: gzip.compress(as_lines(rows).encode()),
    "array.json": lambda rows: json.dumps(rows, indent=1).encode(),
}


@pytest.mark.parametrize("running", ["", "--work-dir work"])
@pytest.mark.parametrize("name", WRITERS)
def test_each_way_of_saving_gives_the_exact_result(cli, name, running):
    Path(name).write_bytes(WRITERS[name](families(300)))
    pairs = cli(f"join --sort {name} {OPTIONS} --exact --id-column id").out
    cli(f"dedup --clusters c.tsv {name} {OPTIONS} --exact --id-column id")
    clusters, distinct = Path("c.tsv").read_text(), report()["distinct_records"]
    stream()
    cramp(room=1 << 24, piece_bytes=30_000)
    assert cli(f"join --sort {name} {SURE} --id-column id {running}").out == pairs and len(pairs) > 10_000
    cli(f"dedup --clusters c.tsv {name} {SURE} --id-column id {running}")
    assert (Path("c.tsv").read_text(), report()["method"], report()["distinct_records"]) == (
        clusters,
        "lsh",
        distinct,
    )


@pytest.mark.parametrize("options", ["", "--linkage components", "--keep longest", "--right b.jsonl"])
def test_crowds_give_the_exact_result(cli, options):
    rows = families(900)
    Path("a.jsonl").write_text(as_lines(rows[100:]))
    Path("b.jsonl").write_text(as_lines(rows[:100]))
    line = f"dedup a.jsonl {options} --dropped d.tsv"
    cli(f"{line} {OPTIONS} --exact")
    expected, chained = Path("d.tsv").read_text(), report()["chained"]
    stream(group_tokens=400)
    cli(f"{line} {SURE}")
    assert (Path("d.tsv").read_text(), report()["chained"], report()["method"]) == (expected, chained, "lsh")


def test_a_plain_file_is_not_copied(cli, monkeypatch):
    Path("a.jsonl").write_text(as_lines(families(300)))
    stream()
    monkeypatch.setattr("lshjoin.stores.shards.streamed_store._copy_texts", None)
    assert len(cli(f"join a.jsonl {OPTIONS}").rows) > 300 and report()["tasks"]


@pytest.mark.parametrize("command", ["join", "dedup --dropped d.tsv"])
def test_pairs_on_the_threshold_are_found_at_the_guaranteed_rate(cli, command):
    pairs = 4000
    texts = (
        " ".join(f"p{pair}w{word}" for word in range(shift, shift + 10))
        for pair in range(pairs)
        for shift in (0, 2)
    )
    Path("a.jsonl").write_text(as_lines({"text": text} for text in texts))
    stream()
    cli(f"{command} a.jsonl {OPTIONS} --recall 0.8")
    guaranteed = report()["guaranteed_recall"]
    assert 0.8 <= guaranteed <= report()["pairs"] / pairs + tolerance(guaranteed, pairs)
    assert report()["pairs"] < pairs


@pytest.mark.parametrize("linkage", ["greedy", "components"])
@pytest.mark.parametrize("name", ["a.jsonl", "a.sets"])
def test_a_crowd_of_near_copies_takes_linear_work(cli, name, linkage):
    texts = [" ".join([*map(str, range(40)), f"own{number}"]) for number in range(6000)]
    Path("a.jsonl").write_text(as_lines({"text": text} for text in texts))
    Path("a.sets").write_text("\n".join(texts))
    stream()
    cramp(room=4_000_000, piece_bytes=1 << 20)
    cli(f"dedup {name} -t 0.8 --linkage {linkage} --work-dir work --clusters c.tsv --report report.json")
    assert report()["kept"] == 1
    assert report()["candidates"] + report()["verified"] < 400 * len(texts)  # There are 3,000 pairs for each.


def test_a_later_file_that_holds_no_text_is_still_read(cli):
    pq.write_table(pa.table({"text": ["a b", "c d"]}), "a.parquet")
    pq.write_table(pa.table({"text": [["b", "a"]]}), "b.parquet")
    stream()
    assert cli("join a.parquet b.parquet -t 0.8").rows == [["0", "2", "1.0"]]


def test_a_file_of_pairs_knows_its_corpus(cli):
    Path("a.jsonl").write_text(as_lines(families(100)))
    Path("b.jsonl").write_text(as_lines(families(100, seed=1)))
    pq.write_table(pa.Table.from_pylist(families(100)), "a.parquet")
    stream()
    cli(f"join a.jsonl {SURE} -o pairs.parquet")
    assert len(cli("join a.parquet --pairs pairs.parquet").rows) == report()["pairs"] > 50
    cli("evaluate pairs.parquet --input a.jsonl --min-recall 1")
    assert "pairs.parquet" in cli("dedup b.jsonl --pairs pairs.parquet", status=1).err


def test_standard_input_is_streamed_through_a_copy(cli):
    Path("a.jsonl").write_text(text := as_lines(families(300)))
    script = (
        "from lshjoin.runtime.steering import steered; from lshjoin.cli.main import main\n"
        "with steered(routes=['streamed']): main()"
    )
    command = [sys.executable, "-c", script, "join", "-", "--sort", *SURE.split()]
    found = subprocess.run(command, input=text, capture_output=True, text=True, check=False)
    assert found.returncode == 0, found.stderr
    assert report()["tasks"] and found.stdout == cli(f"join a.jsonl {OPTIONS} --exact --sort").out


@pytest.mark.parametrize("right_start", [-1, 27_000])
def test_spanning_pairs_connect_what_all_pairs_do(right_start):
    rng, numbers = np.random.default_rng(0), np.arange(60_000, dtype=np.uint32)
    entries = np.sort((rng.random(len(numbers)) ** 2 * 1500).astype(np.uint64) << np.uint64(32) | numbers)
    sketch_filter = make_filter(
        rng.integers(0, 1 << 12, (len(numbers), 1)).astype(np.uint64), FilterLimits(2, 2, 0)
    )

    def components(compare):
        roots, count = numbers.copy(), 0
        for found in compare(*buckets_of(entries, np.empty_like(entries)), sketch_filter, right_start):
            unite(Pairs(*found.pairs), roots)
            count += len(found.pairs.left)
        flatten(numbers, roots)
        return roots.tolist(), count

    (roots, few), (expected, many) = components(spanning.span_buckets), components(compare_all)
    assert roots == expected and few < many and len(set(roots)) > 1000


def test_unlike_crowds_in_one_bucket_take_few_steps_for_each_member():
    """The members of a crowd differ in at most four bits, and those of different crowds in at least sixty."""
    numbers = np.arange(4000, dtype=np.uint64)
    heads = np.where(numbers % 2, ~np.uint64(0), np.uint64(0)) ^ numbers // np.uint64(2) % np.uint64(16)
    sketch_filter = make_filter(heads[:, None].copy(), FilterLimits(8, 8, 0))
    found = list(spanning.span_buckets(*buckets_of(numbers, np.empty_like(numbers)), sketch_filter, -1))
    assert (
        sum(len(batch.pairs.left) for batch in found) == 3998
        and sum(batch.steps for batch in found) <= 2 * 4000
    )


def test_the_copy_of_a_compressed_pipe_counts_as_compressed(tmp_path):
    (tmp_path / "plain").write_bytes(b"a b")
    (tmp_path / "packed").write_bytes(gzip.compress(b"a b"))
    assert [
        _expansion(LocalPath(str(tmp_path / name), "standard input")) for name in ("plain", "packed")
    ] == [1, 4]
