"""Sparse matrices as text: Matrix Market, UCI docword and CLUTO.

Every fault stops the run, since an entry is not a record that could be skipped.
"""

import io
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lshjoin.data.batch import Batch
from lshjoin.errors import InputError
from lshjoin.io.formats.triples import Triples, check_shape, gathered_rows, row_batches
from lshjoin.io.formats.whitespace import Fields, split_fields
from lshjoin.io.lines import Chunk, Text
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array

_SYMMETRIES = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_FIELDS = ("real", "double", "integer", "unsigned-integer", "pattern")


class Entries(NamedTuple):
    """The entries on the lines of one chunk, with any that a symmetry implies after them."""

    triples: Triples
    chunk: Chunk
    value_starts: Array  # This is where the text of each entry's value starts in the chunk.
    negated: int = 0  # This many entries at the end have the negative of the value in the text.


class MatrixText:
    """A file whose header has been read. `entries` or `row_entries` reads the rest, once."""

    def __init__(self, text: Text, label: str, context: Context) -> None:
        self.name, self._label, self._context = text.name, label, context
        self._chunks, self._line = text.pieces(), text.first.first_line
        self.rows = self.columns = self.count = 0
        self.field = "real"  # This is the type of the values, as Matrix Market names it.
        self.mirror = 0  # An entry off the diagonal also stands for its mirror image, times this.
        self.is_dense = False  # The file has every value, in order, and so no indices.
        self.comments: list[bytes] = []  # These are the banner and the comment lines up to the header's end.

    def read_header(self, length: int) -> list[int]:
        """The `length` whole numbers of the header, which may be on several lines."""
        fields: list[bytes] = []
        for chunk in self._chunks:
            for index, line in enumerate(io.BytesIO(chunk.text)):
                if line.lstrip().startswith((b"%", b"#")):
                    self.comments.append(line)
                elif line.strip():
                    self._line = self._line if fields else chunk.first_line + index
                    fields += line.split(None, length)
                if len(fields) >= length:
                    self._chunks = itertools.chain([chunk.after(index + 1)], self._chunks)
                    break
            if len(fields) >= length:
                break
        if len(fields) != length or not all(field.isdigit() and len(field) < 20 for field in fields):
            raise self.refuse(self._line, f"expected a header of {length} whole numbers")
        return list(map(int, fields))

    def refuse(self, line: int, cause: str) -> InputError:
        """The error for a fault on a line."""
        remedy = f"mend it, or check that the file is {self._label}"
        return InputError(f"{self.name}, line {line}: {cause}; {remedy}")

    def entries(self) -> Iterator[Entries]:
        """Read a file that has an entry on each line: `row column value`, or only values, column by column."""
        width, found = 1 if self.is_dense else 2 + (self.field != "pattern"), 0
        for chunk, fields in self._split():
            firsts = self._first_fields(chunk, fields, width)
            found += len(firsts)
            if found > self.count:  # The rest is only counted, for the message.
                continue
            if self.is_dense:
                rows, columns = self._dense_places(found - len(firsts), found)
            else:
                rows = self._indices(chunk, fields, firsts, self.rows).astype(np.int64)
                columns = self._indices(chunk, fields, firsts + 1, self.columns)
            lasts = firsts + width - 1
            values = None if self.field == "pattern" else self._values(chunk, fields, lasts)
            yield self._mirrored(Entries(Triples(rows, columns, values), chunk, fields.starts[lasts]))
        self._check_count(found, self.count, "entries")

    def row_entries(self) -> Iterator[tuple[Entries, Array]]:
        """Read a file that has a row on each line. Each part comes with the row of each of its lines, or -1."""
        rows = found = last_filled = 0
        for chunk, fields in self._split():
            sizes = np.diff(fields.offsets)
            if self.is_dense:
                self._first_fields(chunk, fields, max(self.columns, 1))
                line_rows = np.where(sizes > 0, rows + np.cumsum(sizes > 0) - 1, -1)
                value_fields = np.arange(len(fields.values))
                columns, counts = (value_fields % max(self.columns, 1)).astype(np.uint64), sizes
            else:
                if len(odd := np.flatnonzero(sizes % 2)):
                    raise self.refuse(chunk.first_line + odd[0], "has a column without a value")
                line_rows, value_fields = rows + np.arange(len(sizes)), np.arange(1, len(fields.values), 2)
                columns, counts = self._indices(chunk, fields, value_fields - 1, self.columns), sizes // 2
            rows, found = rows + int(np.count_nonzero(line_rows >= 0)), found + len(value_fields)
            last_filled = max(last_filled, int(line_rows[sizes > 0].max(initial=-1)) + 1)
            if last_filled <= self.rows:
                values = self._values(chunk, fields, value_fields)
                triples = Triples(np.repeat(line_rows, counts), columns, values)
                entries = Entries(triples, chunk, fields.starts[value_fields])
                yield entries, np.where(line_rows < self.rows, line_rows, -1)
        # Blank lines may follow the last row.
        self._check_count(max(last_filled, min(rows, self.rows)), self.rows, "rows")
        self._check_count(found, self.count, "entries")

    def _split(self) -> Iterator[tuple[Chunk, Fields]]:
        check_shape(self.name, self.rows, self.count)
        return self._context.map(lambda chunk: (chunk, split_fields(chunk)), self._chunks)

    def _first_fields(self, chunk: Chunk, fields: Fields, width: int) -> Array:
        """The index of each line's first field. A line must have `width` fields, or none."""
        sizes = np.diff(fields.offsets)
        if len(wrong := np.flatnonzero((sizes != width) & (sizes > 0))):
            raise self.refuse(chunk.first_line + wrong[0], f"has {sizes[wrong[0]]} fields, not {width}")
        return np.arange(0, len(fields.values), width)

    def _dense_places(self, start: int, stop: int) -> tuple[Array, Array]:
        """The rows and columns of a dense file's values `start` to `stop`. A symmetric one has its lower triangle."""
        places = np.arange(start, stop)
        if not self.mirror:
            columns, rows = np.divmod(places, max(self.rows, 1))
            return rows, columns.astype(np.uint64)
        # Every column but the last has a value, so no more than `stop` of them have begun.
        heights = self.rows - (self.mirror < 0) - np.arange(min(self.rows, stop))
        ends = np.cumsum(heights)
        columns = np.searchsorted(ends, places, "right")
        return self.rows - (ends[columns] - places), columns.astype(np.uint64)

    def _mirrored(self, entries: Entries) -> Entries:
        if not self.mirror:
            return entries
        rows, columns, values = entries.triples
        off = rows != columns
        triples = Triples(
            np.concatenate((rows, columns[off].astype(np.int64))),
            np.concatenate((columns, rows[off].astype(np.uint64))),
            None if values is None else np.concatenate((values, self.mirror * values[off])),
        )
        starts = np.concatenate((entries.value_starts, entries.value_starts[off]))
        return Entries(triples, entries.chunk, starts, int(off.sum()) if self.mirror < 0 else 0)

    def _indices(self, chunk: Chunk, fields: Fields, which: Array, limit: int) -> Array:
        """The numbers in these fields, which count from 1, as indices that count from 0."""
        indices = fields.wholes[which] - np.uint64(1)
        if len(wrong := np.flatnonzero(indices >= limit)):
            line = _line_of(chunk, fields, which[wrong[0]])
            raise self.refuse(line, f"expected an index from 1 to {limit:,}")
        return np.asarray(indices)

    def _values(self, chunk: Chunk, fields: Fields, which: Array) -> Array:
        values = fields.values[which]
        if len(wrong := np.flatnonzero(~np.isfinite(values))):
            line = _line_of(chunk, fields, which[wrong[0]])
            raise self.refuse(line, "expected a finite number, with a decimal point")
        return np.asarray(values)

    def _check_count(self, found: int, claimed: int, what: str) -> None:
        if found != claimed:
            raise InputError(
                f"{self.name}: has {found:,} {what}, but its header says {claimed:,}; it may be truncated"
            )


