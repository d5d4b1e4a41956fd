"""Copying the records that are kept, in their input's own format: a second pass over the files."""

import bz2
import codecs
import contextlib
import gzip
import io
import itertools
import lzma
from collections.abc import Iterator, Sequence
from typing import IO, Any

import numpy as np
import pyarrow as pa

from lshjoin.data.batch import span_items
from lshjoin.data.keys import value_keys
from lshjoin.data.model import Labels, SourceLocations
from lshjoin.errors import InputError, OptionError
from lshjoin.io.files import InputFile, name_of
from lshjoin.io.formats.guess import format_by_name
from lshjoin.io.formats.registry import FORMATS, identify, reader_of
from lshjoin.io.lines import CHUNK_BYTES, marked_encoding
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array

_COMPRESSORS: dict[str, Any] = {
    ".gz": lambda file: gzip.GzipFile("", "wb", 6, file, mtime=0),
    ".bz2": lambda file: bz2.open(file, "wb"),
    ".xz": lambda file: lzma.open(file, "wb"),
    ".zst": lambda file: pa.CompressedOutputStream(_KeptOpen(file), "zstd"),
}
_COMPRESSORS[".zstd"] = _COMPRESSORS[".zst"]


def common_format(sources: Sequence[Any], options: ReadOptions, output_name: str) -> str:
    """The one format of all `sources`, which the output will have too."""
    kinds = []
    for source in sources:
        with InputFile(source) as file:
            kinds.append(identify(file, options, Context(1, "silent"))[0])
    if len(set(kinds)) > 1 or (
        len(kinds) > 1 and (kinds[0] == "npz" or FORMATS[kinds[0]].yields == "triples")
    ):
        raise OptionError(
            f"{name_of(sources[-1])}: cannot be written to one file with the other inputs; use --clusters alone"
        )
    if format_by_name(output_name) not in (None, kinds[0]):
        raise OptionError(
            f"{output_name}: the kept records are written as their input is, as {kinds[0]}; name it so"
        )
    return kinds[0]


def write_kept(
    sources: Sequence[Any],
    kind: str,
    options: ReadOptions,
    locations: Sequence[SourceLocations],
    labels: Labels,
    keep: Array,
    output: IO[bytes],
    suffix: str,
) -> None:
    """Write the records of `sources` that `keep` marks, compressed as `suffix` asks."""
    context = Context(1, "silent")  # the first pass has given its warnings
    with _COMPRESSORS.get(suffix.lower(), contextlib.nullcontext)(output) as file:
        if kind == "parquet":
            from lshjoin.io.output.kept_parquet import copy_parquet

            copy_parquet(sources, keep, file)
        elif kind == "npy":
            from lshjoin.io.formats.npy import copy_npy

            copy_npy(sources, options, keep, file)
        elif kind == "npz" or FORMATS[kind].yields == "triples":
            _copy_matrix(sources[0], kind, options, keep, file, context)
        else:
            dropped = (
                _dropped_edges(sources, options, labels, keep, context)
                if kind == "edges"
                else _dropped_lines(sources, locations, keep)
            )
            _copy_lines(sources, dropped, kind == "csv", options, file, context)


def _dropped_lines(
    sources: Sequence[Any], locations: Sequence[SourceLocations], keep: Array
) -> Iterator[Array]:
    """For each source, the lines of its dropped records."""
    keeps = np.split(keep, np.cumsum([len(part.numbers) for part in locations]))
    parts = [(part, kept) for part, kept in zip(locations, keeps, strict=False) if len(kept)]
    for source in sources:
        lines, reached = [np.empty(0, np.int64)], 0
        # Line numbers start again where the same file is given twice.
        while parts and parts[0][0].name == name_of(source) and parts[0][0].numbers[0] > reached:
            part, kept = parts.pop(0)
            firsts, reached = np.asarray(part.numbers)[~kept], part.numbers[-1]
            counts = np.ones_like(firsts) if part.last_lines is None else part.last_lines[~kept] - firsts + 1
            lines.append(span_items(firsts, counts))
        yield np.concatenate(lines)


