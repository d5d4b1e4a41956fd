"""CSV and TSV. Every cell is text, as typed.

Arrow reads the chunks that hold no quoting. It accepts broken quoting in silence and cannot name a
line, so the others go through Python's strict reader.
"""

import importlib.util
import io
import itertools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from lshjoin.data.model import SourceLocations
from lshjoin.errors import InputError
from lshjoin.io.files import plain_name
from lshjoin.io.formats.rows import Rows, Selection, matching_columns
from lshjoin.io.lines import MAX_LINE_BYTES, Chunk, Text, refuse_unless_skipping
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.context import Context

_MAX_TITLE_LINES = 20
_ROWS_PER_PART = 1 << 14


def _own_csv_module() -> Any:
    """A private instance of Python's CSV parser, whose limit on a field's size is not the host program's."""
    spec = importlib.util.find_spec("_csv")
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    module.field_size_limit(MAX_LINE_BYTES)
    return module


csv = _own_csv_module()


class Dialect(NamedTuple):
    delimiter: str
    quoted: bool  # whether quotes enclose fields, rather than belong to them
    names: list[str]
    lines_above: int  # before the first row of data


def csv_rows(text: Text, selection: Selection, context: Context) -> Iterator[Rows]:
    """The rows under the header. A blank line is no row, and nor is one of separators alone."""
    if not text.sample(1):
        return
    dialect = find_dialect(text, selection)
    wanted = [dialect.names.index(name) for name in selection.choose(text.name, dialect.names, dialect.names)]
    chunks = Text(text.first.after(dialect.lines_above), text.rest).chunks()
    for chunk in chunks:
        rows = None if dialect.quoted and b'"' in chunk.text else _plain_rows(chunk, dialect, wanted)
        yield from [rows] if rows else _careful_rows(chunk, chunks, dialect, wanted, selection.options)


class _Header(NamedTuple):
    """A row that may be the header, as one delimiter splits it."""

    delimiter: str
    cells: list[str]
    expected_names: int  # how many of the columns that the options name it has
    has_several_names: bool
    lines_above: int
    last_line: int

    def merit(self) -> tuple[int, bool, int, int]:
        return self.expected_names, self.has_several_names, -self.lines_above, len(self.cells)


def find_dialect(text: Text, selection: Selection) -> Dialect:
    """Find the delimiter and the header: the first row that names the most expected columns, below any titles."""
    options, sample = selection.options, text.first.text.decode()
    declared = re.match(r'"?sep=(.)"?\n', sample)  # Excel's own line
    if options.separator:
        delimiters = options.separator
    elif declared:
        delimiters = declared[1]
    else:
        delimiters = "\t,;|" if plain_name(text.name).suffix in (".tsv", ".tab") else ",\t;|"
    headers = [
        header
        for delimiter in delimiters
        for header in _possible_headers(sample, delimiter, selection, skips_first=bool(declared))
    ]
    if not headers:
        raise InputError(
            f"{text.name}: has no header in its first {_MAX_TITLE_LINES} lines; give --skip-rows"
        )
    if not any(
        header.expected_names for header in headers
    ):  # with no name to go by, a first line is no title
        topmost = min(header.lines_above for header in headers)
        headers = [header for header in headers if header.lines_above == topmost]
    best = max(headers, key=_Header.merit)
    table = sample.split("\n", best.lines_above)[-1]
    quoted = best.delimiter != "\t" or _quotes_enclose(table, complete=text.first.is_last)
    if options.no_header:
        numbers = [str(place + 1) for place in range(len(best.cells))]
        return Dialect(best.delimiter, quoted, numbers, best.lines_above)
    return Dialect(best.delimiter, quoted, best.cells, best.last_line)


def _possible_headers(
    sample: str, delimiter: str, selection: Selection, skips_first: bool
) -> Iterator[_Header]:
    """The filled rows up to the first that has several cells. Those before it may be titles."""
    reader = csv.reader(io.StringIO(sample), delimiter=delimiter, skipinitialspace=delimiter != " ")
    above = 0
    for cells in itertools.islice(reader, _MAX_TITLE_LINES):
        filled = sum(bool(cell.strip()) for cell in cells)
        if filled and not (skips_first and above == 0):
            if selection.options.no_header:
                yield _Header(delimiter, cells, 0, False, above, reader.line_num)
                return
            named = sum(bool(matching_columns(cells, name)) for name in selection.expected)
            yield _Header(delimiter, cells, named, filled > 1, above, reader.line_num)
            if filled > 1:
                return
        above = reader.line_num


