"""Copying workbooks without their dropped rows. Every sheet keeps its values and the styles of its cells."""

import copy
import datetime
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
from openpyxl.styles.fonts import DEFAULT_FONT
from openpyxl.styles.numbers import BUILTIN_FORMATS_MAX_SIZE
from openpyxl.utils.datetime import to_excel
from openpyxl.utils.indexed_list import IndexedList
from openpyxl.worksheet._read_only import ReadOnlyWorksheet
from openpyxl.worksheet._reader import WorkSheetParser
from openpyxl.worksheet._write_only import WriteOnlyWorksheet
from openpyxl.worksheet.dimensions import ColumnDimension, RowDimension
from openpyxl.xml.constants import XLSM, XLSX, XLTM, XLTX

from lshjoin.errors import InputError
from lshjoin.io.files import InputFile, plain_suffix, spilling
from lshjoin.io.formats.column_choice import Selection, added_partitions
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
from lshjoin.io.output.kept import Kept, KeptInFile, unlike_error

_STYLES = ("font", "fill", "border", "alignment", "number_format", "protection")
# Excel refuses to open a file whose content type does not fit its name.
_CONTENT_TYPES = {".xlsm": XLSM, ".xltx": XLTX, ".xltm": XLTM}
# These cannot be copied, since they point to rows that may have gone. Each key is a path in the archive.
_UNCOPIED_PARTS = {
    "xl/vbaProject": "macros",
    "xl/charts/": "charts",
    "xl/media/": "images",
    "xl/comments": "comments",
    "xl/tables/": "table definitions",
    "xl/pivotTables/": "pivot tables",
}


class _Workbook(openpyxl.Workbook):
    """A new workbook with the properties, theme and epoch of `source`, and the content type that fits `name`."""

    mime_type = XLSX

    def __init__(self, source: openpyxl.Workbook, name: str) -> None:
        super().__init__(write_only=True, iso_dates=True)  # A date that is saved as a number stays one.
        self.mime_type = _CONTENT_TYPES.get(plain_suffix(name), XLSX)
        self.epoch, self.properties = source.epoch, source.properties
        self.custom_doc_props = source.custom_doc_props
        # A style names its colours by their places in these, and a cell without one has the first font.
        self.loaded_theme, self._colors = source.loaded_theme, source._colors
        self._fonts = IndexedList(source._fonts[:1] or [DEFAULT_FONT])


def copy_workbook(kept: Kept, output: IO[bytes]) -> None:
    """Write the first workbook. Its chosen sheet gets the kept rows of all inputs, with their folders' columns."""
    files, spec = list(kept.by_file()), kept.options
    with InputFile(files[0].source) as file:
        workbook = open_workbook(file)
        name = str(spec.output) if spec.output and not spec.writes_folder else file.name
        result = _Workbook(workbook, name)
        chosen = choose_sheet(file.name, workbook, spec, kept.context).title
        titles = [(sheet.title, sheet.sheet_state) for sheet in workbook.worksheets]
    uncopied = set[str]()
    try:
        for title, state in titles:
            target = result.create_sheet(title)
            target.sheet_state, copier = state, _SheetCopier(kept, target, uncopied)
            for source in files if title == chosen else files[:1]:
                copier.copy(source, None if title == chosen else title)
        if uncopied:
            kept.context.warn(
                f"the kept workbook lacks the input's {', '.join(sorted(uncopied))}; to keep them, use --clusters "
                "alone, and delete the rows in a spreadsheet program"
            )
        # The archive is written with seeks, which a pipe or a compressor would not allow.
        with spilling(), tempfile.TemporaryFile() as whole:
            result.save(whole)
            whole.seek(0)
            shutil.copyfileobj(whole, output)
    finally:
        for sheet in result.worksheets:  # An open one would complain, with a traceback, when it is collected.
            if not sheet.closed:
                sheet.close()


def _uncopied_in_workbook(workbook: openpyxl.Workbook) -> Iterator[str]:
    """What a workbook holds outside its sheets' own files, and a copy does not."""
    for part in workbook._archive.namelist():
        yield from (what for start, what in _UNCOPIED_PARTS.items() if part.startswith(start))
    if workbook.defined_names or any(sheet.defined_names for sheet in workbook.worksheets):
        yield "named ranges"


def _uncopied_in_sheet(parser: WorkSheetParser) -> Iterator[str]:
    """What a sheet that has been read to its end holds after its rows."""
    found = {
        "merged cells": parser.merged_cells and parser.merged_cells.mergeCell,
        "links": parser.hyperlinks.hyperlink,
        "conditional formats": parser.formatting,
        "filters": getattr(parser, "auto_filter", None),
        "validation rules": getattr(parser, "data_validations", None),
        "protection": getattr(parser, "protection", None),
    }
    return (what for what, value in found.items() if value)


