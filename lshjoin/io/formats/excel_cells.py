"""The cells of a workbook as they were saved.

openpyxl's own rows hide whether a value is a formula's, and whether a row is hidden. It also damages the escapes in
shared texts, and turns a number that only has the format of a date into an error. So its parsers are extended here,
and this module is imported only once a workbook is opened.
"""

import contextlib
import re
from collections.abc import Iterator, Mapping
from typing import IO, NamedTuple
from xml.etree.ElementTree import Element

from openpyxl import Workbook
from openpyxl.cell.text import Text
from openpyxl.reader.excel import ExcelReader
from openpyxl.utils.datetime import WINDOWS_EPOCH, from_excel
from openpyxl.workbook.properties import CalcProperties
from openpyxl.worksheet._read_only import ReadOnlyWorksheet
from openpyxl.worksheet._reader import FORMULA_TAG, VALUE_TAG, WorkSheetParser
from openpyxl.xml.constants import SHARED_STRINGS, SHEET_MAIN_NS
from openpyxl.xml.functions import iterparse

_ESCAPE = re.compile(r"_x([0-9A-Fa-f]{4})_")
_NOT_IN_XML = r"\x00-\x08\x0b-\x1f\ufffe\uffff"  # XML would turn a carriage return into a line feed.
_NEEDS_ESCAPE = re.compile(rf"[{_NOT_IN_XML}]|_(?=x[0-9A-Fa-f]{{4}}[_{_NOT_IN_XML}])")
# openpyxl reports this attribute as set where a workbook lacks it, so the XML itself is searched.
_ASKS_FOR_CALCULATION = re.compile(rb"""calcPr\s[^>]*fullCalcOnLoad\s*=\s*["'](?:1|true)""")
_FALSE_LEAP_DAY = 60  # Excel counts a 29 February 1900, which openpyxl takes for the day before.


class Cell(NamedTuple):
    """One cell. A formula has the value that was saved with it."""

    value: object = None
    is_error: bool = False
    style: int = 0
    is_formula: bool = False
    is_uncomputed: bool = False  # It is a formula whose saved value is absent, or only a placeholder.
    digits: str | None = None  # This is the file's spelling of a number, or of a date that is saved as one.


class Row(NamedTuple):
    """One row, by Excel's number for it, with a cell for each column up to its last."""

    number: int
    cells: list[Cell]
    attributes: Mapping[str, str]  # These say whether it is hidden, and how high it is.
    # This holds what the sheet states outside its rows, such as the columns' widths, as far as it has been read.
    parser: WorkSheetParser


def unescaped(text: str) -> str:
    """The text that a saved one stands for. `_x000D_` is a UTF-16 code unit, here a carriage return."""
    if "_x" not in text:
        return text
    units = _ESCAPE.sub(lambda escape: chr(int(escape[1], 16)), text)
    return units.encode("utf-16-le", "surrogatepass").decode("utf-16-le", "replace")


def escaped(text: str) -> str:
    """The text as a workbook must save it, so that `unescaped` gives it back."""
    return _NEEDS_ESCAPE.sub(lambda found: f"_x{ord(found[0]):04X}_", text)


def load_workbook(stream: IO[bytes]) -> Workbook:
    """Open a workbook for `saved_rows`."""
    reader = _Reader(stream, read_only=True, data_only=True, keep_links=False)
    reader.read()
    settings = reader.archive.read(reader.parser.workbook_part_name)
    workbook: Workbook = reader.wb
    workbook.calculation = CalcProperties(fullCalcOnLoad=bool(_ASKS_FOR_CALCULATION.search(settings)))
    return workbook


def saved_rows(sheet: ReadOnlyWorksheet) -> Iterator[Row]:
    """Each row that the sheet has saved. The size that it states is ignored, since some programs state too little."""
    with sheet._get_source() as source:
        parser, reached, empty = _Parser(source, sheet), 0, Cell()
        for number, found in parser.parse():
            if number <= reached:
                raise ValueError(f"its row {number} is out of order")
            cells, reached = [empty] * max((column for column, _ in found), default=0), number
            for column, cell in found:
                cells[column - 1] = cell
            yield Row(number, cells, parser.row_dimensions.pop(str(number), {}), parser)


class _Reader(ExcelReader):
    def read_strings(self) -> None:
        """Read the shared texts with their escapes intact."""
        if (part := self.package.find(SHARED_STRINGS)) is None:
            return
        with self.archive.open(part.PartName[1:]) as source:
            for _, node in iterparse(source):
                if node.tag == f"{{{SHEET_MAIN_NS}}}si":
                    self.shared_strings.append(Text.from_tree(node).content)
                    node.clear()

    def read_worksheets(self) -> None:
        """Refuse a workbook that lacks a sheet. openpyxl passes over it, so that another would be read instead."""
        for sheet, relation in self.parser.find_sheets():
            if relation.target not in self.valid_files:
                raise ValueError(f"its sheet {sheet.name!r} is missing")
        super().read_worksheets()


class _Parser(WorkSheetParser):
    def __init__(self, source: IO[bytes], sheet: ReadOnlyWorksheet) -> None:
        workbook = sheet.parent
        super().__init__(source, sheet._shared_strings, data_only=True, epoch=workbook.epoch)
        self._date_styles, self._duration_styles = workbook._date_formats, workbook._timedelta_formats
        self._has_placeholders = workbook.calculation.fullCalcOnLoad

    def parse_cell(self, element: Element) -> tuple[int, Cell]:
        """The number of a cell's column, and the cell."""
        parsed = super().parse_cell(element)
        value, is_formula = parsed["value"], element.find(FORMULA_TAG) is not None
        style, digits = parsed["style_id"] or 0, None
        if parsed["data_type"] == "n" and value is not None:
            digits = element.findtext(VALUE_TAG)
            value = self._as_date(value, style) if style in self._date_styles else value
        return parsed["column"], Cell(
            unescaped(value) if isinstance(value, str) else value,
            parsed["data_type"] == "e",
            style,
            is_formula,
            is_formula and self._is_uncomputed(element),
            digits,
        )

    def _as_date(self, serial: float, style: int) -> object:
        """The date, time or duration that a number in such a style stands for; the number itself if there is none."""
        is_duration = style in self._duration_styles
        if is_duration or self.epoch != WINDOWS_EPOCH or serial // 1 != _FALSE_LEAP_DAY:
            with contextlib.suppress(OverflowError, ValueError):
                return from_excel(serial, self.epoch, is_duration)
        return serial

    def _is_uncomputed(self, formula: Element) -> bool:
        """Whether a formula lacks a true value.

        A library that cannot calculate saves 0 or nothing, and asks the next program to calculate everything.
        """
        saved, kind = formula.findtext(VALUE_TAG), formula.get("t", "n")
        if kind == "n":
            return not saved or (self._has_placeholders and saved == "0")
        return saved is None and kind != "inlineStr"
