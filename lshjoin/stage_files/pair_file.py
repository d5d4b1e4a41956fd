"""Files of pairs: writing a stage's, and reading ours or another tool's."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from lshjoin.data.keys import id_keys, string_buffers, value_keys
from lshjoin.data.model import Labels, SourceLocations
from lshjoin.data.pairs import BATCH_PAIRS, Pairs, ScoredPairs
from lshjoin.data.spelling import as_text, reported_values
from lshjoin.data.vocabulary import Vocabulary
from lshjoin.errors import InputError
from lshjoin.io.column_paths import ColumnPath, ShapeOf, list_columns, matching_columns
from lshjoin.io.files import InputFile, Source, is_path
from lshjoin.io.formats.column_choice import Candidates, Chosen, Selection
from lshjoin.io.formats.detection import format_by_name, whole_file_format
from lshjoin.io.formats.frames import table_rows
from lshjoin.io.formats.parquet import ParquetTable
from lshjoin.io.formats.registry import reader_of
from lshjoin.io.formats.table_rows import Rows, arrow_rows
from lshjoin.io.lines import read_text
from lshjoin.io.output.columns import PairColumns
from lshjoin.io.output.text import unguarded
from lshjoin.io.output.writers import write_rows
from lshjoin.options.spec import JobSpec
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.arrow_arrays import to_arrow, with_nulls
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array
from lshjoin.stage_files.header import KEY, Checksum, Header, read_header, stored_header
from lshjoin.storage.location import Location

STAGE_KINDS = ("candidates", "survivors")
_LINK_KINDS = ("clusters", "dropped")
# In a file of such a kind, the first of these columns that exists names the record that is kept for `id`.
_KEPT_COLUMNS = ("right", "cluster", "kept")
_SCORES = ("similarity", "distance", "estimate", "score")


def write_stage(
    batches: Iterable[ScoredPairs],
    columns: PairColumns,
    path: Location | None,
    header: Header,
    context: Context,
) -> int:
    """Write candidates or survivors, with a checksum of their record numbers. Returns how many."""
    checksum, metadata = Checksum(), header.metadata()

    def rows() -> Iterator[pa.RecordBatch]:
        for batch in batches:
            checksum.add(batch.left, batch.right)
            yield columns.batch(batch)

    with context.phase("write"):
        return write_rows(
            rows(), columns.schema, path, metadata, context, lambda: checksum.metadata(metadata[KEY])
        )


class _PairSelection(Selection):
    """Selects the columns `left` and `right`, or else the first two, and any column of scores."""

    def __init__(self, takes_links: bool, no_header: bool = False) -> None:
        super().__init__(ReadOptions(columns=("left", "right"), no_header=no_header))
        self._takes_links = takes_links
        self.score: str | None = None
        self.kept_column: str | None = None

    def choose(
        self, table: str, names: Sequence[str], candidates: Candidates, shape_of: ShapeOf | None = None
    ) -> Chosen:
        sides = [*matching_columns(names, "left")[:1], *matching_columns(names, "right")[:1]]
        links = {name: hits[0] for name in ("id", *_KEPT_COLUMNS) if (hits := matching_columns(names, name))}
        if self._takes_links and "id" in links and not {"cluster", "kept"}.isdisjoint(links):
            self.kept_column = next(name for name in _KEPT_COLUMNS if name in links)
            sides = [links["id"], links[self.kept_column]]
        if len(set(names)) < 2:
            raise InputError(
                f"{table}: needs two columns of ids, such as left and right; {list_columns(names)}"
            )
        scores = [column for score in _SCORES for column in matching_columns(names, score)][:1]
        self.score = scores[0].strip().lower() if scores else None
        columns = [*(sides if len(sides) == 2 else names[:2]), *scores]
        return Chosen(self.options, tuple(map(ColumnPath, columns)), {})


class NumberedPairs(NamedTuple):
    """A batch of a file's pairs, as record numbers."""

    pairs: Pairs
    rows: Rows  # These are the same pairs as the file has them, with any scores.


