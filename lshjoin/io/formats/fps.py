"""chemfp's `.fps`: header lines that start with `#`, and then on each line a fingerprint in hex, a tab and an id."""

import dataclasses
import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from lshjoin.data.keys import value_keys
from lshjoin.data.model import SourceLocations
from lshjoin.data.vocabulary import Vocabulary
from lshjoin.errors import InputError
from lshjoin.io.formats.column_choice import Candidates, Selection
from lshjoin.io.formats.table_rows import Rows
from lshjoin.io.lines import MAX_LINE_BYTES, Text
from lshjoin.io.values.reading import Reading
from lshjoin.runtime.context import Context

_NUM_BITS = re.compile(rb"#num_bits=[ \t]*(.*?)\s*")
_BYTES_PER_ID = 128  # A `Vocabulary` takes half of this while it grows, and the rest is left for the records.


def stated_type(line: bytes) -> str:
    """How the fingerprints were made, if this header line says so; otherwise an empty text."""
    return " ".join(line.decode().removeprefix("#type=").split()) if line.startswith(b"#type=") else ""


def fps_rows(text: Text, selection: Selection, context: Context) -> Iterator[Rows]:
    """A table of `fingerprint` and `id`. The ids name the records, unless the first line has none."""
    width, chosen, first_type, ids = 0, None, "", _DistinctIds(context)
    for chunk in text.chunks():
        numbers, fields = [], []
        for index, line in enumerate(chunk.text.split(b"\n")):
            if line.startswith(b"#"):
                where = f"{text.name}, line {chunk.first_line + index}"
                if stated := _NUM_BITS.fullmatch(line):
                    width = _stated_width(stated[1], width, where)
                line_type = stated_type(line)
                first_type = first_type or line_type
                if line_type not in ("", first_type):
                    context.warn(
                        f"{where}: states #type={line_type} after {first_type}, so the bits may mean different things; "
                        "make all fingerprints in one way"
                    )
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
            with_defaults = Selection(options, selection.partitions)
            chosen = with_defaults.choose(text.name, ["fingerprint", "id"], Candidates())
        cells = {
            "fingerprint": [parts[0] for parts in fields],
            "id": [parts[1] if parts[1:] else None for parts in fields],
        }
        columns = {path: pa.array(cells[path.column], pa.large_string()) for path in chosen.stored}
        rows = Rows.of(chunk.locations(np.array(numbers)), columns, chosen)
        rows.reading, rows.subject = Reading("bits", "text", "fps", width), "fingerprints"
        rows.fingerprint_type = (text.name, first_type) if first_type else None
        if chosen.options.id_column and not selection.options.id_column:
            rows.columns[1] = ids.distinct(rows.columns[1], rows.locations)
        yield rows


class _DistinctIds:
    """Tells the repeats of an id apart. The format allows them, but clusters, indexes and `--pairs` go by the id."""

    def __init__(self, context: Context) -> None:
        self._context, self._seen, self._has_warned = context, Vocabulary(), False

    def distinct(self, ids: pa.Array, locations: SourceLocations) -> pa.Array:
        """The file's next ids, with its line number added to each that has occurred before."""
        if not self._context.has_capacity(_BYTES_PER_ID * len(self._seen)):
            self._seen = Vocabulary()  # A repeat that is missed here is refused when the ids are checked.
        last_known = len(self._seen) - 1
        numbers = self._seen.number(value_keys(ids)).astype(np.int64)
        # New ids are numbered in order, so an id is a repeat unless its number is the highest so far.
        is_repeat = numbers <= np.maximum.accumulate(np.append(last_known, numbers[:-1]))
        if not is_repeat.any():
            return ids
        names = ids.to_pylist()
        for row in filter(names.__getitem__, np.flatnonzero(is_repeat).tolist()):  # A missing id stays so.
            repeated, names[row] = names[row], f"{names[row]} (line {locations.numbers[row]})"
            if not self._has_warned:
                self._has_warned = True
                self._context.warn(
                    f"{locations.describe(row)}: the id {repeated!r} repeats, so this record is called "
                    f"{names[row]!r}, and any other repeat likewise"
                )
        return pa.array(names, ids.type)


def _stated_width(text: bytes, earlier: int, where: str) -> int:
    width = int(text) if text.isdigit() and len(text) < 10 else 0
    if not 0 < width <= 4 * MAX_LINE_BYTES or earlier not in (0, width):
        raise InputError(f"{where}: num_bits must be one positive number for the whole file; mend it")
    return width
