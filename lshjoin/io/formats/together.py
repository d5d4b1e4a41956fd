"""Reading a run of small files of one format as if they were one, which spares a fixed cost for each.

It is only a shortcut. If the files are not all alike and sound, it gives up, and they are read one at a time.
"""

import contextlib
import dataclasses
import functools
import json
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from lshjoin.data.model import SourceLocations
from lshjoin.errors import LshjoinError
from lshjoin.io.formats.column_choice import Chosen, Selection
from lshjoin.io.formats.table_rows import Rows, arrow_rows
from lshjoin.io.lines import Chunk, SmallFile, Text
from lshjoin.io.parts import Decoded, Part
from lshjoin.io.values.reading import Reading
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array

_MAX_EXPANDED_BYTES = 1 << 24  # Compressed columns can take far more memory than their files do.


class _UnlikeError(Exception):
    """The files cannot be read as one."""


def read_together(
    name: str, files: Sequence[SmallFile], options: ReadOptions
) -> Sequence[Part | Decoded] | None:
    """The records of all files, which are in the format `name`; None if they must be read one at a time."""
    context = Context(1, "silent")
    selection = Selection(options, files[0].file.source.partitions)
    with contextlib.suppress(_UnlikeError, LshjoinError, pa.ArrowException, OSError, ValueError, MemoryError):
        parts = _READERS[name](files, selection, context)
        return None if context.warnings else parts
    return None


class _Numbering(NamedTuple):
    """Maps the numbers of lines or rows in the joined files back to those in each file."""

    names: list[str]
    starts: Array  # This is each file's first number among all.
    shifts: Array  # Adding this to a number among all gives the number within the file.

    @classmethod
    def of(
        cls, files: Sequence[SmallFile], counts: Sequence[int], firsts: Sequence[int], base: int
    ) -> "_Numbering":
        """File `i` has `counts[i]` lines or rows, numbered from `firsts[i]`. The joined ones count from `base`."""
        starts = base + np.cumsum([0, *counts[:-1]])
        return cls([small.file.name for small in files], starts, np.asarray(firsts) - starts)

    def files_of(self, numbers: Sequence[int] | Array) -> Array:
        """The index of the file that each of these numbers lies in."""
        return np.asarray(np.searchsorted(self.starts, numbers, "right") - 1)

    def relocated(self, joined: SourceLocations) -> SourceLocations:
        """The true locations of records that were read from the joined files."""
        if not len(joined.numbers):
            return joined
        files, last_lines = self.files_of(joined.numbers), joined.last_lines
        if last_lines is not None and joined.unit == "line":
            if (self.files_of(last_lines) != files).any():
                raise _UnlikeError  # A quote that one file leaves open runs on into the next.
            last_lines = last_lines + self.shifts[files]
        firsts = (np.flatnonzero(np.diff(files)) + 1).tolist()
        later = [(record, self.names[files[record]]) for record in firsts]
        numbers = joined.numbers + self.shifts[files]
        return SourceLocations(self.names[files[0]], joined.unit, numbers, last_lines, later)


def _relocated_rows(parts: Iterable[Rows], numbering: _Numbering, files: Sequence[SmallFile]) -> list[Rows]:
    """The rows with their true locations, and with the columns that each one's own folders name."""
    relocated = []
    for rows in parts:
        if len(rows.skipped):
            raise _UnlikeError
        owners, columns = numbering.files_of(rows.locations.numbers), list(rows.columns)
        for place, path in enumerate(rows.chosen.paths):
            if path.column in rows.chosen.constants:
                values = [small.file.source.partitions[path.column].as_py() for small in files]
                columns[place] = pa.array(values, columns[place].type).take(owners)
        locations = numbering.relocated(rows.locations)
        relocated.append(dataclasses.replace(rows, locations=locations, columns=columns))
    return relocated


def _joined_text(chunks: Sequence[Chunk], files: Sequence[SmallFile]) -> tuple[Text, _Numbering]:
    counts = [chunk.lines for chunk in chunks]
    joined = Chunk(chunks[0].name, 1, sum(counts), b"".join(chunk.text for chunk in chunks), is_last=True)
    if any(chunk.as_saved for chunk in chunks):
        # A carriage return that ends one file must not meet a line feed that starts the next.
        saved = (chunk.as_saved or chunk.text for chunk in chunks)
        joined = joined._replace(as_saved=b"".join(text + b"\n" * text.endswith(b"\r") for text in saved))
    if chunks[0].item_lines is not None:
        joined = joined._replace(item_lines=np.concatenate([chunk.item_lines for chunk in chunks]))  # type: ignore[misc]
    return Text(joined, iter(())), _Numbering.of(files, counts, [chunk.first_line for chunk in chunks], 1)


def _chunks(files: Sequence[SmallFile]) -> list[Chunk]:
    return [small.lines for small in files if small.lines]


def _objects(
    chunks: Sequence[Chunk], files: Sequence[SmallFile], selection: Selection, context: Context
) -> list[Rows]:
    from lshjoin.io.formats.jsonl import jsonl_rows

    text, numbering = _joined_text(chunks, files)
    parts = list(jsonl_rows(text, selection, context))
    for rows in parts:
        # On its own, a file whose first object lacks a column might be refused, or be compared on another.
        firsts = np.searchsorted(rows.locations.numbers, numbering.starts).clip(max=len(rows.columns[0]) - 1)
        if any(column.null_count and column.take(firsts).null_count for column in rows.columns):
            raise _UnlikeError
        # Nor may a file's own key give way to a folder's name.
        keys = (json.dumps(name).lower().encode() for name in rows.chosen.constants)
        if any(key in text.first.text.lower() for key in keys):
            raise _UnlikeError
    return _relocated_rows(parts, numbering, files)