class PairFile:
    """A file or table of pairs of ids.

    `header` is None if another tool wrote it. Once rows have been read, `score` names any column of scores.
    If it `takes_links`, the clusters or the dropped records of `dedup` are read as pairs of a record and the one that
    is kept for it, and `kept_column` then names the column of those.

    CSV output guards an id such as `-abc` against being run as a formula, by writing `'-abc`. That spelling stands
    for the id in any format, since such a file may have been converted.
    """

    def __init__(self, source: Source, context: Context, takes_links: bool = False) -> None:
        self.source, self._context, self._takes_links = source, context, takes_links
        self.kept_column: str | None = None
        self.name = str(source) if is_path(source) else "the table of pairs"
        is_table = isinstance(source, pa.Table)
        self.header = read_header(self.name, source.schema.metadata) if is_table else stored_header(source)
        self.score: str | None = None
        self.may_be_guarded = False  # Once rows have been read, this says if they came from CSV.
        if self.header and self.header.kind not in ("pairs", *STAGE_KINDS, *_LINK_KINDS * takes_links):
            raise InputError(f"{self.name}: is a {self.header.kind} file; give a file of pairs or candidates")

    @property
    def is_stage(self) -> bool:
        """Whether this is a file of candidates or survivors, which holds each pair once and has a checksum."""
        return self.header is not None and self.header.kind in STAGE_KINDS

    def hand_down(self, spec: JobSpec) -> JobSpec:
        """Return `spec` with the options that it inherits from this file's header, if there is one."""
        return spec.inherit(self.header.options, self.name) if self.header else spec

    def numbered(
        self, labels: tuple[Labels, Labels], records: int, right_start: int | None
    ) -> Iterator[NumberedPairs]:
        """Yield the pairs as record numbers, counted through both sides. A stage's checksum is checked last."""
        left = _Numbering(labels[0], 0, records if right_start is None else right_start)
        right = left if right_start is None else _Numbering(labels[1], right_start, records - right_start)
        checksum = Checksum()
        checked = checksum if self.is_stage else None
        for rows in self.rows(lambda cells: left.knows(cells[0]) and right.knows(cells[1]), checked):
            if self.kept_column == "right":
                if right_start is None:
                    raise InputError(f"{self.name}: was made against a right side; give --right too")
                rows = _with_partners(rows)
            pairs = Pairs(
                left.numbers(rows.columns[0], rows.locations, self.may_be_guarded),
                right.numbers(rows.columns[1], rows.locations, self.may_be_guarded),
            )
            checksum.add(*pairs)
            yield NumberedPairs(pairs, rows)

    def rows(self, is_pair: Callable[[list[str]], bool], checksum: Checksum | None = None) -> Iterator[Rows]:
        """Yield batches of the two columns of ids and any column of scores.

        `is_pair` says whether the cells of a text file's first line are data rather than a header. The caller
        fills `checksum`, which is compared with a Parquet file's own after the last batch.
        """
        selection = _PairSelection(self._takes_links)
        if not is_path(self.source):
            yield from self._scored(table_rows(self.name, self.source, selection), selection)
            return
        with InputFile(self.source) as file:
            if (name := whole_file_format(file, ReadOptions())) in ("json", "arrow", "xlsx"):
                selection.options = ReadOptions()
                yield from self._scored(reader_of(name)(file, selection, self._context), selection)
                return
            if name:
                table = ParquetTable(file)
                if self.header is None and KEY in (table.file.metadata.metadata or {}):
                    self._context.warn(
                        f"{self.name}: the options that are stored in the file are not used, since it comes through "
                        "a pipe; give its name instead"
                    )
                chosen = selection.choose(self.name, table.schema.names, Candidates())
                self.score, self.kept_column = selection.score, selection.kept_column
                total, columns = table.file.metadata.num_rows, chosen.stored_columns
                with self._context.progress("reading pairs", total, " pairs") as advance:
                    for rows in arrow_rows(self.name, table.batches(columns, BATCH_PAIRS), chosen):
                        advance(len(rows.columns[0]))
                        yield rows
                if checksum:
                    checksum.check(self.name, table.file)
                return
            text = read_text(file, ReadOptions(), self._context.warn)
            first = "".join(text.sample(1))
            if format_by_name(self.name) == "jsonl" or first.lstrip().startswith("{"):
                # Without new options, the JSON Lines reader would wait for the keys `left` and `right` to appear.
                kind, selection.options = "jsonl", ReadOptions()
            else:
                self.may_be_guarded = "\t" not in first
                kind, selection = "csv", _text_selection(first, is_pair, self._takes_links)
            yield from self._scored(reader_of(kind)(text, selection, self._context), selection)

    def _scored(self, parts: Iterable[Rows], selection: _PairSelection) -> Iterator[Rows]:
        """Yield the parts, and note any column of scores once the reader has chosen it."""
        for rows in parts:
            self.score, self.kept_column = selection.score, selection.kept_column
            yield rows


def _text_selection(
    first_line: str, is_pair: Callable[[list[str]], bool], takes_links: bool
) -> _PairSelection:
    """Choose how to read delimited text. Other tools often write no header, and a space between the ids."""
    delimiter = next((mark for mark in "\t,;|" if mark in first_line), " ")
    cells = [cell.strip().strip('"') for cell in first_line.split(delimiter)]
    no_header = len(cells) > 1 and is_pair(cells)
    selection = _PairSelection(takes_links, no_header)
    if delimiter == " " and (no_header or cells[:2] == ["left", "right"]):
        selection.options = ReadOptions(columns=("left", "right"), no_header=no_header, delimiter=" ")
    return selection


