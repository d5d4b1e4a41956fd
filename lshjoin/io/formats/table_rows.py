"""The rows of a table as records with labels, whatever file the table came from."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lshjoin.data.batch import Batch, TokenBatch
from lshjoin.data.column_types import is_list, is_text, plain
from lshjoin.data.model import Labels, SourceLocations
from lshjoin.data.spelling import as_text
from lshjoin.data.survey import Survey
from lshjoin.errors import InputError
from lshjoin.io.column_paths import ColumnPath, follow_column
from lshjoin.io.formats.block_keys import block_keys, block_survey, legacy_caveat
from lshjoin.io.formats.column_choice import Chosen
from lshjoin.io.lines import refuse_unless_skipping
from lshjoin.io.parts import Part, Value, form_of
from lshjoin.io.values.decode import as_texts, decode, spelled_by_value, storage_for
from lshjoin.io.values.fields import decode_fields
from lshjoin.io.values.missing import count_placeholders, without_missing
from lshjoin.io.values.reading import Reading, Storage
from lshjoin.io.values.tokens import COUNTED_TOKEN
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.jit import Array

_BYTES_PER_BATCH = 1 << 21
_TINY_ROWS = 1000
_SAMPLED_AT_ONCE = 25


@dataclass
class Rows(Part):
    """A part of a table, with a column for each of the `chosen` paths. A skipped row is all nulls."""

    locations: SourceLocations
    columns: list[pa.Array]
    chosen: Chosen
    skipped: Sequence[int] = ()
    reading: Reading | None = None
    subject: str = ""
    literals: Array | None = None  # These are the first column's, as `RawTexts` has them.

    def __post_init__(self) -> None:
        self.default_column, self.column_names = self.chosen.default_column, self.chosen.names
        self._first_label = len(self.columns) - len(self.chosen.options.label_names)
        self.joined_columns = self._first_label
        if self.chosen.options.missing:
            self._empty_missing()
        self._size = sum(column.nbytes for column in self.columns)
        if not self.subject:
            content = self.chosen.paths[: self._first_label]
            self.subject = f"column{'s' * (len(content) > 1)} {', '.join(f'`{path}`' for path in content)}"

    def _empty_missing(self) -> None:
        """Put nulls for the values of `--missing` in the content and the blocks. Ids and shown values stay as typed."""
        options = self.chosen.options
        first_block = self._first_label + (options.id_column is not None)
        for place in (*range(self._first_label), *range(first_block, first_block + len(options.block_by))):
            self.columns[place] = without_missing(self.columns[place], options.missing)

    @classmethod
    def of(
        cls,
        locations: SourceLocations,
        stored: Mapping[ColumnPath, pa.Array],
        chosen: Chosen,
        skipped: Sequence[int] = (),
    ) -> Self:
        """The rows with these `stored` columns, and with those that their file's folders name."""
        columns = []
        for path in chosen.paths:
            if path.column in chosen.constants:
                column = pa.repeat(chosen.constants[path.column], len(locations.numbers))
                columns.append(_without_rows(column, skipped) if len(skipped) else column)
            else:
                columns.append(stored[path])
        return cls(locations, columns, chosen, skipped)

    @property
    def size(self) -> int:
        return self._size

    @property
    def storage(self) -> Storage:
        if self.chosen.options.fields:
            return "fields"
        return "text" if self._first_label > 1 or self._is_joined(0) else storage_for(self.columns[0].type)

    @property
    def merge_key(self) -> Hashable:
        types = tuple(column.type for column in self.columns)
        return self.chosen.paths, types, self.locations.unit, self.reading

    @classmethod
    def merged(cls, parts: Sequence[Self]) -> Self:
        firsts = np.cumsum([0, *(len(part.locations.numbers) for part in parts)]).tolist()
        return replace(
            parts[0],
            literals=None,
            locations=SourceLocations.joined([part.locations for part in parts]),
            columns=list(map(pa.concat_arrays, zip(*(part.columns for part in parts), strict=True))),
            skipped=[first + row for first, part in zip(firsts, parts, strict=False) for row in part.skipped],
        )

    def values(self) -> Iterator[tuple[int, object]]:
        if all(column.null_count == len(column) for column in self.columns[: self._first_label]):
            return
        start, step = 0, _SAMPLED_AT_ONCE
        while start < len(self.columns[0]):
            try:
                values = self._sampled([column[start : start + step] for column in self.columns])
            except pa.ArrowException as error:
                raise self._unreadable(error) from None
            yield from ((row, value) for row, value in enumerate(values, start) if value or value == 0)
            start, step = start + step, 2 * step

    def _sampled(self, columns: Sequence[pa.Array]) -> Sequence[object]:
        """Each row's value as a `Sample` holds it. Under `--field`, that is a (storage, value) pair for each field."""
        options = self.chosen.options
        if not options.fields:
            return _sampled_values(self._content(columns), self.storage, options)
        by_field = []
        for field, column in zip(options.fields, self._each_content(columns), strict=True):
            values = _sampled_values(column, storage := storage_for(column.type), options.for_field(field))
            values = values or [None] * len(column)
            by_field.append([(storage, value) if value or value == 0 else None for value in values])
        return [record if any(record) else None for record in zip(*by_field, strict=True)]

    def batch(self, reading: Reading) -> Batch:
        options, columns, skipped = self.chosen.options, self.columns, set(self.skipped)
        try:
            has_ids, past_id = options.id_column is not None, self._first_label + 1
            if has_ids and (missing := set(_missing_ids(columns[self._first_label])) - skipped):
                where = self.locations.describe(min(missing))
                refuse_unless_skipping(where, "the id is missing; give the record one", options)
                skipped |= missing
                emptied = [_without_rows(column, list(skipped)) for column in columns[:past_id]]
                columns = [*emptied, *columns[past_id:]]
            self._refuse_nested(reading)
            caveat = self.chosen.caveat
            if self._first_label > 1 and reading.kind in ("vector", "bits"):
                gapped, caveat = self._rows_with_gaps(columns[: self._first_label])
                skipped.update(gapped)
                content_columns = [_without_rows(column, gapped) for column in columns[: self._first_label]]
                columns = [*content_columns, *columns[self._first_label :]]
            if options.fields:
                batch = decode_fields(self._each_content(columns), reading, self.locations, options)
            else:
                batch = decode(self._content(columns), reading, self.locations, options)
            if not options.missing:
                content = dict(zip(map(str, self.chosen.paths), columns[: self._first_label], strict=False))
                counted = map(count_placeholders, content, content.values())
                batch = replace(batch, survey=sum(counted, batch.survey or Survey()))
            if isinstance(batch, TokenBatch) and batch.texts and self._first_label == 1 and not skipped:
                batch = replace(batch, texts=batch.texts._replace(literals=self.literals))
            labels = [self._joined(columns, place) for place in range(self._first_label, len(columns))]
            batch = with_labels(batch, labels, options)
        except pa.ArrowException as error:
            raise self._unreadable(error) from None
        return replace(batch, caveat=batch.caveat or caveat, skipped=len(skipped) + batch.skipped)

    def _rows_with_gaps(self, content: Sequence[pa.Array]) -> tuple[list[int], str | None]:
        """The rows that lack only some of their coordinates, and any warning. They are refused unless skipped.

        Their other numbers would move to the wrong places. A column that is empty in all rows moves them all alike.
        """
        lengths = (pc.binary_length(pc.utf8_trim_whitespace(as_texts(column))) for column in content)
        is_empty = np.array([length.to_numpy() == 0 for length in lengths])
        is_blank = np.asarray(is_empty.all(axis=1))
        is_gap = is_empty & ~is_blank[:, None] & ~is_empty.all(axis=0)
        gapped = np.flatnonzero(is_gap.any(axis=0)).tolist()
        if gapped:
            path = self.chosen.paths[int(is_gap[:, gapped[0]].argmax())]
            cause = f"column `{path}` is empty, but a vector needs all of its numbers; fill it in"
            refuse_unless_skipping(self.locations.describe(gapped[0]), cause, self.chosen.options)
        if is_blank.any() and not is_blank.all():
            return (
                gapped,
                f"column `{self.chosen.paths[is_blank.argmax()]}` is empty, and is left out of the vectors",
            )
        return gapped, self.chosen.caveat

    def originals(self, rows: Sequence[int], reading: Reading) -> list[list[Value]]:
        options, records = self.chosen.options, [list[Value]() for _ in rows]
        shown = range(len(self.columns) - len(options.show), len(self.columns))
        paths, content = self.chosen.paths, range(self._first_label)
        for place in [*content, *(place for place in shown if paths[place] not in paths[: len(content)])]:
            read_as = reading.fields[place] if place < len(reading.fields) else reading
            is_read_alone = place in content and (len(content) == 1 or options.fields)
            form = form_of(read_as) if read_as and is_read_alone else "text"
            column = self._joined(self.columns, place).take(pa.array(rows, pa.int64()))
            values = _originals(str(paths[place]), column, form)
            for record, value in zip(records, values, strict=True):
                record.append(value)
        return records

    def _refuse_nested(self, reading: Reading) -> None:
        """Refuse content that holds objects or lists of lists, and name a path that leads into them."""
        for path, column in zip(self.chosen.paths[: self._first_label], self.columns, strict=False):
            kind, steps = column.type, ""
            while is_list(kind):
                kind, steps = kind.value_type, steps + "[]"
            # A path that takes every element has made the outermost list itself.
            suffix = steps[2:] if None in path.steps else steps
            flag = "--field" if self.chosen.options.fields else "--column"
            if pa.types.is_struct(kind) and kind.num_fields and kind != COUNTED_TOKEN:
                field = kind.field(kind.num_fields - 1).name
                cause = "objects, which cannot be compared whole"
                remedy = f"name one of their fields, as in {flag} '{path}{suffix}.{field}'"
            elif len(steps) > 2 and reading.kind != "text":
                cause = "lists of lists"
                remedy = f"give {flag} '{path}{suffix}' for all their elements as one list"
            else:
                continue
            if not self.subject.startswith("column"):
                raise InputError(
                    f"{self.locations.name}: {self.subject} are {cause}; give each as a text or a flat list"
                )
            raise InputError(f"{self.locations.name}: column `{path}` holds {cause}; {remedy}")

    def _is_joined(self, place: int) -> bool:
        """Whether a column has the texts of every element of a list, which are joined unless they are tokens."""
        kind, options = self.columns[place].type, self.chosen.options
        is_tokens = (
            place < self._first_label
            and (options.fields[place].kind if options.fields else options.stated_kind) == "tokens"
        )
        has_texts = is_list(kind) and (is_text(kind.value_type) or pa.types.is_null(kind.value_type))
        return None in self.chosen.paths[place].steps and has_texts and not is_tokens

    def _joined(self, columns: Sequence[pa.Array], place: int) -> pa.Array:
        return as_texts(columns[place]) if self._is_joined(place) else columns[place]

    def _each_content(self, columns: Sequence[pa.Array]) -> list[pa.Array]:
        return [self._joined(columns, place) for place in range(self._first_label)]

    def _content(self, columns: Sequence[pa.Array]) -> pa.Array:
        """The one column of content. The values of several are joined as text."""
        content = self._each_content(columns)
        if len(content) == 1:
            return content[0]
        if self.chosen.options.reads_strings:
            content = list(map(spelled_by_value, content))
        if self.chosen.options.stated_kind is None and any(is_list(column.type) for column in content):
            raise InputError(
                f"{self.locations.name}: a column of lists is no text; give it alone, or give --as text"
            )
        return pc.binary_join_element_wise(*map(as_texts, content), pa.scalar(" ", pa.large_string()))

    def _unreadable(self, error: Exception) -> InputError:
        return InputError(
            f"{self.locations.describe(0)} on: a column is not text, numbers or tokens ({error}); "
            "check the column names"
        )


