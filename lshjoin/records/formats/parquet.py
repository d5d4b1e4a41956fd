"""Parquet: a file, or a folder of them in order of name."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import pyarrow as pa
import pyarrow.parquet as pq

from lshjoin.errors import InputError, LshjoinError
from lshjoin.records.files import InputFile
from lshjoin.records.formats.rows import Rows, Selection, arrow_rows, choose_from_schema
from lshjoin.runtime.run import Run

_BYTES_PER_READ, _MOST_ROWS_PER_READ = 1 << 23, 1 << 16


def parquet_files(folder: Path) -> list[Path]:
    """The files of a data set, without the hidden ones and markers that Spark and Dask leave beside them."""
    files = sorted(
        path
        for path in folder.rglob("*.parquet")
        if path.is_file() and not any(part[0] in "._" for part in path.relative_to(folder).parts)
    )
    if not files:
        raise InputError(f"{folder}: is a folder with no .parquet file; name the files to read")
    return files


@contextlib.contextmanager
def open_parquet(name: str, stream: IO[bytes] | Path) -> Iterator[pq.ParquetFile]:
    """The file, or an error that names it."""
    with _reporting(name):
        file = pq.ParquetFile(stream, page_checksum_verification=True, buffer_size=1 << 20, pre_buffer=False)
        str(file.schema_arrow.names)  # a damaged schema fails only when it is used
    with file:
        yield file


def parquet_batches(
    name: str, file: pq.ParquetFile, columns: list[str] | None = None, most_rows: int = _MOST_ROWS_PER_READ
) -> Iterator[pa.RecordBatch]:
    with _reporting(name):
        for group in range(file.num_row_groups):
            sizes = file.metadata.row_group(group)
            rows = min(max(_BYTES_PER_READ * sizes.num_rows // max(sizes.total_byte_size, 1), 1), most_rows)
            for batch in file.iter_batches(rows, [group], columns, use_threads=False):
                batch.validate(full=True)  # text that is not UTF-8, for one
                yield batch


def parquet_rows(source: InputFile, selection: Selection, run: Run) -> Iterator[Rows]:
    name = source.name
    with open_parquet(name, source.seekable()) as file:
        names = choose_from_schema(name, file.schema_arrow, selection)
        yield from arrow_rows(name, parquet_batches(name, file, sorted(set(names))), names)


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
