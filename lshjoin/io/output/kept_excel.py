"""Copying workbooks without their dropped rows. Every sheet keeps its values and the styles of its cells."""

import copy
import math
import shutil
import tempfile
from collections.abc import Iterator
from typing import IO

import numpy as np
import openpyxl
from openpyxl.cell import Cell as WrittenCell
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.read_only import ReadOnlyCell
from openpyxl.worksheet._read_only import ReadOnlyWorksheet
from openpyxl.worksheet._write_only import WriteOnlyWorksheet
from openpyxl.worksheet.dimensions import ColumnDimension

from lshjoin.errors import InputError
from lshjoin.io.files import InputFile, name_of, spilling
from lshjoin.io.folders import partitions_of
from lshjoin.io.formats.excel import (
    MAX_ROWS,
    Header,
    checked_rows,
    choose_sheet,
    find_header,
    open_workbook,
    refuse_uncomputed,
    reporting_damage,
)
from lshjoin.io.formats.excel_cells import Cell, Row, escaped
from lshjoin.io.formats.selection import Selection, own_partitions
from lshjoin.io.output.kept import Kept, KeptInFile

_STYLES = ("font", "fill", "border", "alignment", "number_format", "protection")


def copy_workbook(kept: Kept, output: IO[bytes]) -> None:
    """Write the first workbook. Its chosen sheet gets the kept rows of all inputs, with their folders' columns."""
    result = openpyxl.Workbook(write_only=True)
    files = list(kept.by_file())
    try:
        with InputFile(files[0].source) as file:
            workbook = open_workbook(file)
            result.epoch = workbook.epoch
            chosen = choose_sheet(file.name, workbook, kept.options, kept.context).title
            titles = [(sheet.title, sheet.sheet_state) for sheet in workbook.worksheets]
        for title, state in titles:
            target = result.create_sheet(title)
            target.sheet_state, copier = state, _SheetCopier(kept, target)
            for own in files if title == chosen else files[:1]:
                copier.copy(own, None if title == chosen else title)
        # The archive is written with seeks, which a pipe or a compressor would not allow.
        with spilling(), tempfile.TemporaryFile() as whole:
            result.save(whole)
            whole.seek(0)
            shutil.copyfileobj(whole, output)
    finally:
        for sheet in result.worksheets:  # An open one would complain, with a traceback, when it is collected.
            if not sheet.closed:
                sheet.close()


class _SheetCopier:
    """Appends rows of the inputs to one sheet of the output."""

    def __init__(self, kept: Kept, target: WriteOnlyWorksheet) -> None:
        self._kept, self._target, self._written = kept, target, 0
        self._columns: list[str] | None = None  # These are the first input's.
        self._name, self._styles = "", dict[int, object]()  # These are the current input's.

    def copy(self, kept: KeptInFile, title: str | None) -> None:
        """Copy the whole sheet of this title, or else the kept rows of the chosen one."""
        self._name, self._styles, options = name_of(kept.source), {}, self._kept.options
        with InputFile(kept.source) as file:
            workbook = open_workbook(file)
            sheet = (
                workbook[title] if title else choose_sheet(self._name, workbook, options, self._kept.context)
            )
            header = None if title else find_header(self._name, sheet, Selection(options))
            rows = self._rows(sheet)
            for row in self._kept_rows(rows, kept, header) if header else rows:
                self._append(row, sheet)

    def _kept_rows(self, rows: Iterator[Row], kept: KeptInFile, header: Header) -> Iterator[Row]:
        added, is_first = own_partitions(partitions_of(kept.source), header.names), self._columns is None
        self._columns = self._columns or [*header.names, *added]
        if self._columns != [*header.names, *added]:
            raise InputError(f"{self._name}: its header is not the first file's; use --clusters alone")
        is_kept = dict(zip(np.asarray(kept.locations.numbers).tolist(), kept.keep.tolist(), strict=True))
        width, header_row = len(header.names), None if self._kept.options.no_header else header.last_row
        for row in rows:
            number, cells = row.number, row.cells
            if added and (number in is_kept or number == header_row):
                more = [value.as_py() for value in added.values()] if number in is_kept else list(added)
                cells = [*cells[:width], *[Cell()] * (width - len(cells)), *map(Cell, more), *cells[width:]]
            if is_kept.get(number, is_first or number > header.last_row):
                yield row._replace(cells=cells)

    def _rows(self, sheet: ReadOnlyWorksheet) -> Iterator[Row]:
        """Each row, and an empty one for each that the sheet has not saved."""
        reached = 0
        for row in checked_rows(self._name, sheet):
            yield from (Row(empty, [], columns=row.columns) for empty in range(reached + 1, row.number))
            reached = row.number
            yield row

    def _append(self, row: Row, sheet: ReadOnlyWorksheet) -> None:
        refuse_uncomputed(self._name, row, range(len(row.cells)), ", or use --clusters alone")
        with reporting_damage(self._name):
            if not self._written:  # A sheet states its columns before its first row.
                self._copy_columns(row)
            cells = [self._copied(cell, sheet) for cell in row.cells]
        self._written += 1
        if self._written > MAX_ROWS:
            raise InputError(f"{self._name}: the kept rows pass Excel's {MAX_ROWS:,}; use --clusters alone")
        if row.is_hidden:
            self._target.row_dimensions[self._written].hidden = True
        self._target.append(cells)
        self._target.row_dimensions.pop(self._written, None)

    def _copy_columns(self, row: Row) -> None:
        for letter, saved in row.columns.items():
            kept = {name: saved[name] for name in ("min", "max", "width", "hidden") if name in saved}
            self._target.column_dimensions[letter] = ColumnDimension(self._target, letter, **kept)

    def _copied(self, cell: Cell, sheet: ReadOnlyWorksheet) -> WrittenCell | None:
        """A formula would point to other cells once rows have gone, so its last value is written in its place."""
        if cell.is_formula:
            self._kept.context.warn("the kept workbook has the values of the formulas, and not the formulas")
        if cell.value is None and not cell.style:
            return None
        new = self._plain_cell(cell)
        if cell.style in self._styles:
            new._style = copy.copy(self._styles[cell.style])
        elif cell.style:
            styled = ReadOnlyCell(sheet, 1, 1, None, style_id=cell.style)
            for name in _STYLES:
                setattr(new, name, copy.copy(getattr(styled, name)))
            self._styles[cell.style] = new._style
        return new

    def _plain_cell(self, cell: Cell) -> WrittenCell:
        """openpyxl's own way cuts numbers to 16 digits, and takes a text that starts with `=` for a formula."""
        value, new = cell.value, WriteOnlyCell(self._target)
        if isinstance(value, str):
            new._value, new.data_type = escaped(value), "e" if cell.is_error else "s"
        elif type(value) is int or (isinstance(value, float) and math.isfinite(value)):
            new._value = repr(value)
        else:
            new.value = value
        return new
