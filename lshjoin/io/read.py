"""From sources to batches."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from lshjoin.data.batch import Batch
from lshjoin.data.dense import CommonVectorType
from lshjoin.data.model import MAX_RECORDS, SourceLocations
from lshjoin.errors import InputError
from lshjoin.io.files import InputFile, Piece, is_path, stamp
from lshjoin.io.folders import FolderFile, folder_files, settle_partitions
from lshjoin.io.formats.registry import file_batches
from lshjoin.io.huge import check_joinable
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.context import Context

Source = Any  # a path, "-", or the data that `memory_batches` takes


def list_files(sources: Sequence[Source]) -> list[Source]:
    """`sources`, with each folder replaced by its Parquet files."""
    files: list[Source] = []
    found: list[FolderFile] = []
    for source in sources:
        if is_path(source) and source != "-" and Path(source).is_dir():
            own = folder_files(Path(source))
            files += own
            found += own
        else:
            files.append(source)
    settle_partitions(found)
    return files


def stream_batches(sources: Sequence[Source], options: ReadOptions, context: Context) -> Iterator[Batch]:
    """The records of `sources` in order. Only sparse matrices are held whole."""
    sources, records = list_files(sources), 0
    stamps, first_column = list(map(stamp, sources)), None
    with context.progress(
        "reading", sum(file[1] for file in stamps if file) if all(stamps) else None, "B"
    ) as advance:
        for source in sources:
            for batch in source_batches(source, options, context, advance):
                if column := batch.default_column:
                    column.check_against(first_column := first_column or column)
                records += len(batch)
                if records > MAX_RECORDS:
                    raise InputError(
                        f"{batch.locations.name}: has over {MAX_RECORDS:,} records, which is the limit; split it"
                    )
                yield batch


def source_batches(
    source: Source,
    options: ReadOptions,
    context: Context,
    advance: Callable[[float], object] = lambda size: None,
    piece: Piece | None = None,
) -> Iterator[Batch]:
    """The records of one source, or of one piece of a file. `advance` is told the bytes that are read."""
    if is_path(source):
        with InputFile(source, advance, piece) as file:
            yield from _checked(file_batches(file, options, context), context)
    else:
        from lshjoin.io.formats.memory import memory_batches

        yield from _checked(memory_batches(source, options, context), context)


def _checked(batches: Iterator[Batch], context: Context) -> Iterator[Batch]:
    """The batches of one source, which must all be tokens, or else all be rows of one length."""
    common, has_rows, caveats = CommonVectorType(), False, set[str]()
    for batch in batches:
        check_joinable(batch, batches, context)
        if batch.caveat and batch.caveat not in caveats:
            caveats.add(batch.caveat)
            context.warn(f"{batch.locations.name}: {batch.caveat}")
        if len(batch.keys):
            common.add(batch.vector_type, batch.locations)
            has_rows |= batch.vector_type is not None
            if has_rows and common.is_sparse:
                raise mixed_column(batch.locations)
        yield batch


def mixed_column(locations: SourceLocations) -> InputError:
    """The error for a column whose records at `locations` are not of the kind that the earlier ones are."""
    return InputError(
        f"{locations.describe(0)} on: the column mixes vectors with tokens; "
        "write every number of a vector with a decimal point"
    )
