"""Telling a file's format from its name and its content, and noticing when they disagree."""

import re
from collections.abc import Callable

from lshjoin.errors import InputError
from lshjoin.io.files import InputFile, plain_name
from lshjoin.io.lines import Text
from lshjoin.options.table import ReadOptions

INDEX_MAGIC = b"\x89lshjoin index\r\n"
_SUFFIXES = {
    ".sets": "sets", ".svm": "svmlight", ".libsvm": "svmlight", ".mtx": "mtx", ".npz": "npz", ".clu": "cluto",
    ".edges": "edges", ".csv": "csv", ".tsv": "csv", ".tab": "csv", ".jsonl": "jsonl", ".ndjson": "jsonl",
    ".json": "jsonl", ".parquet": "parquet", ".npy": "npy",
}  # fmt: skip
_UNREAD_SUFFIXES = (".csr", ".ijv", ".xlsx", ".xls", ".zip", ".tar", ".pdf")
_BINARY_STARTS = {b"PAR1\x15": "parquet", b"PK\x03\x04": "npz", b"\x93NUMPY": "npy"}
_SVMLIGHT_LINE = re.compile(r"\s*(?:[-+\d.,eE]*\s+)?(?:qid:\d+\s+)?\d+:[-+.\d][^\s:]*(\s+\d+:|\s*#|\s*$)")


def format_by_name(name: str) -> str | None:
    path = plain_name(name)
    return _SUFFIXES.get(path.suffix, "docword" if path.name.startswith("docword.") else None)


def binary_format(file: InputFile, options: ReadOptions) -> str | None:
    """The format, if it is not one of text."""
    if not options.format and plain_name(file.name).suffix in _UNREAD_SUFFIXES:
        raise InputError(f"{file.name}: not a kind of file that lshjoin reads; convert it, or give --format")
    if file.start.startswith(INDEX_MAGIC):
        raise InputError(
            f"{file.name}: is an index; search it with `lshjoin query`, or give the input it was made from"
        )
    by_start = next((kind for start, kind in _BINARY_STARTS.items() if file.start.startswith(start)), None)
    kind = options.format or by_start or format_by_name(file.name)
    if by_start and kind != by_start:
        raise InputError(f"{file.name}: is {by_start}, not {kind}; leave out --format")
    return kind if kind in _BINARY_STARTS.values() else None


def text_format(text: Text, options: ReadOptions, warn: Callable[[str], None]) -> str:
    """Any text can be read as `sets`, so for that format the content gets a say."""
    named = options.format or format_by_name(text.name)
    if named not in (None, "sets"):
        return named
    if not named and (
        options.columns or options.id_column or options.no_header or options.delimiter or options.undirected
    ):
        return _evident_format(text) or ("edges" if options.undirected else "csv")
    evident = _evident_format(text)
    if evident and not named:
        return evident
    if likely := evident or (None if options.tokens else _likely_format(text)):
        if not options.format:
            raise InputError(
                f"{text.name}: looks like {likely} rather than sets; give --format {likely}, "
                "or --format sets for lines of tokens, or --tokens words for lines of text"
            )
        warn(f"{text.name}: looks like {likely}, but is read as sets, as --format says")
    return "sets"


def _evident_format(text: Text) -> str | None:
    lines = text.sample(20)
    if not lines:
        return None
    if lines[0].lower().startswith("%%matrixmarket"):
        return "mtx"
    if re.match(r'\s*\[?\s*\{\s*"', lines[0]):
        return "jsonl"
    data = [line for line in lines if not line.startswith("#")]
    if any(re.match(r"#.*(FromNodeId|Nodes:.*Edges:)", line) for line in lines):
        return "edges"
    return "svmlight" if 2 * sum(bool(_SVMLIGHT_LINE.match(line)) for line in data) > len(data) else None


def _likely_format(text: Text) -> str | None:
    lines = text.sample(20)
    widths = [len(line.split()) for line in lines]
    if len(lines) > 1 and any(5 * sum(mark in line for line in lines) > 4 * len(lines) for mark in ",;|"):
        return "csv"
    if (
        len(lines) > 1
        and len({line.count("\t") for line in lines}) == 1
        and "\t" in lines[0]
        and any(" " in line.strip() for line in lines)
    ):
        return "csv"
    return "docword" if len(lines) > 9 and widths[:3] == [1] * 3 and set(widths[3:]) == {3} else None
