"""CSV and TSV. Every cell is text, as typed.

A kernel splits the sound chunks, on threads. The others go through Python's strict reader, which can name a line.
"""

import importlib.util
import io
import itertools
import re
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from lshjoin.data.model import SourceLocations
from lshjoin.errors import InputError
from lshjoin.io.column_paths import matching_columns
from lshjoin.io.files import plain_suffix
from lshjoin.io.formats.column_choice import Candidates, Chosen, Selection
from lshjoin.io.formats.csv_cells import cut_between_rows, split_cells
from lshjoin.io.formats.table_rows import Rows
from lshjoin.io.lines import MAX_LINE_BYTES, Chunk, Text, refuse_unless_skipping
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.context import Context

_MAX_TITLE_LINES = 20
_ROWS_PER_PART = 1 << 14
_QUOTED_FIELD = re.compile(r'(?<![^\t\n])"(?:[^"]++|"")*+(?:"(?=[\t\n])|\Z)')  # The last one may be cut off.


def _private_csv_module() -> ModuleType:
    """A private instance of Python's CSV parser, whose limit on a field's size is not the host program's."""
    spec = importlib.util.find_spec("_csv")
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    module.field_size_limit(MAX_LINE_BYTES)
    return module


csv = _private_csv_module()


class Dialect(NamedTuple):
    """How a file separates its fields, and where its header is."""

    delimiter: str
    names: list[str]
    lines_above: int  # These come before the first row of data.


def csv_rows(text: Text, selection: Selection, context: Context) -> Iterator[Rows]:
    """The rows under the header. A blank line is no row, and nor is one of separators alone."""
    if not text.sample(1):
        return
    dialect, options = find_dialect(text, selection), selection.options
    chosen = selection.choose(text.name, dialect.names, Candidates(dialect.names))
    wanted = {path: dialect.names.index(path.column) for path in chosen.stored}
    has_warned = False

    def warn_of_short_row(line: int, cells: int) -> None:
        nonlocal has_warned
        if not has_warned:
            has_warned = True
            context.warn(
                f"{text.name}, line {line}: has only {cells} of the header's {len(dialect.names)} fields; "
                "in every such row, the last cells are read as empty"
            )

    def split(item: tuple[Chunk, bool]) -> tuple[Chunk, bool, Rows | None]:
        chunk, is_quoted = item
        if not (
            found := split_cells(chunk, dialect.delimiter, is_quoted, len(dialect.names), [*wanted.values()])
        ):
            return chunk, is_quoted, None
        locations, cells = found
        return (
            chunk,
            is_quoted,
            Rows.of(locations, {path: cells[place] for path, place in wanted.items()}, chosen),
        )

    # Each chunk is split as if a row started there. If one ends inside a row, the careful reader takes over the next.
    results = context.map_parts(
        split, _with_quoting(text, dialect, options, context), lambda item: item[0].size()
    )
    for chunk, is_quoted, rows in results:
        if rows:
            yield rows
        else:
            later = (result[0] for result in results)
            yield from _careful_rows(chunk, later, dialect, is_quoted, chosen, warn_of_short_row)


def _with_quoting(
    text: Text, dialect: Dialect, options: ReadOptions, context: Context
) -> Iterator[tuple[Chunk, bool]]:
    """Each chunk under the header, and whether its quotes enclose fields."""
    body = text.first.after(dialect.lines_above)
    chunks, is_quoted = Text(body, text.rest).chunks(), not options.no_quotes
    # Many a TSV is not written by CSV's rules. Its first chunk with a quote shows whether this one is.
    for chunk in chunks if is_quoted and dialect.delimiter == "\t" else ():
        if b'"' in chunk.text:
            header = text.first.text[: text.first.size() - body.size()]
            is_quoted = _quotes_enclose(chunk, len(dialect.names), b'"' in header, context.warn)
            chunks = itertools.chain([chunk], chunks)
            break
        yield chunk, False
    for chunk in cut_between_rows(chunks) if is_quoted else chunks:
        yield chunk, is_quoted


def uses_quotes(text: Text, dialect: Dialect, options: ReadOptions) -> bool | None:
    """Whether `csv_rows` takes the file's quotes to enclose fields. None for a TSV whose rows have no quote."""
    if options.no_quotes or dialect.delimiter != "\t":
        return not options.no_quotes
    for chunk in Text(text.first.after(dialect.lines_above), text.rest).chunks():
        if b'"' in chunk.text:
            return _quotes_enclose(chunk, len(dialect.names), True, lambda warning: None)
    return None


