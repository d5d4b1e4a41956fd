"""Every input format, by the name that `--format` takes: how it is read, and how `dedup` writes it back."""

from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

from lshjoin.io.files import InputFile
from lshjoin.io.formats.detection import text_format, whole_file_format
from lshjoin.io.lines import Text, read_text
from lshjoin.options.choices import KINDS
from lshjoin.options.table import TEXT_OPTIONS, ReadOptions
from lshjoin.runtime.context import Context
from lshjoin.runtime.lazy import load

LABEL_OPTIONS = ("id_column", "show", "block_by")
_TABLE_OPTIONS = ("columns", "missing", *LABEL_OPTIONS, *TEXT_OPTIONS)


class Format(NamedTuple):
    """One format. Its functions are imported only when they are needed, since some need slow libraries."""

    reader: str  # This is in `lshjoin.io.formats`.
    writer: str  # This is in `lshjoin.io.output`.
    # A reader of a table's "rows" takes a `Selection`. One of other "parts" or of finished "batches" takes the options.
    yields: Literal["rows", "parts", "batches"]
    options: tuple[str, ...] = ()  # These are the `PARTICULAR_OPTIONS` that the format takes.
    kinds: tuple[str, ...] = KINDS  # `--as` may state these.
    subject: str = "rows"  # This is the summary's word for the records, if the format yields batches.
    joins_files: bool = True  # The kept records of several files can be written to one.


def _matrix(reader: str, writer: str) -> Format:
    return Format(reader, f"kept_matrices:{writer}", "batches", kinds=("tokens", "vector"), joins_files=False)


FORMATS = {
    "sets": Format("sets:read_sets", "kept_lines:copy_sets", "parts", ("missing", *TEXT_OPTIONS)),
    "svmlight": Format(
        "svmlight:read_svmlight", "kept_lines:copy_lines", "batches", (), ("tokens", "vector"), "lines"
    ),
    "mtx": _matrix("matrices:read_mtx", "copy_mtx"),
    "npz": _matrix("npz:read_npz", "copy_npz"),
    "npy": Format("npy:read_npy", "kept_matrices:copy_npy", "parts", kinds=("tokens", "vector", "bits")),
    "cluto": _matrix("matrices:read_cluto", "copy_cluto"),
    "docword": _matrix("matrices:read_docword", "copy_docword"),
    "edges": Format(
        "edges:read_edges",
        "kept_lines:copy_edges",
        "batches",
        ("undirected",),
        ("tokens",),
        "the nodes' neighbours",
    ),
    "csv": Format("delimited:csv_rows", "kept_csv:copy_csv", "rows", _TABLE_OPTIONS),
    "jsonl": Format("jsonl:jsonl_rows", "kept_lines:copy_jsonl", "rows", _TABLE_OPTIONS),
    "json": Format("json_array:json_rows", "kept_json:copy_json", "rows", _TABLE_OPTIONS),
    "parquet": Format("parquet:parquet_rows", "kept_parquet:copy_parquet", "rows", _TABLE_OPTIONS),
    "arrow": Format("arrow:ipc_rows", "kept_arrow:copy_arrow", "rows", _TABLE_OPTIONS),
    "xlsx": Format("excel:sheet_rows", "kept_excel:copy_workbook", "rows", (*_TABLE_OPTIONS, "sheet")),
    "fps": Format("fps:fps_rows", "kept_lines:copy_fps", "rows", LABEL_OPTIONS, ("bits",)),
    "files": Format("documents:document_rows", "kept_paths:list_paths", "rows", _TABLE_OPTIONS),
}
# These are the options that only some formats take.
PARTICULAR_OPTIONS = tuple(
    dict.fromkeys([*_TABLE_OPTIONS, *(name for spec in FORMATS.values() for name in spec.options)])
)


def identify(file: InputFile, options: ReadOptions, context: Context) -> tuple[str, InputFile | Text]:
    """The file's format, and what that format's reader takes: its lines, or else the file itself."""
    file.memory = context.memory
    if file.piece:
        return file.piece.format, read_text(file, options, context.warn)
    if name := whole_file_format(file, options):
        return name, file
    text = read_text(file, options, context.warn)
    return text_format(text, options, context.warn), text


def reader_of(name: str) -> Callable[..., Iterator[Any]]:
    """The reader of the format `name`. What it takes and yields depends on the format."""
    return load(f"{__package__}.{FORMATS[name].reader}")
