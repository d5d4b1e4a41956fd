"""Files as real programs save them give the clean file's records."""

import bz2
import codecs
import csv
import gc
import gzip
import io
import lzma
import random

import pyarrow as pa
import pytest

from lshjoin.errors import InputError
from lshjoin.io import files, lines
from lshjoin.io.read import stream_batches
from lshjoin.io.schema import InputSchema
from lshjoin.io.zstd import ZstdFrame
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.context import Context
from lshjoin.storage.location import locate
from tests.reading import RECORDS, SAMPLES, content, read
from tests.steering import steer

COMPRESSORS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zst": lambda data: pa.compress(data, "zstd", asbytes=True),
}
SAVINGS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "no final newline": lambda text: text[:-1].encode(),
}
TEXTS = ["café au lait", "two\nlines, quoted", "thé"]


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("name", SAMPLES)
def test_encodings_and_line_endings(tmp_path, name, saving):
    assert content(tmp_path / name, SAVINGS[saving](SAMPLES[name])) == content(RECORDS)


@pytest.mark.parametrize("suffix", COMPRESSORS)
def test_archives_of_several_members_and_truncated_ones(tmp_path, suffix):
    data = COMPRESSORS[suffix](b"0 2\n1\n") + COMPRESSORS[suffix](b"0 1 2\n")
    assert (
        content(tmp_path / f"a.sets.{suffix}", data)
        == content(tmp_path / "unnamed", data)
        == content(RECORDS)
    )
    with pytest.raises(InputError, match="truncated or damaged"):
        read(tmp_path / f"a.sets.{suffix}", data[:-5])


def test_no_damage_to_gzip_passes_unnoticed(tmp_path):
    data, path = gzip.compress(b"0 2\n1\n") + gzip.compress(b"0 1 2\n"), tmp_path / "a.sets.gz"
    for place in range(2, len(data)):
        try:  # Some bytes, such as those of the date, mean nothing.
            assert content(path, data[:place] + bytes([data[place] ^ 6]) + data[place + 1 :]) == content(
                RECORDS
            )
        except InputError as error:
            assert "truncated or damaged" in str(error)
    for ending in (b"x", b"\x1f", b"\0 and more than a header"):
        with pytest.raises(InputError, match="truncated or damaged"):
            read(path, data + ending)


@pytest.mark.parametrize(
    "table",
    [
        'id;text\n1;café au lait\n2;"two\nlines, quoted"\n3;thé\n',
        'id|TEXT|price\n1|café au lait|1,5\n2|"two\nlines, quoted"|2,5\n3|thé|3\n',
        'id\t Text \n1\tcafé au lait\n2\t"two\nlines, quoted"\n3\tthé\n',
        'Drinks of 2024\n\nid,text\n1,café au lait\n\n2,"two\nlines, quoted"\n,\n3,thé\n\n',
        'Drinks,,\nid,text,\n1,café au lait,\n2,"two\nlines, quoted",\n3,thé,\n',
        'sep=;\n"id";"text"\n"1";"café au lait"\n"2";"two\nlines, quoted"\n"3";"thé"\n',
    ],
)
def test_tables_from_spreadsheets(tmp_path, table):
    assert content(tmp_path / "a.csv", table, id_column="id") == content(TEXTS)
    with pytest.warns(UserWarning, match="read as Windows-1252"):
        assert content(tmp_path / "a.csv", table.encode("cp1252")) == content(TEXTS)


def test_options_settle_what_is_ambiguous(tmp_path):
    russian = "note\n1:привет мир\n2:пока\n".encode("cp1251")
    with pytest.raises(InputError, match=r"line 2: not valid utf-8.*--encoding"):
        read(tmp_path / "a.csv", russian)
    options = {"encoding": "cp1251", "skip_rows": 1, "no_header": True, "delimiter": ":", "columns": ("2",)}
    assert content(tmp_path / "a.csv", **options) == content(["привет мир", "пока"])
    with pytest.raises(InputError, match="for UTF-16, give --encoding"):
        read(tmp_path / "a.sets", "a b\n".encode("utf-16-be"))
    assert content(tmp_path / "a.sets", encoding="utf-16") == content(["a b"])


@pytest.mark.parametrize("delimiter", [",", "\t"])
def test_csv_matches_the_standard_library_across_chunks(tmp_path, delimiter):
    steer(chunk_bytes=50)
    rng = random.Random(0)
    texts = [
        'a "b"',
        *(
            "".join(rng.choices(["a", "é", " "] * 9 + ['"', ",", "\n"], k=rng.randrange(30)))
            for _ in range(300)
        ),
    ]
    csv.writer(buffer := io.StringIO(), delimiter=delimiter).writerows([("id", "text"), *enumerate(texts)])
    assert (
        read(tmp_path / "a.csv", buffer.getvalue(), show=("text",)).labels[0].shown["text"].to_pylist()
        == texts
    )


@pytest.mark.parametrize("suffix", COMPRESSORS)
def test_every_member_of_an_archive_is_read_or_it_is_refused(tmp_path, suffix):
    member, path = COMPRESSORS[suffix](b"a b\n" * 100), tmp_path / f"a.sets.{suffix}"
    assert len(read(path, member + bytes(8 * (suffix in ("gz", "xz"))) + member)) == 200
    for damaged in (member + b"?" + member[1:], member + member[:-3]):
        with pytest.raises(InputError, match="truncated or damaged"):
            read(path, damaged)


