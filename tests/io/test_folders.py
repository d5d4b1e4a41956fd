"""Folders and patterns, for every format."""

import gzip
import json
import os
from pathlib import Path

import numpy as np
import pytest

import lshjoin
from lshjoin.data.model import SourceLocations
from tests.quick_tasks import frozen_heap  # noqa: F401
from tests.storing import TABLES, load, store

ways = pytest.mark.parametrize("way", ["", "--work-dir work"])


def write(name, content):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)


@ways
@pytest.mark.parametrize("source", ["d", "'d/**/*.{}'", "'d/*'"])
@pytest.mark.parametrize("suffix", TABLES)
def test_tables_in_hive_folders(cli, suffix, source, way):
    store(f"d/lang=en/part.10.{suffix}", [{"id": "c", "text": "a b"}, {"id": "d", "text": "c"}])
    store(f"d/lang=en/part.2.{suffix}", [{"id": "a", "text": "x"}, {"id": "b", "text": "b a"}])
    store(f"d/lang=f%2Cr/part.1.{suffix}", [{"id": "e", "text": "a b"}])
    store(f"d/_temporary/part.0.{suffix}", [{"id": "z", "text": "x"}])
    write("d/lang=en/_SUCCESS", "")
    assert (
        "left out _temporary"
        in cli(f"dedup {source.format(suffix)} -t 1 --block-by lang -o kept.{suffix} {way}").err
    )
    assert [tuple(row.values()) for row in load(f"kept.{suffix}")] == [
        ("a", "x", "en"),
        ("b", "b a", "en"),
        ("d", "c", "en"),
        ("e", "a b", "f,r"),
    ]


@ways
@pytest.mark.parametrize(("suffix", "line"), [("sets", "a b\n"), ("svm", "0 1:1 2:1\n"), ("npy", None)])
def test_folders_label_the_records_of_formats_without_columns(cli, suffix, line, way):
    for name in ("n=1/a", "n=1/b", "n=2/a"):
        write(f"d/{name}.{suffix}", line or "")
        if suffix == "npy":
            np.save(f"d/{name}.npy", [[1.0, 2.0]])
    assert cli(f"join d -t 1 --block-by n --show n {way}").rows == [["0", "1", "1.0", "1", "1"]]
    assert "lose the column 'n'" in cli(f"dedup d -t 1 -o kept {way}").err


@ways
@pytest.mark.parametrize("suffix", ["jsonl", "csv", "sets"])
def test_many_small_files_are_one_collection(cli, suffix, way):
    texts = [f"w{number * 7 % 101} x" for number in range(300)]
    for part in range(100):
        lines = texts[3 * part : 3 * part + 3]
        if suffix == "sets":
            write(f"d/{part}.sets", "\n".join(lines))
        else:
            store(f"d/{part}.{suffix}", [{"text": text} for text in lines])
    kept = cli(f"dedup d -t 1 {way}").out.splitlines()[suffix == "csv" :]
    assert [json.loads(line)["text"] if suffix == "jsonl" else line for line in kept] == texts[:101]


@ways
def test_a_message_names_the_small_file_and_its_line(cli, way):
    for part in range(9):
        store(f"d/{part}.jsonl", [{"id": 2 * part, "v": [0.5]}, {"id": 2 * part + 1, "v": [0.5]}])
    store("d/5.jsonl", [{"id": 10, "v": [0.5]}, {"id": 2, "v": [0.5]}])
    message = "d/5.jsonl, line 2: the id 2 repeats that of d/1.jsonl, line 1"
    assert message in cli(f"join d -t 1 --id-column id {way}", status=1).err
    store("d/5.jsonl", [{"id": 10, "v": [0.5]}, {"id": 11, "v": [0.5, 1]}])
    assert "d/5.jsonl, line 2: has 2 values" in cli(f"join d -t 1 {way and way + '2'}", status=1).err
    store("d/5.jsonl", [{"id": 10, "w": [0.5]}])
    assert (
        "d/5.jsonl: has no columns named 'v'"
        in cli(f"join d -t 1 --column v {way and way + '3'}", status=1).err
    )


def test_locations_match_a_list():
    runs = [
        SourceLocations(name, "line", range(1, 1 + count))
        for name, count in zip("abbcd", (2, 3, 1, 0, 2), strict=True)
    ]
    expected = [f"{run.name}, line {number}" for run in runs for number in run.numbers]
    joined = SourceLocations.joined([SourceLocations.joined(runs[:2]), *runs[2:]])
    assert [len(run.numbers) for run in joined.by_file()] == [2, 3, 1, 2]
    for start in range(8):
        for stop in range(start + 1, 9):
            assert list(map(joined.part(start, stop).describe, range(stop - start))) == expected[start:stop]


