"""Copying the kept rows of Parquet files into one file, with their values, types and codecs."""

import io
from typing import IO

import pyarrow as pa
import pyarrow.parquet as pq

from lshjoin.io.formats.parquet import ParquetTable, reporting_damage
from lshjoin.io.output.kept import Kept
from lshjoin.io.output.kept_tables import KeptTables

_WRITABLE_CODECS = ("SNAPPY", "GZIP", "BROTLI", "LZ4", "LZ4_RAW", "ZSTD")


def copy_parquet(kept: Kept, output: IO[bytes]) -> None:
    """Write the kept rows, in the first file's order of columns and with its codecs."""
    codecs: dict[str, str] = {}  # These go by the path of each leaf column.
    timestamps: set[str] = set()  # These are physical types.
    seen: list[pq.ParquetSchema] = []

    def inspect(table: ParquetTable) -> None:
        metadata = table.file.metadata
        if metadata.num_rows and not codecs:
            chunks = map(metadata.row_group(0).column, range(metadata.num_columns))
            with reporting_damage(table.name):
                codecs.update((chunk.path_in_schema, chunk.compression) for chunk in chunks)
        if seen and metadata.schema.equals(seen[-1]):
            return
        seen.append(metadata.schema)
        for column in metadata.schema:
            logical = column.logical_type
            if column.physical_type == "INT96" or logical.type == "TIMESTAMP":
                timestamps.add(column.physical_type)
            if logical.type == "INTERVAL" or (
                logical.type == "TIME" and "isAdjustedToUTC=true" in str(logical)
            ):
                plainer = "its 12 bytes" if logical.type == "INTERVAL" else "a time with no zone"
                kept.context.warn(
                    f"Arrow has no type for the column {column.path!r}, so each value is kept as {plainer}"
                )

    inputs = KeptTables(kept, ParquetTable, inspect)
    # Spark takes INT96 and INT64 timestamps for different types. Arrow can write only one of the two to a file.
    as_int96 = timestamps == {"INT96"}
    compression = _codecs(inputs.schema, codecs)
    with pq.ParquetWriter(
        output, inputs.schema, compression=compression, use_deprecated_int96_timestamps=as_int96
    ) as writer:
        for table in inputs.tables():
            for batch in table.to_batches():
                writer.write_batch(batch)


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