class _Header(NamedTuple):
    """A row that may be the header, as one delimiter splits it."""

    delimiter: str
    cells: list[str]
    expected_names: int  # The row has this many of the columns that the options name.
    has_several_names: bool
    lines_above: int
    last_line: int

    def merit(self) -> tuple[int, bool, int, int]:
        """A key by which the likeliest header is the greatest."""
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
        delimiters = "\t,;|" if plain_suffix(text.name) in (".tsv", ".tab") else ",\t;|"
    headers = [
        header
        for delimiter in delimiters
        for header in _possible_headers(sample, delimiter, selection, skips_first=bool(declared))
    ]
    if not headers:
        cause = f"has no header in its first {_MAX_TITLE_LINES} lines"
        raise InputError(f"{text.name}: {cause}; give --skip-rows")
    # If no row has an expected name, nothing shows that the first row is a title, so it is the header.
    if not any(header.expected_names for header in headers):
        topmost = min(header.lines_above for header in headers)
        headers = [header for header in headers if header.lines_above == topmost]
    best = max(headers, key=_Header.merit)
    if options.no_header:
        return Dialect(best.delimiter, [str(place + 1) for place in range(len(best.cells))], best.lines_above)
    return Dialect(best.delimiter, best.cells, best.last_line)


def _possible_headers(
    sample: str, delimiter: str, selection: Selection, skips_first: bool
) -> Iterator[_Header]:
    """The filled rows up to the first that has several cells. Those before it may be titles."""
    quoting = csv.QUOTE_NONE if selection.options.no_quotes else csv.QUOTE_MINIMAL
    lines = (line[0] for line in re.finditer(r".*\n", sample))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ", quoting=quoting)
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


def _quotes_enclose(chunk: Chunk, width: int, has_quoted_header: bool, warn: Callable[[str], None]) -> bool:
    """Whether the quotes of a TSV with rows of `width` fields enclose fields, rather than belong to them."""
    sample = chunk.text.decode()
    reader, widths = csv.reader(io.StringIO(sample), delimiter="\t", strict=True), set[int]()
    try:
        widths.update(_width_of(cells, width) for cells in reader if "".join(cells).strip())
    except csv.Error as error:
        if chunk.is_last or "end of data" not in str(error):
            return False
    fields = [field[0] for field in _QUOTED_FIELD.finditer(sample)]
    if not fields or max(widths, default=0) > width:
        return False
    # A reading under which every row is complete wins over one under which some are short.
    are_lines_complete = all(
        _width_of(line.split("\t"), width) == width for line in sample.split("\n") if line
    )
    if are_lines_complete != (widths <= {width}):
        return not are_lines_complete
    # Each line could also be a row. But a CSV writer would have enclosed every field that holds a quote.
    if '"' in _QUOTED_FIELD.sub("", sample):
        return False
    if not has_quoted_header and all("\n" in field and '""' not in field for field in fields):
        warn(
            f"{chunk.name}: some lines are read as one quoted field, although each could be a row; "
            "give --no-quotes if its quotes are just characters"
        )
    return True


def _width_of(cells: list[str], header_width: int) -> int:
    """The number of a row's cells, without any empty ones past the header's."""
    return len(cells) if any(cells[header_width:]) else min(len(cells), header_width)


def _lines_as_saved(chunk: Chunk) -> Iterator[str]:
    """The lines with their own endings, which are part of the value inside a quoted field."""
    return io.StringIO((chunk.as_saved or chunk.text).decode(), newline="")


def _careful_rows(
    chunk: Chunk,
    later: Iterator[Chunk],
    dialect: Dialect,
    quoted: bool,
    chosen: Chosen,
    warn_of_short_row: Callable[[int, int], None],
) -> Iterator[Rows]:
    """Read `chunk` with Python's parser, and go on through `later` chunks until one ends where a row does."""
    lines_drawn, width, options = chunk.lines, len(dialect.names), chosen.options
    wanted = {path: dialect.names.index(path.column) for path in chosen.stored}

    def lines() -> Iterator[str]:
        nonlocal lines_drawn
        yield from _lines_as_saved(chunk)
        for more in later:
            lines_drawn += more.lines
            yield from _lines_as_saved(more)

    quoting = csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE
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
            if cells is not None and len(cells) < width:
                warn_of_short_row(line, len(cells))
                cells += [""] * (width - len(cells))
            elif cells is not None and len(cells) > width and any(cells[width:]):
                cause = f"has {len(cells)} fields, but the header has {width}"
                remedy = "check --delimiter and --skip-rows"
                refuse_unless_skipping(f"{chunk.name}, line {line}", f"{cause}; {remedy}", options)
                cells = None
            rows.append(cells)
            spans.append((line, chunk.first_line + reader.line_num - 1))
        if rows:
            columns = {
                path: pa.array([cells and cells[place] for cells in rows], pa.large_string())
                for path, place in wanted.items()
            }
            skipped = [place for place, cells in enumerate(rows) if cells is None]
            yield Rows.of(SourceLocations(chunk.name, "line", *np.array(spans).T), columns, chosen, skipped)
