"""From sources to batches."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from lshjoin.data.batch import Batch
from lshjoin.data.collect import collect
from lshjoin.data.model import MAX_RECORDS, Records
from lshjoin.errors import InputError
from lshjoin.io.adapt import adapted
from lshjoin.io.files import InputFile, is_path, stamp
from lshjoin.io.folders import FolderFile, folder_files, settle_partitions
from lshjoin.io.formats.registry import file_batches
from lshjoin.options.reading import ReadOptions
from lshjoin.runtime.context import Context
from lshjoin.runtime.messages import counted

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
            for batch in _source_batches(source, options, context, advance):
                if column := batch.default_column:
                    column.check_against(first_column := first_column or column)
                records += len(batch)
                if records > MAX_RECORDS:
                    raise InputError(
                        f"{batch.locations.name}: has over {MAX_RECORDS:,} records, which is the limit; split it"
                    )
                yield batch


def _source_batches(source: Source, options: ReadOptions, context: Context, advance: Any) -> Iterator[Batch]:
    if is_path(source):
        with InputFile(source, advance) as file:
            yield from file_batches(file, options, context)
    else:
        from lshjoin.io.formats.memory import memory_batches

        yield from adapted(memory_batches(source, options, context), options, context)


def read_records(
    left: Sequence[Source],
    right: Sequence[Source],
    options: ReadOptions,
    context: Context,
    weighted: bool = False,
) -> Records:
    """All records of both sides. With no `right`, those of a self-join.

    Reading stops once a join of them, with weights if they have any or will be `weighted`, passes the budget.
    """
    with context.phase("read"):
        records = collect(
            [stream_batches(side, options, context) for side in ([left, right] if right else [left])],
            context,
            weighted,
        )
    warn_of_skipped(records.skipped, context)
    return records


def warn_of_skipped(skipped: int, context: Context) -> None:
    if skipped:
        context.warn(f"skipped {counted(skipped, 'bad record')}; each keeps its number, and is in no pair")
