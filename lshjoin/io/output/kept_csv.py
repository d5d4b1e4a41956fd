"""Copying the kept rows of CSV and TSV files under one header, in one dialect."""

from collections.abc import Sequence
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa

from lshjoin.data.batch import span_items
from lshjoin.data.model import number_array
from lshjoin.errors import InputError
from lshjoin.io.formats.column_choice import Selection, added_partitions
from lshjoin.io.formats.delimited import Dialect, csv, find_dialect, uses_quotes
from lshjoin.io.output.kept import Kept, KeptInFile, unlike_error
from lshjoin.io.output.kept_lines import copy_lines, dropped_lines
from lshjoin.io.output.line_copies import NO_LINES, LineCopy, write_lines


class _Table(NamedTuple):
    """One input file that is not empty."""

    file: KeptInFile
    dialect: Dialect
    header_line: int  # The header ends on this line, and the rows follow it.
    uses_quotes: bool | None
    added: dict[str, pa.Scalar]  # These are the columns that its folders name.


def copy_csv(kept: Kept, output: IO[bytes]) -> None:
    """Copy the kept rows under the first file's header, each with any columns that its folders name."""
    if len(kept.sources) == 1 and not kept.sources[0].partitions:
        copy_lines(kept, output)
        return
    tables, copies = _tables(kept), list[LineCopy]()
    is_quoted = _check_alike(tables)
    for table in tables:
        firsts, lasts = number_array(table.file.locations.numbers), table.file.locations.last_lines
        inner = NO_LINES if lasts is None else span_items(firsts, lasts - firsts)
        above = np.arange(1, table.header_line + 1)
        dropped = np.concatenate((above if copies else NO_LINES, dropped_lines(table.file)))
        copy = LineCopy(table.file.source, dropped, np.concatenate((above[:-1], inner)))
        if table.added:
            header = NO_LINES if kept.options.no_header else above[-1:]
            edited = np.sort(np.concatenate((header, inner, firsts if lasts is None else lasts)))
            adder = _CellAdder(table, is_quoted, set(inner.tolist()))
            copy = copy._replace(edited=edited, edit=adder.edit, added_text=adder.names + adder.values)
        copies.append(copy)
    write_lines(kept, copies, output)


def _tables(kept: Kept) -> list[_Table]:
    """Find the dialect and the header of each input file that is not empty."""
    tables: list[_Table] = []
    known = b""  # This is the previous file's first line, if that was its header.
    for file in kept.by_file():
        with kept.text_of(file.source) as text:
            if not text.sample(1):
                continue
            if not (known and text.first.text.startswith(known)):
                dialect = find_dialect(text, Selection(kept.options))
                known = text.first.text[: text.first.text.index(b"\n") + 1] * (dialect.lines_above == 1)
            header_line = text.first.first_line - 1 + dialect.lines_above
            added = added_partitions(file.source.partitions, dialect.names)
            tables.append(_Table(file, dialect, header_line, uses_quotes(text, dialect, kept.options), added))
    return tables


def _check_alike(tables: Sequence[_Table]) -> bool:
    """Refuse tables whose rows cannot share a file. Returns whether quotes enclose fields in that file."""
    for table in tables[1:]:
        if table.dialect.delimiter != tables[0].dialect.delimiter:
            raise unlike_error(table.file.source, "its separator is not the first file's")
        if [*table.dialect.names, *table.added] != [*tables[0].dialect.names, *tables[0].added]:
            raise unlike_error(table.file.source, "its header is not the first file's")
    sources = {table.uses_quotes: table.file.source for table in reversed(tables)}
    if True in sources and False in sources:
        cause = f"its quotes are just characters, but those of {sources[True]} enclose fields"
        raise unlike_error(sources[False], cause, "give --no-quotes if none do, or ")
    return False not in sources


class _CellAdder:
    """Adds the columns of a table's folders to its lines, straight after the columns that its header has."""

    def __init__(self, table: _Table, is_quoted: bool, inner_lines: set[int]) -> None:
        self._table, self._is_quoted, self._inner_lines = table, is_quoted, inner_lines
        self._delimiter, self._width = table.dialect.delimiter, len(table.dialect.names)
        self.names = "".join(map(self._cell, table.added))
        self.values = "".join(self._cell(value.as_py()) for value in table.added.values())
        self._earlier_lines: list[bytes] = []  # These belong to a row that has not ended yet.

    def edit(self, line: bytes, number: int) -> bytes:
        """The whole row that ends on this line, with the added cells; nothing if the row goes on."""
        if number in self._inner_lines:
            self._earlier_lines.append(line)
            return b""
        content = line.rstrip(b"\r\n")
        row, self._earlier_lines = b"".join((*self._earlier_lines, content)).decode(), []
        row = row + self.names if number == self._table.header_line else self._fitted(row) + self.values
        return row.encode() + line[len(content) :]

    def _fitted(self, row: str) -> str:
        """The row with as many cells as the header. It may have lacked its last ones, or had further empty ones."""
        if self._is_quoted and '"' in row:
            try:
                cells = next(csv.reader([row], delimiter=self._delimiter, strict=True))
            except csv.Error:  # `--on-error skip` has passed over this row, which stays as it is.
                return row
        else:
            cells = row.split(self._delimiter)
        if len(cells) <= self._width:
            return row + self._delimiter * (self._width - len(cells))
        return row if any(cells[self._width :]) else row.rsplit(self._delimiter, len(cells) - self._width)[0]

    def _cell(self, value: object) -> str:
        """A value as a further cell, with the delimiter before it."""
        text = "" if value is None else str(value)
        if self._is_quoted and set(text) & set(f'{self._delimiter}"\r\n'):
            text = '"' + text.replace('"', '""') + '"'
        elif set(text) & set(f"{self._delimiter}\r\n"):
            raise InputError(
                f"{self._table.file.source}: its folder's {text!r} cannot be a cell of a file without "
                "quoting; give -o a folder"
            )
        return self._delimiter + text
