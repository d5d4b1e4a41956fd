"""The kept rows of several Parquet or Arrow files, under one schema that holds all their values."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Generic, Protocol, TypeVar

import pyarrow as pa

from lshjoin.data.column_types import common_type, converted, extremes, filtered, plain, without_views
from lshjoin.errors import InputError
from lshjoin.io.files import InputFile
from lshjoin.io.formats.column_choice import added_partitions
from lshjoin.io.formats.pandas_index import UNNAMED_INDEX, RangeIndex, range_index
from lshjoin.io.output.kept import Kept
from lshjoin.io.output.kept_metadata import kept_metadata, with_shared_metadata
from lshjoin.runtime.jit import Array
from lshjoin.storage.location import Location

_BYTES_PER_WRITE, _MAX_HELD_BYTES = 1 << 23, 1 << 24
_BYTES_PER_BATCH = 1 << 11  # Even an empty batch takes about this much.


class StoredTable(Protocol):
    """An open file of typed columns."""

    name: str

    def exact_schema(self) -> pa.Schema:
        """The schema of `batches`."""

    def batches(self, columns: list[str] | None = None) -> Iterator[pa.RecordBatch]:
        """Yield all columns, or these."""


Table = TypeVar("Table", bound=StoredTable)


def _memory_of(batch: pa.RecordBatch) -> int:
    return int(batch.get_total_buffer_size()) + _BYTES_PER_BATCH


class KeptTables(Generic[Table]):
    """The inputs of `dedup`, which `opener` opens as tables. `inspect` is shown each of them once."""

    def __init__(
        self, kept: Kept, opener: Callable[[InputFile], Table], inspect: Callable[[Table], None]
    ) -> None:
        self._kept, self._opener, schemas = kept, opener, []
        # Opening a small file again would take longer than reading it.
        self._held: dict[int, list[pa.RecordBatch]] = {}
        held_bytes = 0
        for place, source in enumerate(kept.sources):
            with InputFile(source) as file:
                inspect(table := opener(file))
                schemas.append(table.exact_schema())
                if file.content and held_bytes < _MAX_HELD_BYTES:
                    self._held[place] = list(table.batches())
                    held_bytes += sum(map(_memory_of, self._held[place]))
        self._indexes = self._indexes_to_store(schemas)
        extended = list(map(self._with_added_columns, schemas, kept.sources, self._indexes))
        fields, index = self._common_fields(extended), next(filter(None, self._indexes), None)
        metadata = kept_metadata(schemas, fields, index, int(kept.keep.sum()), kept.context.warn)
        self.schema = pa.schema(fields, metadata or None)  # It has the first file's order of columns.

    def _indexes_to_store(self, schemas: Sequence[pa.Schema]) -> list[RangeIndex | None]:
        """Each file's pandas range index, if it must become a column. The kept rows leave gaps in a range."""
        counts = [len(file.keep) for file in self._kept.by_file()]
        ranges = zip(map(range_index, schemas), counts, strict=True)
        indexes = [index if index and index.fits(count) else None for index, count in ranges]
        unnamed = [index if index and index.column == UNNAMED_INDEX else None for index in indexes]
        has_column = [UNNAMED_INDEX in schema.names for schema in schemas]
        # A range without a name says nothing if it just counts the rows, of its own file or of all files.
        has_labels = any(
            index and index.numbers not in (range(count), range(end - count, end))
            for index, count, end in zip(unnamed, counts, itertools.accumulate(counts), strict=True)
        )
        # The files of a folder are written one by one, but must all have the same columns.
        is_in_folder = self._kept.options.writes_folder
        can_store = not is_in_folder and all(map(any, zip(unnamed, has_column, strict=True)))
        if can_store and (has_labels or any(has_column)):
            return indexes
        if has_labels:
            self._kept.context.warn(
                "the pandas index is a range without a name of its own, so the kept rows are numbered from 0; "
                "name the index to keep it"
            )
        return [None if is_unnamed else index for index, is_unnamed in zip(indexes, unnamed, strict=True)]

    @staticmethod
    def _with_added_columns(schema: pa.Schema, source: Location, index: RangeIndex | None) -> pa.Schema:
        """A file's schema with its index, and then the columns that its folders name."""
        schema = schema.append(index.field) if index else schema
        if partitions := source.partitions:
            for name, value in added_partitions(partitions, schema.names).items():
                schema = schema.append(pa.field(name, value.type))
        return schema

    def tables(self) -> Iterator[pa.Table]:
        """The kept rows. Those of small files come together, so that the output has no tiny parts."""
        waiting, size, start = list[pa.RecordBatch](), 0, 0
        for place, source in enumerate(self._kept.sources):
            batches, index = self._batches(place, source), self._indexes[place]
            for batch in index.appended_to(batches) if index else batches:
                if partitions := source.partitions:
                    for name, value in added_partitions(partitions, batch.schema.names).items():
                        batch = batch.append_column(name, pa.repeat(value, len(batch)))
                keep = self._kept.keep[start : start + len(batch)]
                waiting.append(self._kept_rows(str(source), batch, keep))
                size, start = size + _memory_of(waiting[-1]), start + len(batch)
                if size >= _BYTES_PER_WRITE:
                    yield self._combined(waiting)
                    waiting, size = [], 0
        if waiting:
            yield self._combined(waiting)

    def _batches(self, place: int, source: Location) -> Iterator[pa.RecordBatch]:
        if place in self._held:
            yield from self._held.pop(place)
        else:
            with self._opened(source) as table:
                yield from table.batches()

    def _combined(self, batches: Sequence[pa.RecordBatch]) -> pa.Table:
        """The batches as a table, in one part unless that could change a dictionary or overflow the ends of runs."""
        table = pa.Table.from_batches(batches, self.schema)
        is_encoded = any(encoding in str(self.schema) for encoding in ("dictionary<", "run_end_encoded<"))
        return table if is_encoded else table.combine_chunks()

    @contextlib.contextmanager
    def _opened(self, source: Location) -> Iterator[Table]:
        with InputFile(source) as file:
            yield self._opener(file)

    def _common_fields(self, schemas: Sequence[pa.Schema]) -> list[pa.Field]:
        """The columns of the output. Every file must have the same ones, in any order."""
        first = schemas[0]
        if all(schema.equals(first, check_metadata=True) for schema in schemas):
            return list(first)
        for source, schema in zip(self._kept.sources, schemas, strict=True):
            names = schema.names
            # Columns that share a name can be told apart only by their places.
            is_matched = sorted(names) == sorted(first.names) and len(set(names)) == len(names)
            if not (is_matched or schema.equals(first)):
                odd = min(set(names) ^ set(first.names), default=None) or max(names, key=names.count)
                raise InputError(
                    f"{source}: its columns are not the first file's, as {odd!r} shows; use --clusters alone"
                )
        if len(set(first.names)) < len(first):
            return list(first)
        return [self._common_field([schema.field(name) for schema in schemas]) for name in first.names]

    def _common_field(self, fields: Sequence[pa.Field]) -> pa.Field:
        """One column of the output, from its field in each source."""
        field = fields[0].with_nullable(any(stored.nullable for stored in fields))
        field = with_shared_metadata(field, fields, self._kept.context.warn)
        if all(stored.type == field.type for stored in fields):
            return field
        try:
            kind = common_type(
                [sample for place, stored in enumerate(fields) for sample in self._samples(place, stored)]
            )
        except pa.ArrowException:
            inputs = zip(self._kept.sources, fields, strict=True)
            source, other = next((source, stored) for source, stored in inputs if stored.type != field.type)
            raise InputError(
                f"{source}: its column {field.name!r} is {other.type}, but the first file's is {field.type}; "
                "give it one type, or use --clusters alone"
            ) from None
        # pandas sizes the indices of a categorical column by the number of its categories.
        if all(pa.types.is_dictionary(stored.type) for stored in fields):
            kind = pa.dictionary(pa.int32(), kind, all(stored.type.ordered for stored in fields))
        return field.with_type(kind)

    def _samples(self, place: int, field: pa.Field) -> list[pa.Array]:
        """The values that decide which types can hold a column. Only those of numbers and times need reading."""
        samples, index = [plain(pa.nulls(0, field.type))], self._indexes[place]
        if index and field.name == index.column:
            samples.append(pa.array([*index.numbers[:1], *index.numbers[-1:]], pa.int64()))
        elif pa.types.is_integer(samples[0].type) or pa.types.is_timestamp(samples[0].type):
            with self._opened(source := self._kept.sources[place]) as table:
                if field.name in table.exact_schema().names:
                    samples += [extremes(plain(batch[field.name])) for batch in table.batches([field.name])]
                else:
                    samples.append(pa.repeat(source.partitions[field.name], 1))
        return samples

    def _kept_rows(self, name: str, batch: pa.RecordBatch, keep: Array) -> pa.RecordBatch:
        """The rows of `batch` that `keep` marks, converted to the output's schema."""
        if keep.all() and batch.schema.equals(self.schema):
            return batch
        if batch.schema.names != self.schema.names:
            batch = batch.select(self.schema.names)
        mask, columns = None if keep.all() else pa.array(keep), []
        for column, field in zip(batch.columns, self.schema, strict=True):
            try:
                if mask is not None:
                    column = filtered(column, mask)
                if column.type != field.type:  # Arrow cannot decode a dictionary of views.
                    column = converted(without_views(column), field.type)
                columns.append(column)
            except pa.ArrowException as error:
                raise InputError(
                    f"{name}: its column {field.name!r} cannot be written as {field.type} ({error}); "
                    "give it one type in all files, or use --clusters alone"
                ) from None
        return pa.RecordBatch.from_arrays(columns, schema=self.schema)