class _SheetCopier:
    """Appends rows of the inputs to one sheet of the output, and adds to `uncopied` what else they hold."""

    def __init__(self, kept: Kept, target: WriteOnlyWorksheet, uncopied: set[str]) -> None:
        self._kept, self._target, self._written, self._uncopied = kept, target, 0, uncopied
        self._columns: list[str] | None = None  # These are the first input's.
        self._name, self._styles = "", dict[int, object]()  # These are the current input's.

    def copy(self, kept: KeptInFile, title: str | None) -> None:
        """Copy the whole sheet of this title, or else the kept rows of the chosen one."""
        self._name, self._styles = str(kept.source), {}
        options, context = self._kept.options, self._kept.context
        with InputFile(kept.source) as file:
            workbook = open_workbook(file)
            sheet = workbook[title] if title else choose_sheet(self._name, workbook, options, context)
            header = None if title else find_header(self._name, sheet, Selection(options))
            self._uncopied.update(_uncopied_in_workbook(workbook))
            if kept.source is not self._kept.sources[0] and len(workbook.worksheets) > 1:
                self._uncopied.add("other sheets in the later workbooks")
            rows = self._rows(sheet)
            for row in self._kept_rows(rows, kept, header) if header else rows:
                self._append(row, sheet)

    def _kept_rows(self, rows: Iterator[Row], kept: KeptInFile, header: Header) -> Iterator[Row]:
        """Yield the rows to write, with the columns of the file's folders. Only the first file keeps its header."""
        added, is_first = added_partitions(kept.source.partitions, header.names), self._columns is None
        self._columns = self._columns or [*header.names, *added]
        if self._columns != [*header.names, *added]:
            raise unlike_error(kept.source, "its header is not the first file's")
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
            yield from (Row(empty, [], {}, row.parser) for empty in range(reached + 1, row.number))
            reached = row.number
            yield row
        if reached:
            self._uncopied.update(_uncopied_in_sheet(row.parser))

    def _append(self, row: Row, sheet: ReadOnlyWorksheet) -> None:
        refuse_uncomputed(self._name, row, range(len(row.cells)), ", or use --clusters alone")
        with reporting_damage(self._name):
            if not self._written:  # A sheet states its columns before its first row.
                self._copy_layout(row.parser)
            cells = [self._copied(cell, sheet) for cell in row.cells]
            self._written += 1
            height = row.attributes.get("ht") if row.attributes.get("customHeight") in ("1", "true") else None
            is_hidden = row.attributes.get("hidden") in ("1", "true")
            if height or is_hidden:
                dimension = RowDimension(self._target, ht=height, hidden=is_hidden)
                self._target.row_dimensions[self._written] = dimension
        if self._written > MAX_ROWS:
            raise InputError(f"{self._name}: the kept rows pass Excel's {MAX_ROWS:,}; use --clusters alone")
        self._target.append(cells)
        self._target.row_dimensions.pop(self._written, None)

    def _copy_layout(self, parser: WorkSheetParser) -> None:
        """Copy the columns' widths, and the views, which hold frozen panes and the direction of writing."""
        if views := getattr(parser, "views", None):
            self._target.views = views
            for view in views.sheetView:
                view.tabSelected, view.workbookViewId = None, 0  # The new workbook opens at its first sheet.
        for letter, saved in parser.column_dimensions.items():
            kept = {name: saved[name] for name in ("min", "max", "width", "hidden") if name in saved}
            self._target.column_dimensions[letter] = ColumnDimension(self._target, letter, **kept)

    def _copied(self, cell: Cell, sheet: ReadOnlyWorksheet) -> WrittenCell | None:
        """Copy a cell with its style, or return None if it has neither value nor style.

        A formula would point to other cells once rows have gone, so its last value is written in its place.
        """
        if cell.is_formula:
            self._kept.context.warn("the kept workbook has the values of the formulas, and not the formulas")
        if cell.value is None and not cell.style:
            return None
        new = self._plain_cell(cell, sheet.parent.epoch)
        if cell.style in self._styles:
            new._style = copy.copy(self._styles[cell.style])
        elif cell.style:
            styled = ReadOnlyCell(sheet, 1, 1, None, style_id=cell.style)
            for name in _STYLES:
                setattr(new, name, copy.copy(getattr(styled, name)))
            # openpyxl takes a built-in format that it does not know, such as a Japanese date's, for "General".
            if styled.style_array.numFmtId < BUILTIN_FORMATS_MAX_SIZE:
                new._style.numFmtId = styled.style_array.numFmtId
            self._styles[cell.style] = new._style
        return new

    def _plain_cell(self, cell: Cell, epoch: datetime.datetime) -> WrittenCell:
        """Copy just the value. openpyxl's setter cuts numbers to 16 digits, and takes a leading `=` for a formula."""
        value, new = cell.value, WriteOnlyCell(self._target)
        if isinstance(value, str):
            new._value, new.data_type = escaped(value), "e" if cell.is_error else "s"
        elif cell.digits and isinstance(value, datetime.datetime) and epoch != self._target.parent.epoch:
            # The input counts its days from another year.
            new._value = repr(to_excel(value, self._target.parent.epoch))
        elif cell.digits:
            new._value = cell.digits
        elif type(value) is int or (isinstance(value, float) and math.isfinite(value)):
            new._value = repr(value)
        else:
            new.value = value
        return new
