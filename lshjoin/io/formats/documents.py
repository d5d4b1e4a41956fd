"""`--format files`: each file is one text, with its path as its id."""

import dataclasses
import functools
import os
from collections.abc import Iterator

import pyarrow as pa

from lshjoin.data.model import SourceLocations
from lshjoin.errors import InputError
from lshjoin.io.files import InputFile
from lshjoin.io.formats.column_choice import Candidates, Selection
from lshjoin.io.formats.table_rows import Rows
from lshjoin.io.lines import MAX_LINE_BYTES, Decoder, refuse_unless_skipping
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.context import Context


def document_rows(file: InputFile, selection: Selection, context: Context) -> Iterator[Rows]:
    """A table of one row, with the columns `path` and `text`."""
    options = selection.options
    if options.id_column is None:
        selection = Selection(_naming_by_path(options), selection.partitions)
    chosen = selection.choose(file.name, ["path", "text"], Candidates())
    text, cause = _read_document(file, options, context)
    if cause:
        refuse_unless_skipping(file.name, cause, options)
    cells = {"path": os.fsencode(file.name).decode(errors="backslashreplace"), "text": text}
    columns = {path: pa.array([cells[path.column]], pa.large_string()) for path in chosen.stored}
    rows = Rows.of(SourceLocations(file.name, "file", range(1)), columns, chosen, [0] if cause else ())
    if not options.columns:
        rows.subject = "whole files"
    yield rows


@functools.lru_cache(maxsize=2)
def _naming_by_path(options: ReadOptions) -> ReadOptions:
    return dataclasses.replace(options, id_column="path")


def _read_document(
    file: InputFile, options: ReadOptions, context: Context
) -> tuple[bytes | None, str | None]:
    """Return (the document in UTF-8, None), or else (None, the reason why it is a bad record)."""
    content = b""
    while block := file.read(max(len(content), 1 << 16)):
        content += block
        if len(content) > MAX_LINE_BYTES:
            return None, f"is longer than the limit of {MAX_LINE_BYTES >> 20} MiB; split it"
    not_text = "is not text, or is in another --encoding; leave it out with a pattern"
    warnings: list[str] = []
    try:
        text = Decoder(file, options.encoding, warnings.append).decode(content, 1, is_last=True)
    except InputError:
        return None, not_text
    if b"\0" in text or text.startswith(b"%PDF-"):
        return None, not_text
    if warnings:
        context.warn(
            "some files are not UTF-8, and so are read as Windows-1252; give --encoding if it is another"
        )
    return text, None
