"""Parquet: one file as a table."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO

import pyarrow as pa
import pyarrow.parquet as pq

from lshjoin.errors import InputError, LshjoinError
from lshjoin.io.files import InputFile, random_access
from lshjoin.io.formats.column_choice import Selection
from lshjoin.io.formats.int96 import has_int96, needs_microseconds
from lshjoin.io.formats.pandas_index import rows_with_index
from lshjoin.io.formats.table_rows import Rows
from lshjoin.runtime.arrow_arrays import why_unreadable
from lshjoin.runtime.context import Context
from lshjoin.runtime.threads import stream_in_order

_BYTES_PER_READ, _MAX_ROWS_PER_READ = 1 << 23, 1 << 16
_SAMPLED_ROWS = 256
# Only a column chunk between these sizes can grow far when read.
_MIN_DICTIONARY, _MAX_DICTIONARY = 1 << 9, 1 << 22
_MIN_GROUP_BYTES = 1 << 18
_BYTES_PER_THREAD = 24 * _BYTES_PER_READ  # A thread may read so far ahead.


@contextlib.contextmanager
def open_parquet(name: str, stream: IO[bytes] | Path) -> Iterator[pq.ParquetFile]:
    """Open a Parquet file that messages call `name`."""
    with _open(name, stream) as file:
        with reporting_damage(name):
            str(file.schema_arrow.names)  # A damaged schema fails only when it is used.
        yield file


def _open(
    name: str, stream: IO[bytes] | Path, int96_unit: str = "ns", metadata: pq.FileMetaData | None = None
) -> pq.ParquetFile:
    with reporting_damage(name):
        return pq.ParquetFile(
            stream,
            metadata=metadata,
            page_checksum_verification=True,
            buffer_size=1 << 16,  # Each column has such a buffer.
            pre_buffer=False,
            coerce_int96_timestamp_unit=int96_unit,
        )


def parquet_batches(
    name: str,
    file: pq.ParquetFile,
    columns: list[str] | None = None,
    most_rows: int = _MAX_ROWS_PER_READ,
    groups: Sequence[int] = (),
) -> Iterator[pa.RecordBatch]:
    """Yield all columns and row groups, or these, in checked batches of a modest size."""
    with reporting_damage(name):
        for group in groups or range(file.num_row_groups):
            rows = min(max(int(_BYTES_PER_READ / _row_bytes(file, group)), 1), most_rows)
            for batch in file.iter_batches(rows, [group], columns, use_threads=False):
                batch.validate(full=True)  # This catches text that is not UTF-8, among other faults.
                yield batch


def _row_bytes(file: pq.ParquetFile, group: int) -> float:
    """About the bytes that a row of this group takes once it is read, and at least 1.

    A dictionary stores a repeated text once, so the first rows must show how long the texts of such a column are.
    """
    sizes = file.metadata.row_group(group)
    size = max(sizes.total_byte_size / max(sizes.num_rows, 1), 1)
    chunks = enumerate(map(sizes.column, range(sizes.num_columns if sizes.num_rows > _SAMPLED_ROWS else 0)))
    repeated = [
        number
        for number, chunk in chunks
        if chunk.physical_type == "BYTE_ARRAY"
        and _MIN_DICTIONARY < chunk.total_uncompressed_size < _MAX_DICTIONARY
    ]
    # Any fault is met again if its column is wanted.
    with contextlib.suppress(pa.ArrowException, OSError, StopIteration):
        if repeated:
            sample = next(file.reader.iter_batches(_SAMPLED_ROWS, [group], repeated, use_threads=False))
            size = max(size, sample.nbytes / _SAMPLED_ROWS)
    return float(size)


class ParquetTable:
    """The rows of an open Parquet file. INT96 timestamps that nanoseconds cannot hold are read in microseconds."""

    def __init__(self, source: InputFile, context: Context | None = None) -> None:
        """With a `context`, row groups are read on its threads."""
        self.name, self._context, stream = source.name, context, random_access(source.seekable())
        # Only a plain file can be opened again. Threads cannot share one, since Arrow moves about in it.
        self._location = (
            None if source.compression or source.content or not source.source.stamp() else source.source
        )
        self.file, self._coarse = _open(self.name, stream), None
        with reporting_damage(self.name):
            self.schema = self.file.schema_arrow
            str(self.schema.names)  # A damaged schema fails only when it is used.
            if has_int96(self.file):
                self._coarse = _open(self.name, stream, "us")

    def exact_schema(self) -> pa.Schema:
        """The schema of `batches`, with all metadata. Unlike `schema`, it takes a pass over any INT96 columns."""
        # Where a file holds a schema of Arrow's, Arrow shows only the metadata inside that.
        metadata = (self.schema.metadata or {}) | (self.file.metadata.metadata or {})
        metadata.pop(b"ARROW:schema", None)
        schema = self.schema.with_metadata(metadata)
        for field in self._far_fields(None):
            schema = schema.set(schema.names.index(field.name), field)
        return schema

    def batches(
        self, columns: list[str] | None = None, most_rows: int = _MAX_ROWS_PER_READ
    ) -> Iterator[pa.RecordBatch]:
        """Yield all columns, or these in any order."""
        far = [field.name for field in self._far_fields(columns)]
        far_batches = parquet_batches(self.name, self._coarse, far, most_rows)
        for batch in self._fine_batches(columns, most_rows):
            if far:
                coarse = next(far_batches)
                for name in far:
                    batch = batch.set_column(batch.schema.names.index(name), coarse.field(name), coarse[name])
            yield batch

    def _fine_batches(self, columns: list[str] | None, most_rows: int) -> Iterator[pa.RecordBatch]:
        """The batches with any timestamps in nanoseconds."""
        location, metadata, groups = self._location, self.file.metadata, range(self.file.num_row_groups)
        threads = self._context.spare_threads(_BYTES_PER_THREAD) if self._context else 1
        # Each thread's reader takes a while to open, which only large row groups repay.
        if min(threads, len(groups)) < 2 or not location or location.size() < _MIN_GROUP_BYTES * len(groups):
            return parquet_batches(self.name, self.file, columns, most_rows)

        def read(group: int) -> Iterator[pa.RecordBatch]:
            with reporting_damage(self.name), location.open() as stream:
                file = _open(self.name, stream, metadata=metadata)
                yield from parquet_batches(self.name, file, columns, most_rows, [group])

        return stream_in_order(read, groups, threads)

    def _far_fields(self, columns: list[str] | None) -> list[pa.Field]:
        """The fields, in microseconds, of the INT96 columns that nanoseconds cannot hold."""
        if self._coarse is None:
            return []
        far = []
        for fine, coarse in zip(self.file.schema_arrow, self._coarse.schema_arrow, strict=True):
            if fine.type != coarse.type and (columns is None or fine.name in columns):
                parts = (self._parts(file, fine.name) for file in (self.file, self._coarse))
                far += [coarse] if needs_microseconds(self.name, fine.name, *parts) else []
        return far

    def _parts(self, file: pq.ParquetFile, column: str) -> Iterator[pa.Array]:
        if self.schema.names.count(column) > 1:
            raise InputError(f"{self.name}: has several columns named {column!r}; rename them")
        return (batch[column] for batch in parquet_batches(self.name, file, [column]))


def parquet_rows(source: InputFile, selection: Selection, context: Context) -> Iterator[Rows]:
    """The chosen columns of every row."""
    table = ParquetTable(source, context)
    metadata = table.file.metadata
    return rows_with_index(table.name, table.schema, lambda: metadata.num_rows, table.batches, selection)


@contextlib.contextmanager
def reporting_damage(name: str) -> Iterator[None]:
    """Turn whatever Arrow raises for a damaged file into an error that names the file."""
    try:
        yield
    except LshjoinError:
        raise
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"{name}: {why_unreadable('Parquet file', error)}") from None
