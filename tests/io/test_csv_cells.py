"""The kernel that splits CSV gives what Python's parser gives, or else leaves the chunk to it."""

import csv
import io
import random
import sys

import numpy as np
import pytest

from lshjoin.errors import InputError
from lshjoin.io.formats import delimited
from lshjoin.io.formats.csv_cells import cut_between_rows, split_cells
from lshjoin.io.lines import chunk_of
from tests.reading import read
from tests.rounds import ROUNDS
from tests.steering import steer

PIECES = ["a", "b c", "é", "漢", '"', '""', ",", "\n", "\r\n", "\r", " ", "\u3000", "x" * 31, "y" * 70]


def random_table(rng, rows, width, faults):
    """Rows as a CSV writer spells them, with about this share of faults."""

    def cell():
        text = "".join(rng.choices(PIECES, k=rng.randrange(4)))
        needs_quotes = set(text) & set('",\r\n') or rng.random() < 0.2
        return '"' + text.replace('"', '""') + '"' if needs_quotes and rng.random() >= faults else text

    lines = ([cell() for _ in range(width - 1)] + ["z"] * (rng.random() >= faults) for _ in range(rows))
    return "".join(",".join(rng.sample(line, len(line))) + rng.choice(["\n", "\r\n", "\r"]) for line in lines)


def plain_rows(text, is_quoted):
    """Each row with its first and last line, or None if the quoting is broken."""
    quoting = csv.QUOTE_MINIMAL if is_quoted else csv.QUOTE_NONE
    reader, rows = csv.reader(io.StringIO(text, newline=""), strict=True, quoting=quoting), []
    try:
        for cells in reader:
            rows.append((cells, rows[-1][2] + 1 if rows else 1, reader.line_num))
    except csv.Error:
        return None
    return rows


@pytest.mark.parametrize("is_quoted", [True, False])
def test_cells_and_lines_are_those_of_pythons_parser(is_quoted):
    taken = 0
    for rng in map(random.Random, range(50 * ROUNDS)):
        width, faults = rng.randint(1, 4), rng.choice([0, 0.1, 0.5])
        text = random_table(rng, rng.randint(1, 4), width, faults)
        wanted, rows = rng.choices(range(width), k=2), plain_rows(text, is_quoted)
        found = split_cells(chunk_of("a", 1, text.encode(), True), ",", is_quoted, width, wanted)
        assert found or faults or not is_quoted, text
        if found:
            taken += 1
            locations, columns = found
            assert all(len(cells) == width and "".join(cells).strip() for cells, _, _ in rows), text
            assert {place: column.to_pylist() for place, column in columns.items()} == {
                place: [cells[place] for cells, _, _ in rows] for place in wanted
            }
            lasts = locations.numbers if locations.last_lines is None else locations.last_lines
            assert list(zip(locations.numbers, lasts, strict=True)) == [row[1:] for row in rows]
    assert taken > 10 * ROUNDS


def test_no_white_space_fills_a_row():
    for space in filter(str.isspace, map(chr, range(sys.maxunicode + 1))):
        assert not split_cells(chunk_of("a", 1, f'"{space}",\n'.encode(), True), ",", True, 2, [0])


def test_chunks_are_cut_outside_quoted_fields():
    lines = [b'1,"a\n', b'b"\r\n'] * 100
    chunks = [chunk_of("a", at + 1, b"".join(lines[at : at + 25]), at == 175) for at in range(0, 200, 25)]
    cut = list(cut_between_rows(chunks))
    assert b"".join(chunk.as_saved for chunk in cut) == b"".join(lines)
    starts = [split_cells(chunk, ",", True, 2, [1])[0].numbers for chunk in cut]
    assert np.concatenate(starts).tolist() == list(range(1, 200, 2))


@pytest.mark.filterwarnings("ignore:.*has only")
@pytest.mark.parametrize("seed", range(ROUNDS // 2))
def test_a_file_is_read_as_by_pythons_parser_alone_on_any_threads(seed, tmp_path, monkeypatch):
    def outcome(threads):
        try:
            records = read(path, threads=threads, columns=("p",), show=("q", "r"), kind="text")
        except InputError as error:
            return str(error)
        numbers = [number for locations in records.locations for number in locations.numbers]
        return numbers, [column.to_pylist() for column in records.labels[0].shown.values()]

    rng, path = random.Random(seed), tmp_path / "a.csv"
    path.write_bytes(("p,q,r\n" + random_table(rng, 200, 3, rng.choice([0, 0, 0.002, 0.01]))).encode())
    steer(chunk_bytes=rng.choice([100, 300, 2000]))
    found = [outcome(1), outcome(3)]
    monkeypatch.setattr(delimited, "split_cells", lambda *arguments: None)
    monkeypatch.setattr(delimited, "cut_between_rows", iter)
    assert found == [outcome(1)] * 2
