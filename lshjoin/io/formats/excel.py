"""One sheet of an Excel workbook, through openpyxl. Every cell is text, as in CSV."""

import contextlib
import datetime
import importlib
import itertools
import warnings
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa

from lshjoin.data.model import SourceLocations
from lshjoin.errors import InputError, LshjoinError, ResourceError
from lshjoin.io.column_paths import matching_columns
from lshjoin.io.files import InputFile, check_archive
from lshjoin.io.formats.column_choice import Candidates, Selection
from lshjoin.io.formats.table_rows import Rows
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.context import Context

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet as Sheet

    from lshjoin.io.formats.excel_cells import Row

MAX_ROWS = 1 << 20  # This is Excel's own limit.
_MAX_TITLE_ROWS = 20
_ROWS_PER_PART, _BYTES_PER_PART = 1 << 13, 1 << 20


class Header(NamedTuple):
    """The names of a sheet's columns, and the number of the last row above the records."""

    names: list[str]
    last_row: int


@contextlib.contextmanager
def reporting_damage(name: str) -> Iterator[None]:
    """Turn any failure in the `with` block into an error about the workbook `name`. openpyxl raises all kinds."""
    try:
        with warnings.catch_warnings():
            # What is left to warn of changes no value: styles, extensions and the like that it passes over. `dedup`
            # says itself what it does not copy.
            warnings.filterwarnings("ignore", module="openpyxl")
            yield
    except LshjoinError:
        raise
    except Exception as error:
        # openpyxl wraps some errors in one that says only which step failed.
        cause = " ".join(str(error.__cause__ or error).split())[:200] or type(error).__name__
        raise InputError(
            f"{name}: not a whole, sound Excel workbook ({cause}); save it again as .xlsx, without a password"
        ) from None


def open_workbook(file: InputFile) -> "Workbook":
    """Open a workbook for reading its rows in order."""
    try:
        importlib.import_module("openpyxl")
    except ImportError:
        raise ResourceError(f"{file.name}: reading Excel needs `pip install 'lshjoin[excel]'`") from None
    from lshjoin.io.formats.excel_cells import load_workbook

    stream = file.seekable()
    with reporting_damage(file.name):
        check_archive(stream)
        workbook = load_workbook(stream)
    file.callback(workbook.close)
    return workbook


def checked_rows(name: str, sheet: "Sheet") -> Iterator["Row"]:
    """The rows of a sheet of the workbook `name`. Any damage raises an error that names the workbook."""
    from lshjoin.io.formats.excel_cells import saved_rows

    rows = saved_rows(sheet)
    while True:
        with reporting_damage(name):
            part = list(itertools.islice(rows, 256))
            if part and part[-1].number > MAX_ROWS:
                raise ValueError(f"it has over {MAX_ROWS:,} rows")
        if not part:
            return
        yield from part


def refuse_uncomputed(name: str, row: "Row", places: Iterable[int], other_remedy: str = "") -> None:
    """Refuse a formula at one of these places of a row, if no program has calculated it."""
    for place in places:
        if place < len(row.cells) and (cell := row.cells[place]).is_uncomputed:
            from openpyxl.utils import get_column_letter

            saved = "no stored value" if cell.value is None else "only the placeholder 0 as its value"
            raise InputError(
                f"{name}, row {row.number}: the formula in {get_column_letter(place + 1)}{row.number} has {saved}; "
                f"recalculate and save the workbook in a spreadsheet program{other_remedy}"
            )