def _with_partners(rows: Rows) -> Rows:
    """Only the rows that have a value in their second column."""
    filled = np.flatnonzero(np.diff(string_buffers(as_text(rows.columns[1]))[1]))
    locations = SourceLocations(*rows.locations[:2], np.asarray(rows.locations.numbers)[filled])
    columns = [column.take(to_arrow(filled)) for column in rows.columns]
    return dataclasses.replace(rows, locations=locations, columns=columns)


def scores_of(rows: Rows) -> Array | None:
    """The rows' scores as floats, with NaN for a missing one, or None if there is no column of scores."""
    if len(rows.columns) < 3:
        return None
    import pyarrow.compute as pc

    scores = rows.columns[2]
    try:
        if scores.type in (pa.string(), pa.large_string()):
            # A score is rarely in the thousands, so a comma is taken for a decimal point.
            scores = pc.replace_substring(pc.utf8_trim_whitespace(scores), ",", ".")
            scores = with_nulls(scores, pc.equal(scores, ""))
        return np.asarray(scores.cast(pa.float64()).fill_null(np.nan).to_numpy())
    except pa.ArrowException as error:
        raise InputError(
            f"{rows.locations.describe(0)} on: a score is not a number ({error}); mend it"
        ) from None


class _Numbering:
    """Maps one side's ids, or its own record numbers, to record numbers counted through both sides."""

    def __init__(self, labels: Labels, first: int, count: int) -> None:
        self._first, self._count, self._ids = first, count, labels.ids
        self._vocabulary = Vocabulary()
        if self._ids is not None:
            self._records = np.zeros(count, np.int64)
            self._records[self._vocabulary.number(id_keys(self._ids))] = np.arange(count)
        self._known = len(self._vocabulary)

    def knows(self, text: str) -> bool:
        """Whether a cell of text can be an id of this side."""
        if self._ids is None:
            return text.lstrip("+-").isdecimal()
        spellings = pa.array([text]), unguarded(pa.array([text]))
        return any(self._vocabulary.number(value_keys(spelling))[0] < self._known for spelling in spellings)

    def numbers(self, column: pa.Array, locations: SourceLocations, may_be_guarded: bool) -> Array:
        """The record number of each id in `column`. An unknown id raises an InputError."""
        try:
            if self._ids is None:
                numbers = _whole_numbers(column)
                unknown = (numbers < 0) | (numbers >= self._count)
            else:
                numbers = self._vocabulary.number(id_keys(_in_unit_of(self._ids, column)))
                if (bare := unguarded(column)) is not column:
                    numbers = self._either(column, numbers, bare, locations, may_be_guarded)
                unknown = numbers >= self._known
        except pa.ArrowException:
            raise InputError(
                f"{locations.name}: its ids are of type {column.type}; give text or numbers"
            ) from None
        if unknown.any():
            row = int(unknown.argmax())
            remedy = (
                "check the input"
                if self._ids is not None
                else f"records go from 0 to {self._count - 1:,} without --id-column, so check that, and that this is a "
                "file of pairs"
            )
            [value] = reported_values(column[row : row + 1])
            raise InputError(f"{locations.describe(row)}: the id {value!r} is not in the input; {remedy}")
        return np.asarray((numbers if self._ids is None else self._records[numbers]) + self._first, np.uint32)

    def _either(
        self,
        column: pa.Array,
        numbers: Array,
        bare: pa.Array,
        locations: SourceLocations,
        may_be_guarded: bool,
    ) -> Array:
        """Return `numbers`, with each unknown id looked up again in its `bare` spelling, without CSV's added `'`."""
        bare_numbers = self._vocabulary.number(id_keys(bare))
        is_ambiguous = (numbers != bare_numbers) & (np.maximum(numbers, bare_numbers) < self._known)
        if may_be_guarded and is_ambiguous.any():
            row = int(is_ambiguous.argmax())
            raise InputError(
                f"{locations.describe(row)}: the input has both the ids {column[row].as_py()!r} and "
                f"{bare[row].as_py()!r}, which CSV output spells alike; write the pairs as .tsv or .parquet"
            )
        return np.where(numbers < self._known, numbers, bare_numbers)


def _in_unit_of(ids: pa.Array, column: pa.Array) -> pa.Array:
    """Cast a column of times to the type of `ids`, since times match by text, which depends on unit and zone."""
    if pa.types.is_temporal(ids.type) and pa.types.is_temporal(column.type):
        with contextlib.suppress(pa.ArrowException):  # A time that does not fit is reported as unknown.
            return column.cast(ids.type)
    return column


def _whole_numbers(column: pa.Array) -> Array:
    """The column as int64, with -1 for each value that is not a whole number."""
    try:
        return np.asarray(column.cast(pa.int64()).fill_null(-1).to_numpy())
    except pa.ArrowInvalid:
        texts = (str(value).strip().removesuffix(".0") for value in reported_values(column))
        numbers = [int(text) if text.isdecimal() and len(text) < 19 else -1 for text in texts]
        return np.array(numbers, np.int64)
