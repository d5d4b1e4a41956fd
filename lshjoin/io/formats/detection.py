"""Telling a file's format from its name and its content, and noticing when they disagree."""

import functools
import re
from collections.abc import Callable

from lshjoin.errors import InputError
from lshjoin.io.files import InputFile, plain_name, plain_suffix
from lshjoin.io.formats.multiline import refuse_multiline, refuse_web_archive
from lshjoin.io.lines import Text, marked_encoding
from lshjoin.io.values.printed import unwrapped
from lshjoin.options.table import ReadOptions

INDEX_MAGIC = b"\x89lshjoin index\r\n"
BINARY_FORMATS = ("parquet", "npz", "npy", "arrow", "xlsx")
_SUFFIXES = {
    ".sets": "sets", ".svm": "svmlight", ".libsvm": "svmlight", ".mtx": "mtx", ".npz": "npz", ".clu": "cluto",
    ".edges": "edges", ".csv": "csv", ".tsv": "csv", ".tab": "csv", ".jsonl": "jsonl", ".ndjson": "jsonl",
    ".json": "jsonl", ".parquet": "parquet", ".parq": "parquet", ".pq": "parquet", ".npy": "npy", ".fps": "fps",
    ".arrow": "arrow", ".arrows": "arrow", ".feather": "arrow", ".ipc": "arrow", ".xlsx": "xlsx", ".xlsm": "xlsx",
}  # fmt: skip
_UNREAD_SUFFIXES = (".csr", ".ijv", ".xls", ".xlsb", ".ods", ".docx", ".zip", ".tar", ".pdf")
_BINARY_STARTS = {
    b"PAR1\x15": "parquet",
    b"\x93NUMPY": "npy",
    b"ARROW1\0": "arrow",
    b"\xff\xff\xff\xff": "arrow",
}
_ZIP_START = b"PK\x03\x04"
_SVMLIGHT_LINE = re.compile(r"\s*(?:[-+\d.,eE]*\s+)?(?:qid:\d+\s+)?\d+:[-+.\d][^\s:]*(\s+\d+:|\s*#|\s*$)")


@functools.lru_cache(maxsize=8)
def format_by_name(name: str) -> str | None:
    """The format that a file's name suggests. A `.json` file counts as JSON Lines until its content shows an array."""
    return _SUFFIXES.get(plain_suffix(name), "docword" if plain_name(name).startswith("docword.") else None)


def format_by_start(start: bytes, name: str) -> str | None:
    """The binary format that the first bytes of the file `name` show, or None if they show none."""
    # Both xlsx and npz are zip archives, whose first member's name starts 30 bytes in.
    if start.startswith(_ZIP_START):
        has_workbook_member = re.match(rb"\[Content_Types|_rels/|docProps/|xl/", start[30:])
        return "xlsx" if format_by_name(name) == "xlsx" or has_workbook_member else "npz"
    return next((found for mark, found in _BINARY_STARTS.items() if start.startswith(mark)), None)


def whole_file_format(file: InputFile, options: ReadOptions) -> str | None:
    """The file's format, or None if it is read line by line, in which case `text_format` tells."""
    if options.format == "files":
        return "files"
    if not options.format and plain_suffix(file.name) in _UNREAD_SUFFIXES:
        raise InputError(f"{file.name}: not a kind of file that lshjoin reads; convert it, or give --format")
    if file.start.startswith(INDEX_MAGIC):
        raise InputError(
            f"{file.name}: is an index; search it with `lshjoin query`, or give the input it was made from"
        )
    if not options.format:
        refuse_web_archive(file.name, file.start)
    by_start = format_by_start(file.start, file.name)
    named = options.format or by_start or format_by_name(file.name)
    is_named_archive = file.start.startswith(_ZIP_START) and named in ("npz", "xlsx")
    if by_start and named != by_start and not is_named_archive:
        raise InputError(f"{file.name}: is {by_start}, not {named}; leave out --format")
    if named in BINARY_FORMATS:
        return named
    if named in (None, "json", "jsonl") and options.format != "jsonl":
        mark, marked = marked_encoding(file.start)
        start = file.start[len(mark) :].decode(marked or options.encoding or "utf-8", errors="ignore")
        # Lines of text may start with a bracket too, so a file of any other name must show an object in it.
        is_named_json = named == "json" or plain_suffix(file.name) == ".json"
        if re.match(r"\s*\[|\s{60,}$" if is_named_json else r'\s*\[\s*\{\s*"', start):
            return "json"
    return None


def text_format(text: Text, options: ReadOptions, warn: Callable[[str], None]) -> str:
    """The format of a file of lines. Any text can be read as `sets`, so for that format the content gets a say."""
    named = options.format or format_by_name(text.name)
    if not options.format and named in (None, "sets", "csv"):
        refuse_multiline(text)
    if named not in (None, "sets"):
        return "jsonl" if named == "json" else named
    evident = _evident_format(text)
    wants_table = options.columns or options.id_column or options.no_header or options.delimiter
    if not named and (wants_table or options.undirected):
        return evident or ("edges" if options.undirected else "csv")
    if evident and not named:
        return evident
    is_stated = options.text_flag or options.stated_kind in ("text", "vector")
    if likely := evident or (None if is_stated else _likely_format(text)):
        if not options.format:
            raise InputError(
                f"{text.name}: looks like {likely} rather than sets; give --format {likely}, "
                "--format sets for lines of tokens, --tokens words for lines of text, or --format files for documents"
            )
        warn(f"{text.name}: looks like {likely}, but is read as sets, as --format says")
    return "sets"


def _evident_format(text: Text) -> str | None:
    """The format whose unmistakable marks the first lines have, or None."""
    lines = text.sample(20)
    if not lines:
        return None
    if lines[0].lower().startswith("%%matrixmarket"):
        return "mtx"
    if lines[0].startswith("#FPS1"):
        return "fps"
    if re.match(r'\s*\[?\s*\{\s*"', lines[0]):
        return "jsonl"
    data = [line for line in lines if not line.startswith("#")]
    if any(re.match(r"#.*(FromNodeId|Nodes:.*Edges:)", line) for line in lines):
        return "edges"
    return "svmlight" if 2 * sum(bool(_SVMLIGHT_LINE.match(line)) for line in data) > len(data) else None


def _likely_format(text: Text) -> str | None:
    """The format that the first lines resemble more than they do sets of tokens, or None."""
    lines = text.sample(20)
    widths = [len(line.split()) for line in lines]
    if all(re.match(r"\s*\[\s*[-+.\d]", unwrapped(line)) for line in lines):  # These are lists of numbers.
        return None
    if len(lines) > 1 and any(5 * sum(mark in line for line in lines) > 4 * len(lines) for mark in ",;|"):
        return "csv"
    has_even_tabs = len(lines) > 1 and len({line.count("\t") for line in lines}) == 1 and "\t" in lines[0]
    if has_even_tabs and any(" " in line.strip() for line in lines):
        return "csv"
    return "docword" if len(lines) > 9 and widths[:3] == [1] * 3 and set(widths[3:]) == {3} else None