def _quotes_enclose(sample: str, complete: bool) -> bool:
    """Whether a TSV is written by CSV's rules. Many are not, and a quote in them is just a character."""
    if not re.search(r'(^|[\t\n])"', sample):
        return False
    reader, widths = csv.reader(io.StringIO(sample), delimiter="\t", strict=True), set[int]()
    try:
        widths.update(len(cells) for cells in reader if cells)
    except csv.Error as error:
        if complete or "end of data" not in str(error):
            return False
    lines = (line for line in sample.split("\n") if line)
    # A quote inside an unquoted field is one that a CSV writer would have doubled and enclosed.
    is_plain = all(line.count("\t") + 1 in widths for line in lines) and re.search(
        r'(^|[\t\n])[^"\t\n]+"', sample
    )
    return len(widths) == 1 and not is_plain


def _plain_rows(chunk: Chunk, dialect: Dialect, wanted: list[int]) -> Rows | None:
    """The chunk's rows, if every line is a sound and filled one."""
    names = [str(place) for place in range(len(dialect.names))]
    if (
        not dialect.delimiter.isascii()
        or re.search(rb"(?m)^[ %s]*\n" % re.escape(dialect.delimiter.encode()), chunk.text)
        or chunk.text.startswith(b"\xef\xbb\xbf")
    ):
        return None
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(chunk.text),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=len(chunk.text) + 1, column_names=names),
            pyarrow.csv.ParseOptions(delimiter=dialect.delimiter, quote_char=False),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.large_string()),
                include_columns=[names[place] for place in set(wanted)],
            ),
        )
    except pa.ArrowInvalid:
        return None
    locations = SourceLocations(chunk.name, "line", range(chunk.first_line, chunk.first_line + chunk.lines))
    return Rows(locations, [table[names[place]].combine_chunks() for place in wanted])


def _lines_as_saved(chunk: Chunk) -> Iterator[str]:
    """The lines with their own endings, which are part of the value inside a quoted field."""
    return io.StringIO((chunk.as_saved or chunk.text).decode(), newline="")


def _careful_rows(
    chunk: Chunk, later: Iterator[Chunk], dialect: Dialect, wanted: list[int], options: ReadOptions
) -> Iterator[Rows]:
    """The rows from `chunk` on, drawing on `later` chunks until one ends where a row does."""
    lines_drawn, width = chunk.lines, len(dialect.names)

    def lines() -> Iterator[str]:
        nonlocal lines_drawn
        yield from _lines_as_saved(chunk)
        for more in later:
            lines_drawn += more.lines
            yield from _lines_as_saved(more)

    quoting = csv.QUOTE_MINIMAL if dialect.quoted else csv.QUOTE_NONE
    reader = csv.reader(lines(), delimiter=dialect.delimiter, quoting=quoting, strict=True)
    while reader.line_num < lines_drawn:
        rows: list[list[str] | None] = []
        spans, drawn_before = [], lines_drawn
        while reader.line_num < lines_drawn == drawn_before and len(rows) < _ROWS_PER_PART:
            line = chunk.first_line + reader.line_num
            try:
                cells: list[str] | None = next(reader)
            except csv.Error as error:
                cause = f"broken quoting ({error}); close the field, and double the quotes inside it"
                if chunk.first_line + reader.line_num > line + 1:  # where the next row starts is unknown
                    raise InputError(f"{chunk.name}, line {line}: {cause}") from None
                refuse_unless_skipping(f"{chunk.name}, line {line}", cause, options)
                cells = None
            if cells is not None and not "".join(cells).strip() and (width > 1 or cells != [""]):
                continue
            if cells is not None and len(cells) != width and (len(cells) < width or any(cells[width:])):
                cause = (
                    f"has {len(cells)} fields, but the header has {width}; check --delimiter and --skip-rows"
                )
                refuse_unless_skipping(f"{chunk.name}, line {line}", cause, options)
                cells = None
            rows.append(cells)
            spans.append((line, chunk.first_line + reader.line_num - 1))
        if rows:
            columns = [
                pa.array([cells and cells[place] for cells in rows], pa.large_string()) for place in wanted
            ]
            yield Rows(
                SourceLocations(chunk.name, "line", *np.array(spans).T),
                columns,
                [place for place, cells in enumerate(rows) if cells is None],
            )