def _jsonl(files: Sequence[SmallFile], selection: Selection, context: Context) -> list[Rows]:
    return _objects(_chunks(files), files, selection, context)


def _json(files: Sequence[SmallFile], selection: Selection, context: Context) -> list[Rows]:
    from lshjoin.io.formats.json_array import array_items

    arrays = (array_items(small.file, selection.options, context.warn) for small in files)
    chunks = [items.chunk for array in arrays for items in array]
    if [chunk.name for chunk in chunks] != [small.file.name for small in files]:
        raise _UnlikeError
    return _objects(chunks, files, selection, context)


def _csv(files: Sequence[SmallFile], selection: Selection, context: Context) -> list[Rows]:
    from lshjoin.io.formats.delimited import csv_rows, find_dialect

    first, *others = _chunks(files)
    dialect = find_dialect(Text(first, iter(())), selection)
    header = first.text[: first.text.index(b"\n") + 1]
    is_headed = dialect.lines_above == 1 and all(chunk.text.startswith(header) for chunk in others)
    # Each TSV shows for itself whether its quotes enclose fields.
    if not is_headed or (dialect.delimiter == "\t" and any(b'"' in chunk.text for chunk in (first, *others))):
        raise _UnlikeError
    text, numbering = _joined_text([first, *(chunk.after(1) for chunk in others)], files)
    return _relocated_rows(csv_rows(text, selection, context), numbering, files)


def _svmlight(files: Sequence[SmallFile], selection: Selection, context: Context) -> list[Decoded]:
    from lshjoin.io.formats.svmlight import read_svmlight

    text, numbering = _joined_text(_chunks(files), files)
    batches = [
        dataclasses.replace(batch, locations=numbering.relocated(batch.locations))
        for batch in read_svmlight(text, selection.options, context)
    ]
    return [Decoded(functools.partial(iter, batches), Reading("tokens", "native"), "lines")]


def _tables(
    batches: Sequence[Sequence[pa.RecordBatch]], chosen: Chosen, files: Sequence[SmallFile]
) -> list[Rows]:
    """The rows of each file's `batches`, which must all have one schema."""
    every = [batch for of_file in batches for batch in of_file]
    if not every or not chosen.stored:
        raise _UnlikeError
    table = pa.Table.from_batches(every).select(chosen.stored_columns)
    table.validate(full=True)
    numbering = _Numbering.of(files, [sum(map(len, of_file)) for of_file in batches], [0] * len(files), 0)
    parts = arrow_rows(files[0].file.name, table.combine_chunks().to_batches(), chosen)
    return _relocated_rows(parts, numbering, files)


def _check_small(size: int) -> None:
    if size > _MAX_EXPANDED_BYTES:
        raise _UnlikeError


def _parquet(files: Sequence[SmallFile], selection: Selection, context: Context) -> list[Rows]:
    import pyarrow.parquet as pq

    from lshjoin.io.formats.int96 import has_int96

    first = pq.ParquetFile(pa.BufferReader(files[0].file.content))
    chosen, batches, size = selection.choose_in_schema(files[0].file.name, first.schema_arrow), [], 0
    if has_int96(first):
        raise _UnlikeError
    wanted, schema = set(chosen.stored_columns), first.metadata.schema
    leaves = [place for place, path in enumerate(first.reader.column_paths) if path[0] in wanted]
    for small in files:
        # This is the reader inside a ParquetFile, which would take twice as long to set up.
        reader = pq.ParquetReader()
        reader.open(pa.BufferReader(small.file.content), page_checksum_verification=True)
        metadata = reader.metadata
        if not metadata.schema.equals(schema) or b"lshjoin" in (metadata.metadata or ()):
            raise _UnlikeError
        _check_small(size + metadata.num_rows)
        table = reader.read_all(leaves, use_threads=False)
        _check_small(size := size + table.get_total_buffer_size())
        batches.append(table.to_batches())
    return _tables(batches, chosen, files)


def _arrow(files: Sequence[SmallFile], selection: Selection, context: Context) -> list[Rows]:
    from lshjoin.io.formats.arrow import END_OF_STREAM, FILE_MAGIC

    batches, size, options = [], 0, pa.ipc.IpcReadOptions(use_threads=False)
    for small in files:
        content = small.file.content or b""
        if content.startswith(FILE_MAGIC):  # A file is a stream between two marks, and is read sooner as one.
            if not content.endswith(FILE_MAGIC):
                raise _UnlikeError
            footer = int.from_bytes(content[-10:-6], "little")
            content = content[8 : -10 - footer]
        source = pa.BufferReader(content)
        table = pa.ipc.open_stream(source, options=options).read_all()
        if source.tell() < len(content) or not content.endswith(END_OF_STREAM):
            raise _UnlikeError
        _check_small(size := size + table.get_total_buffer_size())
        batches.append(table.to_batches())
    return _tables(batches, selection.choose_in_schema(files[0].file.name, table.schema), files)


_READERS: dict[str, Callable[[Sequence[SmallFile], Selection, Context], Sequence[Part | Decoded]]] = {
    "jsonl": _jsonl,
    "json": _json,
    "csv": _csv,
    "svmlight": _svmlight,
    "parquet": _parquet,
    "arrow": _arrow,
}
