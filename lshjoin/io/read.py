"""From sources to batches of records."""

import contextlib
import itertools
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import cast

import pyarrow as pa

from lshjoin.data.batch import Batch
from lshjoin.data.dense import CommonVectorType, VectorBatch, vector_type_of
from lshjoin.data.model import MAX_RECORDS, SPELLING, Labels, SourceLocations
from lshjoin.errors import InputError
from lshjoin.io.files import InputFile, Piece, Source, is_path, stamp
from lshjoin.io.formats.dispatch import file_parts
from lshjoin.io.huge import check_joinable, readable_parts
from lshjoin.io.listing import list_files, notice_documents
from lshjoin.io.parts import Decoded, Part, merge_small
from lshjoin.io.schema import InputSchema
from lshjoin.io.values.reading import Reading
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.context import Context

Advance = Callable[[float], object]  # It is told the number of bytes that are read.


def stream_batches(sources: Sequence[Source], schema: InputSchema, context: Context) -> Iterator[Batch]:
    """The records of one side's `sources`, in order. The first ones settle `schema`."""
    files, records = list_files(sources, schema.options, context), 0
    notice_documents(files, schema.options, context)
    stamps = list(map(stamp, files))
    total = sum(status[1] for status in stamps if status) if all(stamps) else None
    with context.progress("reading", total, "B") as advance:
        for batch in read_files(files, schema, context, advance):
            records += len(batch)
            if records > MAX_RECORDS:
                raise too_many_records(batch.locations.name)
            yield batch


def settle_schema(files: Sequence[Source], schema: InputSchema, context: Context) -> None:
    """Read just enough of a side's `files` to settle `schema`, so that tasks can then read them in any order."""
    notice_documents(files, schema.options, context)
    with contextlib.closing(_parts(files, schema.options, context, lambda size: None, None)) as parts:
        for _ in schema.settled(parts, context):
            if schema.reading:
                return


def column_names(sources: Sequence[Source], options: ReadOptions, context: Context) -> Sequence[str]:
    """The columns of the first records of `sources`. There are none for a source that can be read only once."""
    silent = Context(1, "silent", context.memory)
    files = list_files(sources, options, silent)
    if not all(stamp(file) if is_path(file) else not isinstance(file, Iterator) for file in files):
        return ()
    with contextlib.closing(_parts(files, options, silent, lambda size: None, None)) as parts:
        first = next(parts, None)
    return first.column_names if isinstance(first, Part) else ()


def settled_parts(files: Sequence[Source], schema: InputSchema, context: Context) -> Iterator[Part | Decoded]:
    """The parts of sources that have been listed, before their values are read as records."""
    return schema.settled(_parts(files, schema.options, context, lambda size: None, None), context)


def read_files(
    files: Sequence[Source],
    schema: InputSchema,
    context: Context,
    advance: Advance = lambda size: None,
    piece: Piece | None = None,
) -> Iterator[Batch]:
    """The records of sources that have been listed, or those of one `piece` of a single file."""
    parts = merge_small(schema.settled(_parts(files, schema.options, context, advance, piece), context))
    return _checked(_decoded(parts, schema, context), schema.options, context)


def _parts(
    files: Sequence[Source], options: ReadOptions, context: Context, advance: Advance, piece: Piece | None
) -> Generator[Part | Decoded, None, None]:
    """Yield the parts of listed sources, which may be files or data in memory."""
    for are_paths, sources in itertools.groupby(files, is_path):
        if are_paths:
            yield from file_parts((InputFile(source, advance, piece) for source in sources), options, context)
        else:
            from lshjoin.io.formats.python_data import memory_parts

            for source in sources:
                yield from memory_parts(source, options)


def _decoded(parts: Iterable[Part | Decoded], schema: InputSchema, context: Context) -> Iterator[Batch]:
    """Turn the parts into batches, in order, and note each in `schema`."""

    def decode(item: tuple[Part, Reading]) -> tuple[Batch, str, Reading]:
        part, reading = item
        return part.batch(reading), part.subject, reading

    # A `Part` is decoded on any thread, but `Decoded` records must be drawn in order from their open file.
    for is_decoded, alike in itertools.groupby(parts, lambda part: isinstance(part, Decoded)):
        results: Iterator[tuple[Batch, str, Reading]]
        if is_decoded:
            done = cast(Iterator[Decoded], alike)
            results = ((batch, part.subject, part.reading) for part in done for batch in part.batches())
        else:
            raw = readable_parts(cast(Iterator[Part], alike), schema.options, context)
            items = ((part, schema.reading_of(part)) for part in raw)
            results = context.map_parts(decode, items, lambda item: item[0].size)
        for batch, subject, reading in results:
            yield schema.noted(batch, subject, reading)


def _checked(batches: Iterator[Batch], options: ReadOptions, context: Context) -> Iterator[Batch]:
    """Yield the batches, and give their warnings. Those of one file must all be tokens, or all rows of one length."""
    name, common, has_rows, caveats = None, CommonVectorType(), False, set[str]()
    for batch in batches:
        check_joinable(batch, batches, options, context)
        if batch.caveat and batch.caveat not in caveats:
            caveats.add(batch.caveat)
            context.warn(f"{batch.locations.name}: {batch.caveat}")
        if batch.locations.name != name:
            name, common, has_rows = batch.locations.name, CommonVectorType(), False
        if batch.entries:
            common.add(vector_type_of(batch), batch.locations)
            has_rows |= isinstance(batch, VectorBatch)
            if has_rows and common.is_sparse:
                raise mixed_column(batch.locations)
        # All batches must have the same labels.
        if options.marks_spelling and SPELLING not in batch.labels.shown:
            shown = batch.labels.shown | {SPELLING: pa.nulls(len(batch), pa.uint64())}
            batch = replace(batch, labels=Labels(batch.labels.ids, shown))
        yield batch


def mixed_column(locations: SourceLocations) -> InputError:
    """The error for a column whose records at `locations` are not of the kind that the earlier ones are."""
    return InputError(
        f"{locations.describe(0)} on: the column mixes vectors with tokens; give --as vector or --as tokens"
    )


def too_many_records(name: str) -> InputError:
    """The error for the file that takes an input past the number of records that can be counted."""
    return InputError(f"{name}: has over {MAX_RECORDS:,} records, which is the limit; split it")
