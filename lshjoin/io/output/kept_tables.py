"""The kept rows of several Parquet or Arrow files, under one schema that holds all their values."""

import contextlib
import json
from collections.abc import Callable, Iterator, Sequence
from typing import Generic, Protocol, TypeVar

import pyarrow as pa

from lshjoin.data.column_types import common_type, converted, extremes, plain, without_views
from lshjoin.errors import InputError
from lshjoin.io.files import FilePath, InputFile, name_of
from lshjoin.io.folders import partitions_of
from lshjoin.io.formats.selection import own_partitions
from lshjoin.io.output.kept import Kept
from lshjoin.runtime.jit import Array

# Other programs trust these copies of the schema over the file's own, so they must go when the schema changes.
_FOREIGN_SCHEMAS = (
    b"org.apache.spark.sql.parquet.row.metadata", b"parquet.avro.schema", b"avro.schema", b"huggingface",
)  # fmt: skip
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


def _with_features(metadata: dict[bytes, bytes], added: Sequence[pa.Field]) -> dict[bytes, bytes]:
    """Hugging Face's entry of the metadata, which has the names of class labels, extended by the `added` columns."""
    try:
        entry = json.loads(metadata[b"huggingface"])
        entry["info"]["features"] |= {own.name: {"dtype": str(own.type), "_type": "Value"} for own in added}
    except (KeyError, TypeError, ValueError, RecursionError):
        return {}
    return {b"huggingface": json.dumps(entry).encode()}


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
                    held_bytes += sum(
                        batch.get_total_buffer_size() + _BYTES_PER_BATCH for batch in self._held[place]
                    )
        own_fields = list(schemas[0])
        for place, partitions in enumerate(map(partitions_of, kept.sources)):
            for name, value in own_partitions(partitions, schemas[place].names if partitions else ()).items():
                schemas[place] = schemas[place].append(pa.field(name, value.type))
        fields, metadata = self._common_fields(schemas), schemas[0].metadata or {}
        if fields != own_fields:
            is_extended = fields[: len(own_fields)] == own_fields
            features = _with_features(metadata, fields[len(own_fields) :]) if is_extended else {}
            metadata = {
                key: value for key, value in metadata.items() if key not in _FOREIGN_SCHEMAS
            } | features
        self.schema = pa.schema(fields, metadata or None)  # It has the first file's order of columns.

    def tables(self) -> Iterator[pa.Table]:
        """The kept rows. Those of small files come together, so that the output has no tiny parts."""
        waiting, size, start = list[pa.RecordBatch](), 0, 0
        for place, source in enumerate(self._kept.sources):
            for batch in self._batches(place, source):
                if partitions := partitions_of(source):
                    for name, value in own_partitions(partitions, batch.schema.names).items():
                        batch = batch.append_column(name, pa.repeat(value, len(batch)))
                waiting.append(
                    self._kept_rows(name_of(source), batch, self._kept.keep[start : start + len(batch)])
                )
                size, start = (
                    size + waiting[-1].get_total_buffer_size() + _BYTES_PER_BATCH,
                    start + len(batch),
                )
                if size >= _BYTES_PER_WRITE:
                    yield self._combined(waiting)
                    waiting, size = [], 0
        if waiting:
            yield self._combined(waiting)

    def _batches(self, place: int, source: FilePath) -> Iterator[pa.RecordBatch]:
        if place in self._held:
            yield from self._held.pop(place)
        else:
            with self._opened(source) as table:
                yield from table.batches()

    def _combined(self, batches: Sequence[pa.RecordBatch]) -> pa.Table:
        """The batches as a table, in one part unless that would change a dictionary."""
        table = pa.Table.from_batches(batches, self.schema)
        return table if "dictionary<" in str(self.schema) else table.combine_chunks()

    @contextlib.contextmanager
    def _opened(self, source: FilePath) -> Iterator[Table]:
        with InputFile(source) as file:
            yield self._opener(file)

    def _common_fields(self, schemas: Sequence[pa.Schema]) -> list[pa.Field]:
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
                    f"{name_of(source)}: its columns are not the first file's, as {odd!r} shows; use --clusters alone"
                )
        if len(set(first.names)) < len(first):
            return list(first)
        return [self._common_field([schema.field(name) for schema in schemas]) for name in first.names]

    def _common_field(self, fields: Sequence[pa.Field]) -> pa.Field:
        """One column of the output, from its field in each source."""
        field = fields[0].with_nullable(any(own.nullable for own in fields))
        if any(own.metadata != field.metadata for own in fields):
            # polars lists the values of an Enum there, and these lists differ.
            field = field.remove_metadata()
        if all(own.type == field.type for own in fields):
            return field
        inputs = list(zip(self._kept.sources, fields, strict=True))
        try:
            return field.with_type(common_type([sample for own in inputs for sample in self._samples(*own)]))
        except pa.ArrowException:
            source, other = next((source, own) for source, own in inputs if own.type != field.type)
            raise InputError(
                f"{name_of(source)}: its column {field.name!r} is {other.type}, but the first file's is {field.type}; "
                "give it one type, or use --clusters alone"
            ) from None

    def _samples(self, source: FilePath, field: pa.Field) -> list[pa.Array]:
        """The values that decide which types can hold a column. Only those of numbers and times need reading."""
        samples = [plain(pa.nulls(0, field.type))]
        if pa.types.is_integer(samples[0].type) or pa.types.is_timestamp(samples[0].type):
            with self._opened(source) as table:
                if field.name in table.exact_schema().names:
                    samples += [extremes(plain(batch[field.name])) for batch in table.batches([field.name])]
                else:
                    samples.append(pa.repeat(partitions_of(source)[field.name], 1))
        return samples

    def _kept_rows(self, name: str, batch: pa.RecordBatch, keep: Array) -> pa.RecordBatch:
        if keep.all() and batch.schema.equals(self.schema):
            return batch
        if batch.schema.names != self.schema.names:
            batch = batch.select(self.schema.names)
        mask, columns = None if keep.all() else pa.array(keep), []
        for column, field in zip(batch.columns, self.schema, strict=True):
            try:
                columns.append(
                    converted(column if mask is None else without_views(column).filter(mask), field.type)
                )
            except pa.ArrowException as error:
                raise InputError(
                    f"{name}: its column {field.name!r} cannot be written as {field.type} ({error}); "
                    "give it one type in all files, or use --clusters alone"
                ) from None
        return pa.RecordBatch.from_arrays(columns, schema=self.schema)