def with_labels(batch: Batch, labels: Sequence[pa.Array], options: ReadOptions) -> Batch:
    """The batch with its ids, blocks and shown columns, given a column for each of the options' `label_names`."""
    has_ids = options.id_column is not None
    first_shown = has_ids + len(options.block_by)
    blocks = labels[has_ids:first_shown]
    shown = batch.labels.shown | dict(zip(options.show, labels[first_shown:], strict=True))
    return replace(
        batch,
        labels=Labels(labels[0] if has_ids else batch.labels.ids, shown),
        blocks=block_keys(blocks, options.legacy_keys) if blocks else None,
        survey=(batch.survey or Survey()) + block_survey(blocks) if blocks else batch.survey,
        caveat=(legacy_caveat(blocks[0]) if blocks and options.legacy_keys else None) or batch.caveat,
    )


def arrow_rows(table: str, parts: Iterable[pa.RecordBatch], chosen: Chosen) -> Iterator[Rows]:
    """The chosen columns of Arrow batches, cut to a modest size."""
    start = 0
    for rows, stored in _stored_columns(parts, chosen):
        step = max(_BYTES_PER_BATCH * rows // max(sum(column.nbytes for column in stored.values()), 1), 1)
        for first in range(0, rows, step):
            numbers = range(start + first, start + min(first + step, rows))
            columns = {path: column.slice(first, step) for path, column in stored.items()}
            yield Rows.of(SourceLocations(table, "row", numbers), columns, chosen)
        start += rows


def _stored_columns(
    parts: Iterable[pa.RecordBatch], chosen: Chosen
) -> Iterator[tuple[int, dict[ColumnPath, pa.Array]]]:
    """The number of rows and the chosen columns of each batch. Tiny ones are merged, since each has a fixed cost."""
    waiting: list[list[pa.Array]] = []
    rows = size = 0

    def merged() -> tuple[int, dict[ColumnPath, pa.Array]]:
        columns = waiting[0] if len(waiting) == 1 else map(pa.concat_arrays, zip(*waiting, strict=True))
        return rows, dict(zip(chosen.stored, columns, strict=True))

    for part in parts:
        columns = [follow_column(part.column(path.column), path.steps) for path in chosen.stored]
        added = sum(column.nbytes for column in columns)
        is_full = size + added > _BYTES_PER_BATCH
        if waiting and (is_full or any(a.type != b.type for a, b in zip(waiting[0], columns, strict=True))):
            yield merged()
            waiting, rows, size = [], 0, 0
        waiting.append(columns)
        rows, size = rows + len(part), size + added
        if rows >= _TINY_ROWS or size >= _BYTES_PER_BATCH:
            yield merged()
            waiting, rows, size = [], 0, 0
    if waiting:
        yield merged()


def _sampled_values(content: pa.Array, storage: Storage, options: ReadOptions) -> Sequence[object]:
    """The values as `Sample` holds them. A list whose elements decide nothing becomes [True], or []."""
    if storage == "text":
        is_struct = pa.types.is_struct(content.type)
        return [] if is_struct else [text.strip() for text in as_texts(content).to_pylist()]
    if storage == "integer lists" or (storage == "float lists" and options.stated_kind == "bits"):
        return [[n for n in numbers or () if n is not None] for numbers in content.to_pylist()]
    if storage.endswith("lists"):
        return [[True] * bool(length) for length in content.value_lengths().to_pylist()]
    return list(content.to_pylist())


def _originals(name: str, column: pa.Array, form: Literal["text", "tokens", "numbers"]) -> list[Value]:
    if is_list(column.type) and not pa.types.is_nested(column.type.value_type):
        if form == "numbers" or pa.types.is_floating(column.type.value_type):
            return [Value.of_numbers(name, numbers or ()) for numbers in column.to_pylist()]
        if form == "tokens":
            lists = (
                as_text(plain(row.values).drop_null()).to_pylist() if row.is_valid else () for row in column
            )
            return [Value.of_tokens(name, tokens) for tokens in lists]
        column = as_texts(column)
    return [Value(name, text or "", form) for text in as_text(column).to_pylist()]


def _missing_ids(ids: pa.Array) -> list[int]:
    if is_text(ids.type):
        return list(pc.indices_nonzero(pc.equal(pc.binary_length(ids), 0).fill_null(True)).to_pylist())
    return list(pc.indices_nonzero(ids.is_null(nan_is_null=True)).to_pylist())


def _without_rows(column: pa.Array, rows: Sequence[int] | Array) -> pa.Array:
    """The column with nulls in these rows."""
    numbers = np.arange(len(column))
    return column.take(pa.array(numbers, mask=np.isin(numbers, rows)))
