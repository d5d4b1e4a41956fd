"""Parquet: one file as a table, with any columns that its folders name."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import pyarrow as pa
import pyarrow.parquet as pq

from lshjoin.errors import InputError, LshjoinError
from lshjoin.io.files import InputFile
from lshjoin.io.folders import FolderFile
from lshjoin.io.formats.int96 import has_int96, needs_microseconds
from lshjoin.io.formats.rows import Rows, Selection, arrow_rows, choose_from_schema
from lshjoin.runtime.context import Context

_BYTES_PER_READ, _MAX_ROWS_PER_READ = 1 << 23, 1 << 16


@contextlib.contextmanager
def open_parquet(name: str, stream: IO[bytes] | Path) -> Iterator[pq.ParquetFile]:
    """The file, or an error that names it."""
    with _open(name, stream) as file:
        yield file


def _open(name: str, stream: IO[bytes] | Path, int96_unit: str = "ns") -> pq.ParquetFile:
    with _reporting(name):
        file = pq.ParquetFile(
            stream,
            page_checksum_verification=True,
            buffer_size=1 << 20,
            pre_buffer=False,
            coerce_int96_timestamp_unit=int96_unit,
        )
        str(file.schema_arrow.names)  # a damaged schema fails only when it is used
    return file


def parquet_batches(
    name: str, file: pq.ParquetFile, columns: list[str] | None = None, most_rows: int = _MAX_ROWS_PER_READ
) -> Iterator[pa.RecordBatch]:
    with _reporting(name):
        for group in range(file.num_row_groups):
            sizes = file.metadata.row_group(group)
            rows = min(max(_BYTES_PER_READ * sizes.num_rows // max(sizes.total_byte_size, 1), 1), most_rows)
            for batch in file.iter_batches(rows, [group], columns, use_threads=False):
                batch.validate(full=True)  # text that is not UTF-8, for one
                yield batch


class ParquetTable:
    """The rows of an open input, with their true timestamps and the columns that its folders name."""

    def __init__(self, source: InputFile) -> None:
        self.name, stream = source.name, source.seekable()
        self.file = source.enter_context(_open(self.name, stream))
        with _reporting(self.name):
            self._coarse = (
                source.enter_context(_open(self.name, stream, "us")) if has_int96(self.file) else None
            )
        self.schema = self.file.schema_arrow
        self.partitions: dict[str, pa.Scalar] = {}
        if isinstance(found := source.source, FolderFile):
            own = {name.casefold() for name in self.schema.names}  # Hive writes folder names in lower case
            for name, value in found.partitions.items():
                if name.casefold() not in own:
                    kind = pa.int64() if name in found.integer_columns else pa.string()
                    self.partitions[name] = pa.scalar(value, pa.string()).cast(kind)
                    self.schema = self.schema.append(pa.field(name, kind))

    def exact_schema(self) -> pa.Schema:
        """The schema of `batches`. Unlike `schema`, it takes a pass over any INT96 columns."""
        schema = self.schema
        for field in self._far_fields(None):
            schema = schema.set(schema.names.index(field.name), field)
        return schema

    def batches(
        self, columns: list[str] | None = None, most_rows: int = _MAX_ROWS_PER_READ
    ) -> Iterator[pa.RecordBatch]:
        """All columns, or these in any order."""
        stored = None if columns is None else [name for name in columns if name not in self.partitions]
        far = [field.name for field in self._far_fields(stored)]
        far_batches = parquet_batches(self.name, self._coarse, far, most_rows)
        for batch in parquet_batches(self.name, self.file, stored, most_rows):
            if far:
                coarse = next(far_batches)
                for name in far:
                    batch = batch.set_column(batch.schema.names.index(name), coarse.field(name), coarse[name])
            for name, value in self.partitions.items():
                if columns is None or name in columns:
                    batch = batch.append_column(name, pa.repeat(value, len(batch)))
            yield batch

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
    if isinstance(source.source, FolderFile) and source.source.warning:
        context.warn(source.source.warning)
    table = ParquetTable(source)
    names = choose_from_schema(table.name, table.schema, selection, labels_only=table.partitions)
    yield from arrow_rows(table.name, table.batches(sorted(set(names))), names)


@contextlib.contextmanager
def _reporting(name: str) -> Iterator[None]:
    try:
        yield
    except LshjoinError:
        raise
    except (pa.ArrowException, OSError, UnicodeError) as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            f"{name}: not a whole, sound Parquet file ({cause}); write or fetch it again"
        ) from None
