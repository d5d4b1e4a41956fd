"""Parquet: a file, or a folder of them in order of name."""

from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from lshjoin.errors import InputError
from lshjoin.records.options import ReadOptions
from lshjoin.records.tables import ROWS_PER_BATCH, Rows, arrow_rows, choose_columns, textual_columns


def parquet_rows(path: Path, options: ReadOptions) -> Iterator[Rows]:
    """The rows, with only the columns that the options need."""
    files = sorted(p for p in path.rglob("[!._]*.parquet") if p.is_file()) if path.is_dir() else [path]
    if not files:
        raise InputError(f"{path}: is a folder with no .parquet file; name the files to read")
    for file in files:
        try:
            with pq.ParquetFile(file) as table:
                schema = table.schema_arrow
                content, labels = choose_columns(str(file), schema.names, textual_columns(schema), options)
                parts = table.iter_batches(ROWS_PER_BATCH, columns=sorted({*content, *labels.values()}))
                yield from arrow_rows(str(file), parts, content, labels)
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{file}: cannot be read as Parquet: {' '.join(str(error).split())}") from None
