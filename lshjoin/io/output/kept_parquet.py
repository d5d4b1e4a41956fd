"""Copying the kept rows of Parquet files into one file, with their values, types and codecs."""

import io
import re
from collections import Counter
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet as pq

from lshjoin.io.formats.parquet import ParquetTable, reporting_damage
from lshjoin.io.output.kept import Kept
from lshjoin.io.output.kept_tables import KeptTables
from lshjoin.io.output.parquet_writer import write_parquet

_WRITABLE_CODECS = ("SNAPPY", "GZIP", "BROTLI", "LZ4", "LZ4_RAW", "ZSTD")
# Only the printed schema shows the type of a group, such as VARIANT. Each of its lines is like
# `optional int64 field_id=-1 at (Time(isAdjustedToUTC=true, timeUnit=microseconds));`, and is indented by its depth.
_COLUMN_START = re.compile(r"\n(?=  (?:required|optional|repeated) )")
_PRINTED_TYPE = re.compile(r" (int96) field_id=| \((\w+(?:\(.*\))?)\)(?:;| \{)$", re.MULTILINE)
# These say how a writer spelled a type, and two that differ only by them are the same.
_SPELLING = re.compile(
    r"^(List|Map|Int\(bitWidth=(32|64), isSigned=true\))$|, is_from_converted_type=.*(?=\))"
)


def copy_parquet(kept: Kept, output: IO[bytes]) -> None:
    """Write the kept rows, in the first file's order of columns and with its codecs."""
    codecs: dict[str, str] = {}  # These go by the path of each leaf column.
    layouts: list[tuple[pq.ParquetSchema, pa.Schema]] = []

    def inspect(table: ParquetTable) -> None:
        metadata = table.file.metadata
        if metadata.num_rows and not codecs:
            chunks = map(metadata.row_group(0).column, range(metadata.num_columns))
            with reporting_damage(table.name):
                codecs.update((chunk.path_in_schema, chunk.compression) for chunk in chunks)
        if not (layouts and metadata.schema.equals(layouts[-1][0])):
            layouts.append((metadata.schema, table.schema))

    inputs = KeptTables(kept, lambda file: ParquetTable(file, kept.context), inspect)
    settings = _type_settings([column for stored, _ in layouts for column in stored])
    for stored, schema in layouts:
        _warn_of_lost_types(kept, stored, schema, settings)
    compression = _codecs(inputs.schema, codecs)
    batches = (batch for table in inputs.tables() for batch in table.to_batches())
    write_parquet(batches, inputs.schema, output, kept.context, compression=compression, **settings)


def _type_settings(columns: list[pq.ColumnSchema]) -> dict[str, Any]:
    """The writer's settings that store these columns as they were. Each holds for a whole file."""

    def of_type(name: str) -> list[pq.ColumnSchema]:
        return [column for column in columns if column.logical_type.type == name]

    # Spark takes INT96 and INT64 timestamps for different types.
    has_int96 = any(column.physical_type == "INT96" for column in columns)
    times_in_utc = {"isAdjustedToUTC=true" in str(column.logical_type) for column in of_type("TIME")}
    has_integer_decimals = any(column.physical_type.startswith("INT") for column in of_type("DECIMAL"))
    return {
        "use_deprecated_int96_timestamps": has_int96 and not of_type("TIMESTAMP"),
        "write_time_adjusted_to_utc": times_in_utc == {True},
        "store_decimal_as_integer": has_integer_decimals,
    }


def _warn_of_lost_types(
    kept: Kept, stored: pq.ParquetSchema, schema: pa.Schema, settings: dict[str, Any]
) -> None:
    """Name each column of an input whose Parquet types are not in the file that Arrow writes from its `schema`."""
    written = _types_by_column(_written_schema(schema, **settings))
    for field, before, after in zip(schema, _types_by_column(stored), written, strict=False):
        if lost := before - after:
            kept.context.warn(
                f"pyarrow cannot write the Parquet type {', '.join(lost)} of the column {field.name!r} back, "
                f"so its values are kept as plain {field.type}"
            )


def _types_by_column(schema: pq.ParquetSchema) -> list[Counter[str]]:
    """The logical types in each top-level column, at any depth."""
    return [
        Counter(filter(None, (_SPELLING.sub("", "".join(found)) for found in _PRINTED_TYPE.findall(column))))
        for column in _COLUMN_START.split(str(schema))[1:]
    ]


def _written_schema(schema: pa.Schema, **settings: Any) -> pq.ParquetSchema:
    """The Parquet schema of a file that Arrow writes from `schema`."""
    pq.ParquetWriter(empty := io.BytesIO(), schema, **settings).close()
    return pq.ParquetFile(empty).schema


def _codecs(schema: pa.Schema, stored: dict[str, str]) -> str | dict[str, str]:
    """The codec of each leaf column. A new column gets the input's most common one."""
    stored = {path: _writable(codec) for path, codec in stored.items()}
    usual = max(stored.values(), key=list(stored.values()).count, default="SNAPPY")
    if len(set(stored.values())) < 2:
        return usual
    # Programs name the inner parts of a list differently, so Arrow is asked for the paths that it will write.
    paths = [column.path for column in _written_schema(schema)]
    by_column = {path.split(".")[0]: codec for path, codec in stored.items()}
    return {path: stored.get(path, by_column.get(path.split(".")[0], usual)) for path in paths}


def _writable(codec: str) -> str:
    """The writer's name for a stored codec. Snappy stands in for one that Arrow cannot write."""
    if codec == "UNCOMPRESSED":
        return "NONE"
    return codec.removesuffix("_RAW") if codec in _WRITABLE_CODECS else "SNAPPY"
