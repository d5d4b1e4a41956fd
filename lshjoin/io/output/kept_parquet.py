"""Copying the kept rows of Parquet files into one file, with their values, types and codecs."""

import contextlib
import io
from collections.abc import Iterator, Sequence
from typing import IO, Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from lshjoin.data.column_types import common_type, converted, extremes, plain, without_views
from lshjoin.errors import InputError
from lshjoin.io.files import InputFile, name_of
from lshjoin.io.formats.parquet import ParquetTable
from lshjoin.runtime.jit import Array

_WRITABLE_CODECS = ("SNAPPY", "GZIP", "BROTLI", "LZ4", "LZ4_RAW", "ZSTD")
# Other programs trust these copies of the schema over the file's own, so they must go when the schema changes.
_FOREIGN_SCHEMAS = (b"org.apache.spark.sql.parquet.row.metadata", b"parquet.avro.schema", b"avro.schema")


class _Stored(NamedTuple):
    """How one input is stored."""

    schema: pa.Schema
    has_added_columns: bool
    codecs: dict[str, str]  # by the path of each leaf column
    timestamps: set[str]  # their physical types


def copy_parquet(sources: Sequence[Any], keep: Array, output: IO[bytes]) -> None:
    """Write the rows that `keep` marks, in the first file's order of columns."""
    inputs = list(map(_inspect, sources))
    schema = _common_schema(sources, inputs)
    # Spark takes INT96 and INT64 timestamps for different types. Arrow can write only one of the two to a file.
    as_int96 = {kind for stored in inputs for kind in stored.timestamps} == {"INT96"}
    codecs = _codecs(schema, next((stored.codecs for stored in inputs if stored.codecs), {}))
    with pq.ParquetWriter(
        output, schema, compression=codecs, use_deprecated_int96_timestamps=as_int96
    ) as writer:
        start = 0
        for source in sources:
            with _opened(source) as table:
                for batch in table.batches():
                    writer.write_batch(
                        _kept_rows(table.name, batch, keep[start : start + len(batch)], schema)
                    )
                    start += len(batch)


@contextlib.contextmanager
def _opened(source: Any) -> Iterator[ParquetTable]:
    with InputFile(source) as file:
        yield ParquetTable(file)


def _inspect(source: Any) -> _Stored:
    with _opened(source) as table:
        metadata, codecs = table.file.metadata, {}
        if metadata.num_rows:
            chunks = map(metadata.row_group(0).column, range(metadata.num_columns))
            codecs = {chunk.path_in_schema: chunk.compression for chunk in chunks}
        timestamps = {
            column.physical_type
            for column in table.file.schema
            if column.physical_type == "INT96" or column.logical_type.type == "TIMESTAMP"
        }
        return _Stored(table.exact_schema(), bool(table.partitions), codecs, timestamps)


def _common_schema(sources: Sequence[Any], inputs: Sequence[_Stored]) -> pa.Schema:
    first = inputs[0].schema
    for source, stored in zip(sources, inputs, strict=True):
        names = stored.schema.names
        # Columns that share a name can be told apart only by their places.
        is_matched = sorted(names) == sorted(first.names) and len(set(names)) == len(names)
        if not (is_matched or stored.schema.equals(first)):
            odd = min(set(names) ^ set(first.names), default=None) or max(names, key=names.count)
            raise InputError(
                f"{name_of(source)}: its columns are not the first file's, as {odd!r} shows; use --clusters alone"
            )
    fields = list(first)
    if len(set(first.names)) == len(first):
        fields = [
            _common_field(sources, [stored.schema.field(name) for stored in inputs]) for name in first.names
        ]
    metadata = first.metadata or {}
    if inputs[0].has_added_columns or fields != list(first):
        metadata = {key: value for key, value in metadata.items() if key not in _FOREIGN_SCHEMAS}
    return pa.schema(fields, metadata or None)


def _common_field(sources: Sequence[Any], fields: Sequence[pa.Field]) -> pa.Field:
    """One column of the output, from its field in each source."""
    field = fields[0].with_nullable(any(own.nullable for own in fields))
    if any(own.metadata != field.metadata for own in fields):
        field = field.remove_metadata()  # polars lists the values of an Enum there, and these lists differ
    if all(own.type == field.type for own in fields):
        return field
    samples = [
        sample for source, own in zip(sources, fields, strict=True) for sample in _samples(source, own)
    ]
    try:
        return field.with_type(common_type(samples))
    except pa.ArrowException:
        source, other = next(pair for pair in zip(sources, fields, strict=True) if pair[1].type != field.type)
        raise InputError(
            f"{name_of(source)}: its column {field.name!r} is {other.type}, but the first file's is {field.type}; "
            "give it one type, or use --clusters alone"
        ) from None


def _samples(source: Any, field: pa.Field) -> list[pa.Array]:
    """The values that decide which types can hold a column. Only those of numbers and times need reading."""
    samples = [plain(pa.nulls(0, field.type))]
    if pa.types.is_integer(samples[0].type) or pa.types.is_timestamp(samples[0].type):
        with _opened(source) as table:
            samples += [extremes(plain(batch[field.name])) for batch in table.batches([field.name])]
    return samples


def _codecs(schema: pa.Schema, stored: dict[str, str]) -> str | dict[str, str]:
    """The codec of each leaf column. A new column gets the input's most common one."""
    stored = {path: _writable(codec) for path, codec in stored.items()}
    usual = max(stored.values(), key=list(stored.values()).count, default="SNAPPY")
    if len(set(stored.values())) < 2:
        return usual
    # Programs name the inner parts of a list differently, so Arrow is asked for the paths that it will write.
    pq.ParquetWriter(empty := io.BytesIO(), schema).close()
    by_column = {path.split(".")[0]: codec for path, codec in stored.items()}
    paths = [column.path for column in pq.ParquetFile(empty).schema]
    return {path: stored.get(path, by_column.get(path.split(".")[0], usual)) for path in paths}


def _writable(codec: str) -> str:
    if codec == "UNCOMPRESSED":
        return "NONE"
    return codec.removesuffix("_RAW") if codec in _WRITABLE_CODECS else "SNAPPY"


def _kept_rows(name: str, batch: pa.RecordBatch, keep: Array, schema: pa.Schema) -> pa.RecordBatch:
    if batch.schema.names != schema.names:
        batch = batch.select(schema.names)
    mask, columns = pa.array(keep), []
    for column, field in zip(batch.columns, schema, strict=True):
        try:
            columns.append(converted(without_views(column).filter(mask), field.type))
        except pa.ArrowException as error:
            raise InputError(
                f"{name}: its column {field.name!r} cannot be written as {field.type} ({error}); "
                "give it one type in all files, or use --clusters alone"
            ) from None
    return pa.RecordBatch.from_arrays(columns, schema=schema)
