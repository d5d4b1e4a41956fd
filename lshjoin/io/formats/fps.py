"""chemfp's `.fps`: header lines that start with `#`, and then on each line a fingerprint in hex, a tab and an id."""

import dataclasses
import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from lshjoin.errors import InputError
from lshjoin.io.formats.rows import Rows
from lshjoin.io.formats.selection import Candidates, Selection
from lshjoin.io.lines import MAX_LINE_BYTES, Text
from lshjoin.io.values.reading import Reading
from lshjoin.runtime.context import Context

_NUM_BITS = re.compile(rb"#num_bits=[ \t]*(.*?)\s*")


def fps_rows(text: Text, selection: Selection, context: Context) -> Iterator[Rows]:
    """A table of `fingerprint` and `id`. The ids name the records, unless the first line has none."""
    width, chosen = 0, None
    for chunk in text.chunks():
        numbers, fields = [], []
        for index, line in enumerate(chunk.text.split(b"\n")):
            if line.startswith(b"#"):
                if stated := _NUM_BITS.fullmatch(line):
                    width = _stated_width(stated[1], width, f"{text.name}, line {chunk.first_line + index}")
            elif line.strip():
                numbers.append(index)
                fields.append([field.strip() for field in line.split(b"\t", 2)])
        if not fields:
            continue
        if chosen is None:
            width, options = width or 4 * len(fields[0][0]), selection.options
            has_ids = len(fields[0]) > 1 and fields[0][1]
            id_column = options.id_column or ("id" if has_ids else None)
            options = dataclasses.replace(options, columns=("fingerprint",), id_column=id_column)
            chosen = Selection(options, selection.partitions).choose(
                text.name, ["fingerprint", "id"], Candidates()
            )
        cells = {
            "fingerprint": [own[0] for own in fields],
            "id": [own[1] if own[1:] else None for own in fields],
        }
        columns = {path: pa.array(cells[path.column], pa.large_string()) for path in chosen.stored}
        rows = Rows.of(chunk.locations(np.array(numbers)), columns, chosen)
        rows.reading, rows.subject = Reading("bits", "text", "fps", width), "fingerprints"
        yield rows


def _stated_width(text: bytes, earlier: int, where: str) -> int:
    width = int(text) if text.isdigit() and len(text) < 10 else 0
    if not 0 < width <= 4 * MAX_LINE_BYTES or earlier not in (0, width):
        raise InputError(f"{where}: num_bits must be one positive number for the whole file; mend it")
    return width