def test_a_folder_has_one_format(cli):
    write("d/a.jsonl.gz", gzip.compress(b'{"text": "a"}\n' * 2))
    write("d/README.md", "About")
    assert "left out README.md" in cli("join d -t 1").err
    write("d/b.csv", "text\nb\n")
    assert "holds files of several formats" in cli("join d -t 1", status=1).err
    for source in ("d --format jsonl", "'d/*.jsonl.gz'"):
        assert cli(f"join {source} -t 1").rows == [["0", "1", "1.0"]]
    assert len(lshjoin.join("d/*.jsonl.gz", 1, right="d/*.gz")) == 4
    assert "matches no file" in cli("join 'd/*.svm' -t 1", status=1).err


def test_a_name_with_brackets_is_no_pattern(cli):
    write("a[1].sets", "a\na\n")
    write("a1.sets", "a\nb\n")
    assert cli("join a[1].sets -t 1").rows == [["0", "1", "1.0"]]


def test_an_output_among_the_inputs_is_refused(cli):
    store("d/a.jsonl", [{"text": "a"}])
    cli("dedup d -t 1 -o d/kept.jsonl")
    assert "also an input" in cli("dedup d -t 1 -o d/kept.jsonl", status=2).err


def save_to_disk(folder, shards):
    for name, texts in shards.items():
        Path(store(f"{folder}/{name}.arrows", [{"text": text} for text in texts])).rename(
            f"{folder}/{name}.arrow"
        )
    files = [{"filename": f"{name}.arrow"} for name in shards if not name.startswith("cache")]
    write(f"{folder}/state.json", json.dumps({"_data_files": files}))
    write(f"{folder}/dataset_info.json", "{}")


@ways
def test_hugging_face_folders(cli, way):
    save_to_disk("d/train", {"data-0": "ab", "data-1": "a", "cache-1": "ab"})
    save_to_disk("d/test", {"data-0": "cb"})
    write("d/dataset_dict.json", '{"splits": ["train", "test"]}')
    finished = cli(f"join d/train -t 1 {way}")
    assert finished.rows == [["0", "2", "1.0"]] and "warning" not in finished.err
    assert "are read as one table" in cli(f"dedup d -t 1 -o kept.arrows {way}").err
    assert [tuple(row.values()) for row in load("kept.arrows")] == [
        ("a", "train"),
        ("b", "train"),
        ("c", "test"),
    ]


DOCUMENTS = {
    "d/__init__.py": "one two three\nfour five".encode("utf-16"),
    "d/b/10.txt.gz": gzip.compress(b"One, two, three, four, five."),
    "d/b/9.md": "café au lait".encode("cp1252"),
    "d/c": "café au lait".encode(),
    "d/empty": b"",
}


@ways
def test_a_folder_of_documents(cli, way):
    for name, content in {**DOCUMENTS, "d/.git/config": b"one two three four five"}.items():
        write(name, content)
    Path("d/a").symlink_to("c")
    assert cli(f"join d --format files -t 1 --sort {way}").rows == [
        ["d/__init__.py", "d/b/10.txt.gz", "1.0"],
        ["d/b/9.md", "d/c", "1.0"],
    ]
    finished = cli(f"dedup d --format files -t 1 {way}")
    assert (
        finished.out.split() == ["d/__init__.py", "d/b/9.md", "d/empty"]
        and "whole files as words" in finished.err
    )
    assert {name: Path(name).read_bytes() for name in DOCUMENTS} == DOCUMENTS


def test_documents_that_are_not_text_or_cannot_be_listed(cli):
    write("d/a.png", b"\x89PNG\0\0")
    write(os.fsdecode(b"d/\xff.txt"), "a")
    assert "d/a.png: is not text" in cli("dedup d --format files -t 1", status=1).err
    cli("dedup d --format files -t 1 --on-error skip -o kept.txt")
    assert Path("kept.txt").read_bytes() == b"d/a.png\nd/\xff.txt\n"
    write("d/b\nc", "b")
    assert "line break" in cli("dedup d --format files -t 1 --on-error skip", status=1).err


@ways
def test_prose_files_are_compared_by_line_with_a_notice(cli, way):
    for name in "ab":
        write(f"{name}.txt", f"It was a dark night\nand {name} slept\n")
    finished = cli(f"join a.txt b.txt -t 1 {way}")
    assert finished.rows == [["0", "2", "1.0"]] and "give --format files" in finished.err


def test_a_document_that_is_given_twice_is_not_blamed_on_an_option(cli):
    Path("a.txt").write_text("a b")
    assert "give each file once" in cli("join a.txt a.txt --format files -t 1", status=1).err