def zstd_frame(window_log, content):
    """A frame of stored blocks that states a window of so many bits, as `zstd --long` does in a pipe."""
    blocks = [content[start : start + 1000] for start in range(0, len(content), 1000)]
    stored = b"".join((len(block) << 3).to_bytes(3, "little") + block for block in blocks)
    return b"\x28\xb5\x2f\xfd\x00" + bytes([window_log - 10 << 3]) + stored + b"\x01\0\0"


@pytest.mark.parametrize("mark", [0x50, 0x51, 0x5F])
def test_zstd_with_a_long_window_and_skippable_frames(tmp_path, mark):
    skippable = bytes([mark]) + b"\x2a\x4d\x18\x03\0\0\0abc"
    data = skippable + zstd_frame(31, b"0 2\n1\n") + skippable + zstd_frame(28, b"0 1 2\n") + skippable
    assert content(tmp_path / "unnamed", data) == content(RECORDS)


def test_a_zstd_window_is_freed_when_its_file_is_closed(tmp_path):
    (tmp_path / "a").write_bytes(zstd_frame(31, b"a\n"))
    with files.InputFile(locate(tmp_path / "a")) as file:
        assert any(isinstance(held, ZstdFrame) for held in gc.get_objects())
    assert file.start == b"a\n" and not any(isinstance(held, ZstdFrame) for held in gc.get_objects())


@pytest.mark.parametrize("route", ["", "--work-dir work"])
def test_the_filled_part_of_a_zstd_window_counts_against_the_budget(cli, tmp_path, monkeypatch, route):
    # This leaves room for a window of 32 KiB.
    monkeypatch.setattr(files, "OVERHEAD", (1 << 30) - (64 << 10))
    monkeypatch.setattr(files, "_USUAL_WINDOW", 0)
    for name, window_log, size, status in [("a", 31, 30_000, 0), ("b", 15, 90_000, 0), ("c", 16, 40_000, 1)]:
        (tmp_path / name).write_bytes(zstd_frame(window_log, b"a".ljust(size - 2) + b"\na"))
        finished = cli(f"join {name} -t 1 --memory 1G {route and route + name}", status)
        assert finished.rows == [["0", "1", "1.0"]] * (not status)
    assert "c: its zstd window does not fit in --memory 1024M; raise that" in finished.err


@pytest.mark.parametrize(
    ("name", "table"),
    [
        ("a.csv", 'id,text,note\n1,"a,b",x\n2,c\n3\n'),
        ("a.tsv", "id\ttext\tnote\n1\ta,b\tx\n2\tc\n3\n"),
        ("a.tsv", 'id\ttext\tnote\n1\t"a,b"\tx\t\n2\t"c"\n3\n'),
    ],
)
def test_rows_may_lack_their_last_cells(tmp_path, name, table):
    with pytest.warns(UserWarning, match="line 3: has only 2 of the header's 3 fields") as warned:
        shown = read(tmp_path / name, table, show=("text", "note")).labels[0].shown
    assert len(warned) == 1
    assert [column.to_pylist() for column in shown.values()] == [["a,b", "c", ""], ["x", "", ""]]


def test_quotes_are_characters_if_that_leaves_no_row_short(tmp_path):
    shown = read(tmp_path / "a.tsv", 'id\ttext\tnote\n1\t"a\tb"\n', show=("text",)).labels[0].shown
    assert shown["text"].to_pylist() == ['"a']


def test_pieces_hold_a_chunks_lines(monkeypatch):
    monkeypatch.setattr(lines, "_PIECE_BYTES", 20)
    rows = [b"x" * random.Random(number).randrange(40) + b"\n" for number in range(200)]
    pieces = list(lines.Chunk("a", 7, 200, b"".join(rows)).pieces())
    assert len(pieces) > 50 and sum(piece.lines for piece in pieces) == 200
    assert all(piece.text == b"".join(rows[piece.first_line - 7 :][: piece.lines]) for piece in pieces)


def test_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(lines, "MAX_LINE_BYTES", 1 << 20)
    with pytest.raises(InputError, match="line 2: longer than the limit"):
        read(tmp_path / "a.sets", "a\n" + "b " * (1 << 20) + "\n")
    monkeypatch.setattr(files, "FREE_EXPANSION", 1 << 20)
    with pytest.raises(InputError, match="expands over 500 times"):
        read(tmp_path / "a.sets", bz2.compress(b"\n" * (1 << 23)))


def test_a_file_that_changes_while_it_is_read_is_refused(tmp_path):
    steer(chunk_bytes=64)
    (tmp_path / "a.sets").write_text("a b c\n" * 100_000)
    batches = stream_batches([tmp_path / "a.sets"], InputSchema(ReadOptions()), Context(1))
    next(batches)
    (tmp_path / "a.sets").write_text("a b c\n" * 5000)
    with pytest.raises(InputError, match="changed while it was being read"):
        list(batches)
