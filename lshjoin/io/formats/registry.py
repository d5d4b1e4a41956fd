"""Every input format, by the name that `--format` takes."""

import pkgutil
from collections.abc import Iterator
from typing import Any, NamedTuple

from lshjoin.data.batch import Batch
from lshjoin.errors import OptionError
from lshjoin.io.files import InputFile
from lshjoin.io.formats.guess import binary_format, text_format
from lshjoin.io.formats.triples import row_batches
from lshjoin.io.huge import readable_parts
from lshjoin.io.lines import Chunk, Text, read_text
from lshjoin.options.table import OPTIONS, ReadOptions
from lshjoin.runtime.context import Context

_TABLE_OPTIONS = ("columns", "id_column", "show", "block_by", "tokens")
PARTICULAR_OPTIONS = (*_TABLE_OPTIONS, "undirected", "packed_bits")


class Format(NamedTuple):
    reader: str  # in this package; imported when needed, since some need slow parts of Arrow and SciPy
    yields: str  # "batches" of records, a table's "rows", or a matrix's "triples"
    options: tuple[str, ...] = ()  # those that not every format takes


FORMATS = {
    "sets": Format("sets:read_sets", "batches", ("tokens",)),
    "svmlight": Format("svmlight:read_svmlight", "batches"),
    "mtx": Format("matrices:parse_mtx", "triples"),
    "npz": Format("npz:read_npz", "batches"),
    "npy": Format("npy:read_npy", "batches", ("packed_bits",)),
    "cluto": Format("matrices:parse_cluto", "triples"),
    "docword": Format("matrices:parse_docword", "triples"),
    "edges": Format("edges:read_edges", "batches", ("undirected",)),
    "csv": Format("delimited:csv_rows", "rows", _TABLE_OPTIONS),
    "jsonl": Format("jsonl:jsonl_rows", "rows", (*_TABLE_OPTIONS, "packed_bits")),
    "parquet": Format("parquet:parquet_rows", "rows", (*_TABLE_OPTIONS, "packed_bits")),
}


def identify(file: InputFile, options: ReadOptions, context: Context) -> tuple[str, InputFile | Text]:
    """The file's format, and what that format's reader takes."""
    if file.piece:
        return file.piece.kind, read_text(file, options, context.warn)
    if kind := binary_format(file, options):
        return kind, file
    text = read_text(file, options, context.warn)
    return text_format(text, options, context.warn), text


def reader_of(kind: str) -> Any:
    return pkgutil.resolve_name(f"{__package__}.{FORMATS[kind].reader}")


def file_batches(file: InputFile, options: ReadOptions, context: Context) -> Iterator[Batch]:
    """The records of one file, as it stores them."""
    kind, content = identify(file, options, context)
    if isinstance(content, Text) and not content.first.lines:
        return iter(())
    for option in PARTICULAR_OPTIONS:
        if getattr(options, option) and option not in FORMATS[kind].options:
            raise OptionError(
                f"{OPTIONS[option].flag} does not apply to {file.name}, which is read as {kind}; check --format"
            )
    if isinstance(content, Text):
        chunks = readable_parts(
            content.chunks(),
            Chunk.size,
            lambda chunk: f"{chunk.name}, line {chunk.first_line}",
            options,
            context,
        )
        content = content._replace(first=next(chunks), rest=chunks)
    if FORMATS[kind].yields == "batches":
        return iter(reader_of(kind)(content, options, context))
    if FORMATS[kind].yields == "triples":
        return row_batches(file.name, reader_of(kind)(content, context))
    from lshjoin.io.formats.rows import Selection

    selection = Selection(options)
    parts = readable_parts(
        reader_of(kind)(content, selection, context),
        _row_bytes,
        lambda rows: rows.locations.describe(0),
        options,
        context,
    )
    return context.map_parts(selection.batch, parts, _row_bytes)


def _row_bytes(rows: Any) -> int:
    return sum(column.nbytes for column in rows.columns)
