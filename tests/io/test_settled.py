"""Columns, types and encoding are settled once for a file, however it is cut into chunks and pieces."""

import csv
import json
import subprocess
import sys
from pathlib import Path

import pytest

import lshjoin
from tests.steering import steer


@pytest.fixture(params=["whole", "in chunks", "in pieces"])
def how(request, monkeypatch):
    """The options for one way of reading."""
    if request.param == "in chunks":
        steer(chunk_bytes=7000)
    if request.param == "in pieces":
        request.getfixturevalue("cramped")
    return "--sort --work-dir work" if request.param == "in pieces" else "--sort"


def write_objects(rows):
    Path("a.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))


def test_rows_that_lack_the_column_are_empty(cli, how):
    rows = [{"text": f"word{number}", "url": "one address"} for number in range(2000)]
    for row in rows[500:1500]:
        del row["text"]
    write_objects([*rows, rows[0]])
    finished = cli(f"join a.jsonl -t 0.5 {how}")
    assert finished.rows == [["0", "2000", "1.0"]] and "1,000 empty" in finished.err


@pytest.mark.parametrize("key", ["title", "Title", "título"])
def test_a_named_key_may_come_late(cli, how, key):
    write_objects([*({"url": f"a title {number}"} for number in range(2000)), *[{key: "a b", "n": 7}] * 2])
    assert cli(f"join a.jsonl -t 0.5 --column {key.lower()} --block-by n --show n {how}").rows == [
        ["2000", "2001", "1.0", "7", "7"]
    ]
    assert (
        "no columns named 'name'; its columns are 'url'"
        in cli(f"join a.jsonl -t 0.5 --column name {how}", 1).err
    )


def test_a_text_that_comes_late_is_not_passed_over(cli, how):
    write_objects([*[{"url": "one address"}] * 2000, {"url": "one address", "text": "a"}])
    assert "line 2001: has a 'text'" in cli(f"join a.jsonl -t 0.5 {how}", status=1).err


def test_a_column_is_vectors_or_tokens_in_every_piece(cli, cramped):
    # The first piece ends with the tokens.
    write_objects([*[{"e": [1, 2]}] * 2143, *[{"e": [0.5, 2.5]}] * 2500])
    assert "mixes vectors with tokens" in cli("join a.jsonl -t 0.999 --top-k 1 --work-dir work", status=1).err


def test_the_encoding_holds_for_the_whole_file(cli, how):
    filler = b"".join(b"w%d\n" % number for number in range(12_000))
    Path("a.sets").write_bytes("café\n".encode() + filler + "café\n".encode("cp1252"))
    assert "line 12002: not valid utf-8" in cli(f"join a.sets -t 1 {how}", status=1).err
    Path("a.sets").write_bytes("café\n".encode("cp1252") + filler + "café\n".encode("cp1252"))
    assert cli(f"join a.sets -t 1 {how}").rows == [["0", "12001", "1.0"]]


def test_only_the_top_of_a_file_can_be_a_header(cli, how):
    Path("a.sets").write_text("a\n" + "@ITEM=1=milk\n" * 5000)
    assert cli(f"dedup a.sets -t 1 {how.replace('--sort', '')}").out == "a\n@ITEM=1=milk\n"


@pytest.mark.parametrize(
    "text", ['{"text": "a"}\n{"text": "a"}{"text": "b"}\n\n', '{"text": "a"}\n{"text": "a"} {"text":\n"b"}\n']
)
def test_two_objects_on_a_line_are_refused(cli, text):
    Path("a.jsonl").write_text(text)
    assert "a.jsonl, line 2: has more than one JSON value" in cli("dedup a.jsonl -t 1", status=1).err


def test_a_null_line_is_an_empty_record(cli, how):
    write_objects([{"text": "a"}, *[None] * 8000, {"text": "a"}])
    assert cli(f"join a.jsonl -t 1 {how}").rows == [["0", "8001", "1.0"]]


def test_nested_keys_that_come_late_are_shown(cli, how):
    late = {"a": 1, "b": {"c": "x"}}
    write_objects(
        [*({"text": f"w{number}", "meta": {"a": 1}} for number in range(2000)), {"text": "w0", "meta": late}]
    )
    cli(f"join a.jsonl -t 1 --show meta -o pairs.jsonl {how}")
    assert json.loads(Path("pairs.jsonl").read_text())["right_meta"] == late


@pytest.mark.parametrize(("first", "last"), [(2**63, 2**64 - 1), (0, 2**63), (-1, 2**63), (0, 10**30)])
def test_large_ids_keep_their_value(cli, how, first, last):
    write_objects(
        [
            *({"id": first + number, "text": f"w{number}"} for number in range(2000)),
            {"id": last, "text": "w0"},
        ]
    )
    assert cli(f"join a.jsonl -t 1 --id-column id {how}").rows == [[str(first), str(last), "1.0"]]


@pytest.mark.parametrize("chunk_bytes", [1 << 20, 9])
def test_line_breaks_inside_a_quoted_id_are_kept(cli, chunk_bytes):
    steer(chunk_bytes=chunk_bytes)
    Path("a.csv").write_bytes(b'id,text\r\n"a\r\nb",x\r\n"a\nb",x\r\n"a\rb",x\r\n')
    assert lshjoin.dedup("a.csv", 1, id_column="id")["id"].to_pylist() == ["a\r\nb", "a\nb", "a\rb"]


@pytest.mark.parametrize("end", ["", "\n"])
def test_a_tsv_with_quoted_texts(cli, end):
    Path("a.tsv").write_text(f'id\t"text"\n1\t"two\nlines"{end}')
    assert lshjoin.join("a.tsv", 1, right="a.tsv", id_column="id", show="text").to_pylist() == [
        {"left": "1", "right": "1", "similarity": 1, "left_text": "two\nlines", "right_text": "two\nlines"}
    ]


def test_long_fields_leave_the_hosts_csv_limit_alone(cli):
    Path("a.csv").write_text(f'text\n"{"a " * csv.field_size_limit()}"\na\n')
    program = (
        "import csv, lshjoin; limit = csv.field_size_limit(); "
        "print(len(lshjoin.join('a.csv', 1)), csv.field_size_limit() == limit)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "1 True\n"


@pytest.mark.parametrize("source", ["corpus.txt", "corpus.jsonl"])
def test_an_index_reads_further_lines_by_its_own_options(cli, source):
    Path("corpus.txt").write_text("hello world\n")
    Path("corpus.jsonl").write_text('{"text": "hello world"}\n')
    Path("more.txt").write_text("Hello, world\nGoodbye, moon\n")
    cli(f"index {source} --tokens words:2 -t 0.5 -o a.index")
    assert cli("query a.index more.txt").rows == [["0", "0", "1.0"]]
    cli("index more.txt --add -o a.index")
    assert [row[:2] for row in cli("query a.index more.txt --sort").rows] == [
        ["0", "0"],
        ["0", "1"],
        ["1", "2"],
    ]


def test_the_files_of_one_side_compare_one_column(cli, how):
    write_objects([{"text": "a", "url": "one address"}] * 1000)
    Path("b.jsonl").write_text('{"url": "one address"}\n' * 2)
    Path("c.jsonl").write_text('{"body": "a"}\n')
    message = "b.jsonl: its column 'url' would be compared, but 'text' in "
    assert message in cli(f"join a.jsonl b.jsonl --top-k 1 {how}", status=1).err
    assert cli(f"join a.jsonl c.jsonl --top-k 1 {how}").rows[-1] == ["1000", "0", "1.0"]
    cli("index a.jsonl -t 1 -o a.index")
    assert message in cli("index b.jsonl --add -o a.index", status=1).err