def _dropped_edges(
    sources: Sequence[Any], options: ReadOptions, labels: Labels, keep: Array, context: Context
) -> Iterator[Array]:
    """The lines of the edges from a dropped node, and, in an undirected graph, to one."""
    from lshjoin.io.formats.edges import parse_edges

    nodes = (
        np.empty(0, np.uint64)
        if labels.ids is None
        else np.sort(value_keys(labels.ids.take(pa.array(np.flatnonzero(~keep)))))
    )
    for source in sources:
        lines = [np.empty(0, np.int64)]
        with InputFile(source) as file:
            for edges in parse_edges(identify(file, options, context)[1], options, context):  # type: ignore[arg-type]
                ends = edges.ends.keys.reshape(-1, 2)[:, : 2 if options.undirected else 1]
                lines.append(
                    edges.lines[
                        (np.searchsorted(nodes, ends, "right") > np.searchsorted(nodes, ends)).any(axis=1)
                    ]
                )
        yield np.concatenate(lines)


def _copy_lines(
    sources: Sequence[Any],
    dropped: Iterator[Array],
    has_header: bool,
    options: ReadOptions,
    output: IO[bytes],
    context: Context,
) -> None:
    """Every line but the dropped ones, byte for byte, with the mark and the header of the first file only."""
    first: tuple[Any, ...] | None = None
    unended = b""
    for source, lines in zip(sources, dropped, strict=True):
        names, above = _header(source, options, context) if has_header and len(sources) > 1 else ([], 0)
        with InputFile(source) as file:
            if not file.start:
                continue
            mark, marked = marked_encoding(file.start)
            wide = next(
                (
                    name
                    for name in [codecs.lookup(marked or options.encoding or "utf-8").name]
                    if name[:6] in ("utf-16", "utf-32")
                ),
                None,
            )
            if wide in ("utf-16", "utf-32"):
                wide += "-le" if file.start[:1] != b"\0" else "-be"
            if first is None:
                first, above = (names, wide), 0
                output.write(mark)
            elif first != (names, wide):
                raise InputError(
                    f"{file.name}: its header or encoding is not the first file's; use --clusters alone"
                )
            number = 1
            for block in _line_blocks(file, len(mark), wide):
                keep = np.arange(number, number + len(block)) > above
                keep[
                    lines[np.searchsorted(lines, number) : np.searchsorted(lines, number + len(block))]
                    - number
                ] = False
                if kept := b"".join(itertools.compress(block, keep.tolist())):
                    kept, unended = unended + kept, b"" if kept.endswith((b"\n", b"\r")) else b"\n"
                    output.write(kept.decode().encode(wide) if wide else kept)
                number += len(block)


def _header(source: Any, options: ReadOptions, context: Context) -> tuple[list[str], int]:
    """A table's delimiter and column names, and the number of lines before its data."""
    from lshjoin.io.formats.delimited import find_dialect
    from lshjoin.io.formats.rows import Selection

    with InputFile(source) as file:
        text: Any = identify(file, options, context)[1]
        if not text.sample(1):
            return [], 0
        dialect = find_dialect(text, Selection(options))
        return [dialect.delimiter, *dialect.names], text.first.first_line - 1 + dialect.lines_above


def _line_blocks(file: InputFile, mark_bytes: int, wide: str | None) -> Iterator[list[bytes]]:
    """The lines with their own endings; those of UTF-16 or UTF-32 as UTF-8, which converts back exactly."""
    decoder = codecs.getincrementaldecoder(wide)() if wide else None
    held = b""
    while block := file.read(max(CHUNK_BYTES, len(held))):
        block, mark_bytes = block[mark_bytes:], 0
        # The last line may go on in the next block, if only with the line feed after its carriage return.
        *lines, held = (held + (decoder.decode(block).encode() if decoder else block)).splitlines(
            keepends=True
        ) or [b""]
        yield lines
    yield [held]


def _copy_matrix(
    source: Any, kind: str, options: ReadOptions, keep: Array, output: IO[bytes], context: Context
) -> None:
    from lshjoin.io.formats.matrices import write_matrix
    from lshjoin.io.formats.npz import load_npz

    with InputFile(source) as file:
        if kind == "npz":
            import scipy.sparse

            matrix = load_npz(file)
            scipy.sparse.save_npz(output, matrix.tocsr()[np.flatnonzero(keep)].asformat(matrix.format))
        elif file.start:
            write_matrix(
                reader_of(kind)(identify(file, options, context)[1], context).keep_rows(keep), kind, output
            )


class _KeptOpen(io.RawIOBase):
    """Arrow closes the stream under a compressor, but the output has yet to be made durable."""

    def __init__(self, file: IO[bytes]) -> None:
        self.write = file.write  # type: ignore[method-assign, assignment]

    def writable(self) -> bool:
        return True