def _line_of(chunk: Chunk, fields: Fields, field: int) -> int:
    return chunk.first_line + int(np.searchsorted(fields.offsets, field, "right")) - 1


def open_docword(text: Text, context: Context) -> MatrixText:
    """Read the header of a UCI bag-of-words file: its documents, words and entries."""
    matrix = MatrixText(text, "UCI docword", context)
    matrix.rows, matrix.columns, matrix.count = matrix.read_header(3)
    return matrix


def open_cluto(text: Text, context: Context) -> MatrixText:
    """Read the header of a CLUTO file. If it has no count, each line has every value, and else `column value` pairs."""
    matrix = MatrixText(text, "CLUTO", context)
    first = next((line for line in text.sample(50) if not line.lstrip().startswith(("%", "#"))), "")
    matrix.is_dense = len(first.split()) == 2
    matrix.rows, matrix.columns, *count = matrix.read_header(2 if matrix.is_dense else 3)
    matrix.count = count[0] if count else matrix.rows * matrix.columns
    return matrix


def open_mtx(text: Text, context: Context) -> MatrixText:
    """Read the banner and the header of a Matrix Market file."""
    mark, noun, storage, field, symmetry = [*"".join(text.sample(1)).lower().split(), *[""] * 5][:5]
    is_known = storage in ("coordinate", "array") and symmetry in _SYMMETRIES
    if (mark, noun) != ("%%matrixmarket", "matrix") or not is_known:
        raise InputError(
            f"{text.name}, line 1: expected a banner such as `%%MatrixMarket matrix coordinate real "
            "general`; check --format"
        )
    if field not in _FIELDS:
        raise InputError(f"{text.name}, line 1: holds {field} values; save it as real, integer or pattern")
    matrix = MatrixText(text, "Matrix Market", context)
    matrix.is_dense, matrix.mirror = storage == "array", _SYMMETRIES[symmetry]
    matrix.field = "real" if matrix.is_dense and field == "pattern" else field
    rows, columns, *count = matrix.read_header(2 if matrix.is_dense else 3)
    if matrix.mirror and rows != columns:
        raise matrix.refuse(1, "a symmetric matrix must be square")
    stored = rows * (rows + matrix.mirror) // 2 if matrix.mirror else rows * columns
    matrix.rows, matrix.columns, matrix.count = rows, columns, count[0] if count else stored
    return matrix


def read_mtx(text: Text, options: ReadOptions, context: Context) -> Iterator[Batch]:
    """A record for each row of a Matrix Market file."""
    return _rows_of(open_mtx(text, context), context)


def read_docword(text: Text, options: ReadOptions, context: Context) -> Iterator[Batch]:
    """A record for each document of a UCI bag-of-words file."""
    return _rows_of(open_docword(text, context), context)


def _rows_of(matrix: MatrixText, context: Context) -> Iterator[Batch]:
    return gathered_rows(matrix.name, matrix.rows, (entries.triples for entries in matrix.entries()), context)


def read_cluto(text: Text, options: ReadOptions, context: Context) -> Iterator[Batch]:
    """A record for each row of a CLUTO file. Its rows come in order, so none is held back."""
    matrix = open_cluto(text, context)
    for entries, line_rows in matrix.row_entries():
        if len(rows := line_rows[line_rows >= 0]):
            yield from row_batches(matrix.name, range(rows[0], rows[-1] + 1), entries.triples)