def choose_sheet(name: str, workbook: "Workbook", options: ReadOptions, context: Context) -> "Sheet":
    """The sheet that `--sheet` names, or else the first visible one that is not empty."""
    sheets = {sheet.title: sheet for sheet in workbook.worksheets}
    titles = ", ".join(map(repr, sheets))
    if wanted := options.sheet:
        if found := matching_columns(list(sheets), wanted):
            return sheets[found[0]]
        if wanted.isdecimal() and len(wanted) < 9 and 1 <= int(wanted) <= len(sheets):
            return list(sheets.values())[int(wanted) - 1]
    if wanted or not sheets:
        raise InputError(f"{name}: has no sheet {wanted or ''!r}; its sheets are {titles or 'none'}")
    filled = [sheet for sheet in sheets.values() if any(map(_may_be_filled, checked_rows(name, sheet)))]
    visible = [sheet for sheet in filled if sheet.sheet_state == "visible"] or filled or list(sheets.values())
    if len(visible) > 1 and filled:
        context.warn(f"{name}: only its sheet {visible[0].title!r} is read, of {titles}; choose with --sheet")
    return visible[0]


def find_header(name: str, sheet: "Sheet", selection: Selection) -> Header | None:
    """The first row that names an expected column or has several cells, below any titles. None for an empty sheet."""
    options = selection.options
    below = (row for row in checked_rows(name, sheet) if row.number > options.skip_rows)
    rows = [
        (row.number, [cell_text(cell.value) for cell in row.cells])
        for row in itertools.islice(filter(_may_be_filled, below), _MAX_TITLE_ROWS)
    ]
    if not rows:
        return None
    if options.no_header:
        width = max(len(cells) for _, cells in rows)
        return Header([str(place + 1) for place in range(width)], options.skip_rows)
    # A row of one cell may be a title, so the search ends with the first row that has several.
    several = next((place for place, (_, cells) in enumerate(rows) if sum(map(bool, cells)) > 1), None)
    possible = rows if several is None else rows[: several + 1]

    def merit(row: tuple[int, list[str]]) -> tuple[int, bool]:
        named = sum(bool(matching_columns(row[1], name)) for name in selection.expected)
        return named, sum(map(bool, row[1])) > 1

    number, names = max(possible, key=merit)
    return Header(names, number)


def sheet_rows(file: InputFile, selection: Selection, context: Context) -> Iterator[Rows]:
    """The rows under the header, numbered as Excel numbers them. An empty row is not a record."""
    sheet = choose_sheet(file.name, open_workbook(file), selection.options, context)
    if (header := find_header(file.name, sheet, selection)) is None:
        return
    chosen = selection.choose(file.name, header.names, Candidates(list(filter(None, header.names))))
    places = [header.names.index(path.column) for path in chosen.stored]
    records = _records(file.name, sheet, header, places)
    while part := _next_part(records):
        columns = {
            path: pa.array([cells[place] for _, cells in part], pa.string())
            for place, path in enumerate(chosen.stored)
        }
        numbers = np.array([number for number, _ in part])
        yield Rows.of(SourceLocations(file.name, "row", numbers), columns, chosen)


def _records(name: str, sheet: "Sheet", header: Header, places: list[int]) -> Iterator[tuple[int, list[str]]]:
    """The number of each record's row, and its texts at these places."""
    for row in checked_rows(name, sheet):
        if row.number > header.last_row:
            refuse_uncomputed(name, row, places)
            if _is_filled(row):
                cells = row.cells
                yield row.number, [cell_text(cells[at].value) if at < len(cells) else "" for at in places]


def _next_part(records: Iterator[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
    part, size = [], 0
    for record in records:
        part.append(record)
        size += sum(map(len, record[1]))
        if len(part) == _ROWS_PER_PART or size >= _BYTES_PER_PART:
            break
    return part


def cell_text(value: object) -> str:
    """A cell's value as a CSV file would have it, without its number format."""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, float) and value.is_integer() and abs(value) <= 2**53:
        return str(int(value))
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return str(value.date())
    return "" if value is None else str(value)


def _is_filled(row: "Row") -> bool:
    return any(cell.value is not None and str(cell.value).strip() for cell in row.cells)


def _may_be_filled(row: "Row") -> bool:
    return _is_filled(row) or any(cell.is_uncomputed for cell in row.cells)
