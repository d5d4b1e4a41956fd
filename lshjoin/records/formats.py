"""Telling a file's format, and handing it to its reader."""

import itertools
import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from lshjoin.errors import InputError, OptionError
from lshjoin.records.batch import Batch
from lshjoin.records.delimited import csv_rows
from lshjoin.records.jsonl import jsonl_rows
from lshjoin.records.lines import Chunk, read_chunks
from lshjoin.records.matrices import matrix_text_batches, npz_batches
from lshjoin.records.options import ReadOptions
from lshjoin.records.sets import parse_sets
from lshjoin.records.svmlight import parse_svmlight
from lshjoin.records.tables import table_batches
from lshjoin.runtime.run import Run

_SUFFIXES = {
    ".sets": "sets", ".svm": "svmlight", ".libsvm": "svmlight", ".mtx": "mtx", ".npz": "npz", ".clu": "cluto",
    ".edges": "edges", ".csv": "csv", ".tsv": "csv", ".jsonl": "jsonl", ".ndjson": "jsonl", ".json": "jsonl",
    ".parquet": "parquet",
}  # fmt: skip
_SVMLIGHT_LINE = re.compile(rb"(?:[-+\d.,eE]*[ \t]+)?(?:qid:\d+[ \t]+)?\d+:[-+.\d]")


def file_batches(
    path: str, options: ReadOptions, run: Run, advance: Callable[[float], object]
) -> Iterator[Batch]:
    """The records of one file."""
    kind = options.format or _format_by_name(Path(path))
    if kind == "parquet":
        from lshjoin.records.parquet import parquet_rows

        _check_options(path, kind, options)
        return table_batches(parquet_rows(Path(path), options), options, run)
    if kind == "npz":
        _check_options(path, kind, options)
        return npz_batches(path)
    rest = read_chunks(path, options, advance, run.warn)
    if not (first := next(rest, None)):
        return iter(())
    kind = kind or _format_by_content(first, options)
    _check_options(first.name, kind, options)
    chunks = itertools.chain([first], rest)
    match kind:
        case "sets" | "svmlight":
            return run.map(partial(parse_sets if kind == "sets" else parse_svmlight, options=options), chunks)
        case "csv":
            return table_batches(csv_rows(first, rest, options), options, run)
        case "jsonl":
            return table_batches(jsonl_rows(chunks, options), options, run)
        case "edges":
            from lshjoin.records.edges import edge_batches

            return edge_batches(chunks, options)
    return matrix_text_batches(kind, first.name, chunks)


def _format_by_name(path: Path) -> str | None:
    name = re.sub(r"\.(gz|bz2|xz|zst|zstd)$", "", path.name.lower())
    if path.is_dir():
        return "parquet"
    if name.endswith((".csr", ".ijv", ".npy", ".xlsx")):
        raise InputError(f"{path}: not a kind of file that lshjoin reads; convert it, or give --format")
    return _SUFFIXES.get(Path(name).suffix, "docword" if name.startswith("docword.") else None)


def _format_by_content(first: Chunk, options: ReadOptions) -> str:
    if first.text.startswith(b"%%MatrixMarket"):
        return "mtx"
    if re.match(rb'\s*\{\s*"', first.text):
        return "jsonl"
    if options.columns or options.id_column or options.delimiter:
        return "csv"
    if options.undirected:
        return "edges"
    if options.tokens:
        return "sets"
    lines = [line for line in first.text[: 1 << 16].split(b"\n") if line.strip() and line[:1] != b"#"][:20]
    if 2 * sum(bool(_SVMLIGHT_LINE.match(line)) for line in lines) > len(lines):
        return "svmlight"
    if len(lines) > 1 and any(all(mark in line for line in lines) for mark in (b",", b";", b"|")):
        raise InputError(f"{first.name}: looks like a table; give --format csv, --format sets, or --tokens")
    return "sets"


def _check_options(name: str, kind: str, options: ReadOptions) -> None:
    is_table = kind in ("csv", "jsonl", "parquet")
    for flag, given, applies in (
        ("--column", options.columns, is_table),
        ("--id-column", options.id_column, is_table),
        ("--show", options.show, is_table),
        ("--block-by", options.block_by, is_table),
        ("--tokens", options.tokens, is_table or kind == "sets"),
        ("--undirected", options.undirected, kind == "edges"),
    ):
        if given and not applies:
            raise OptionError(f"{flag} does not apply to {name}, which is read as {kind}; check --format")
