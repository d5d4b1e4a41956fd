"""Copying workbooks without their dropped rows. Every sheet keeps its values and the styles of its cells."""

import copy
import shutil
import tempfile
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from lshjoin.errors import InputError
from lshjoin.io.files import InputFile, name_of, spilling
from lshjoin.io.folders import partitions_of
from lshjoin.io.formats.excel import (
    MAX_ROWS,
    Header,
    Sheet,
    choose_sheet,
    find_header,
    numbered_rows,
    open_workbook,
    reporting_damage,
)
from lshjoin.io.formats.selection import Selection, own_partitions
from lshjoin.io.output.kept import Kept, KeptInFile

Cell = Any  # openpyxl has several classes of cell, with no common one.
_STYLES = ("font", "fill", "border", "alignment", "number_format", "protection")


def copy_workbook(kept: Kept, output: IO[bytes]) -> None:
    """Write the first workbook. Its chosen sheet gets the kept rows of all inputs, with their folders' columns."""
    import openpyxl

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

    def __init__(self, kept: Kept, target: Sheet) -> None:
        self._kept, self._target, self._written = kept, target, 0
        self._columns: list[str] | None = None  # These are the first input's.
        self._name, self._styles = "", dict[int, object]()  # These are the current input's.

    def copy(self, kept: KeptInFile, title: str | None) -> None:
        """Copy the whole sheet of this title, or else the kept rows of the chosen one."""
        self._name, self._styles, options = name_of(kept.source), {}, self._kept.options
        with InputFile(kept.source) as file, InputFile(kept.source) as again:
            workbook, formulas = open_workbook(file), open_workbook(again, with_formulas=True)
            sheet = (
                workbook[title] if title else choose_sheet(self._name, workbook, options, self._kept.context)
            )
            header = None if title else find_header(self._name, sheet, Selection(options))
            rows = self._rows(sheet, formulas[sheet.title])
            for cells in self._kept_rows(rows, kept, header) if header else (cells for _, cells in rows):
                self._target.append(cells)
                self._written += 1
                if self._written > MAX_ROWS:
                    raise InputError(
                        f"{self._name}: the kept rows pass Excel's {MAX_ROWS:,}; use --clusters alone"
                    )

    def _kept_rows(
        self, rows: Iterator[tuple[int, list[Cell]]], kept: KeptInFile, header: Header
    ) -> Iterator[list[Cell]]:
        added, is_first = own_partitions(partitions_of(kept.source), header.names), self._columns is None
        self._columns = self._columns or [*header.names, *added]
        if self._columns != [*header.names, *added]:
            raise InputError(f"{self._name}: its header is not the first file's; use --clusters alone")
        is_kept = dict(zip(np.asarray(kept.locations.numbers).tolist(), kept.keep.tolist(), strict=True))
        width, header_row = len(header.names), None if self._kept.options.no_header else header.last_row
        for number, cells in rows:
            if added and (number in is_kept or number == header_row):
                more = [value.as_py() for value in added.values()] if number in is_kept else list(added)
                cells = [
                    *cells[:width],
                    *[None] * (width - len(cells)),
                    *map(self._plain_cell, more),
                    *cells[width:],
                ]
            if is_kept.get(number, is_first or number > header.last_row):
                yield cells

    def _rows(self, sheet: Sheet, formulas: Sheet) -> Iterator[tuple[int, list[Cell]]]:
        """Each row with its number, empty ones too, as cells of the output."""
        both = zip(*(numbered_rows(self._name, own, as_cells=True) for own in (sheet, formulas)), strict=True)
        reached = 0
        for (number, cells), (_, written) in both:
            yield from ((empty, []) for empty in range(reached + 1, number))
            with reporting_damage(self._name):
                row = [
                    self._copied(cell, own.data_type == "f") for cell, own in zip(cells, written, strict=True)
                ]
            reached = number
            yield number, row

    def _copied(self, cell: Cell, is_formula: bool) -> Cell:
        """A formula would point to other cells once rows have gone, so its last value is written in its place."""
        if is_formula:
            if cell.value is None and cell.data_type == "n":
                raise InputError(
                    f"{self._name}: the formula in {cell.coordinate} has no stored value, and cannot be moved; "
                    "save the workbook from a spreadsheet program, or use --clusters alone"
                )
            self._kept.context.warn("the kept workbook has the values of the formulas, and not the formulas")
        style = getattr(cell, "_style_id", 0)
        if cell.value is None and not style:
            return None
        new = self._plain_cell(cell.value)
        new.data_type = "e" if cell.data_type == "e" else new.data_type
        if style in self._styles:
            new._style = copy.copy(self._styles[style])
        elif style:
            for name in _STYLES:
                setattr(new, name, copy.copy(getattr(cell, name)))
            self._styles[style] = new._style
        return new

    def _plain_cell(self, value: object) -> Cell:
        from openpyxl.cell import WriteOnlyCell

        cell = WriteOnlyCell(self._target, value)
        if isinstance(value, str):  # A text that starts with `=` would become a formula.
            cell.data_type = "s"
        return cell
