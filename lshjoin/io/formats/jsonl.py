"""JSON Lines: an object on each line.

Arrow reads the sound chunks. It cannot name a line or skip one, so the others go through Python's parser.
"""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.json

from lshjoin.data.model import DefaultColumn, SourceLocations
from lshjoin.errors import InputError
from lshjoin.io.formats.json_columns import (
    CONVERSION_FAULTS,
    JsonColumns,
    JsonObject,
    as_array,
    first_columns,
    parse_object,
)
from lshjoin.io.formats.rows import Rows, Selection
from lshjoin.io.lines import Chunk, Text, refuse_unless_skipping
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.context import Context

_VECTOR = pa.list_(pa.float64())
_BETWEEN_OBJECTS = re.compile(rb"\}[ \t]*\n[ \t]*\{")
_OPENING, _CLOSING, _LINE_FEED = b"{}\n"


def jsonl_rows(text: Text, selection: Selection, context: Context) -> Iterator[Rows]:
    """A row for each line that is not blank. A key that an object lacks is a null."""

    def read(task: tuple[Chunk, JsonColumns]) -> Rows:
        return _sound_rows(*task) or _careful_rows(*task, selection.options)

    if (piece := text.piece) and not selection.options.columns:
        selection.default_column = DefaultColumn(text.name, piece.columns.names[0], piece.columns.first_keys)
    tasks = ((chunk, piece.columns) for chunk in text.chunks()) if piece else _with_columns(text, selection)
    return context.map_parts(read, tasks, lambda task: task[0].size())


def settled_columns(text: Text, selection: Selection) -> JsonColumns | None:
    """The columns of the whole file, for reading it in pieces. As a rule, the first chunk shows them all."""
    columns = None
    for _, columns in _with_columns(text, selection):
        if columns.is_settled:
            break
    return columns


def _with_columns(text: Text, selection: Selection) -> Iterator[tuple[Chunk, JsonColumns]]:
    """Each chunk, with the columns as the lines up to its end show them."""
    if (columns := first_columns(text, selection)) is None:
        return
    for chunk in text.chunks():
        columns = columns.after(chunk)
        if chunk.is_last:
            columns.check_present(text.name)
        yield chunk, columns
    columns.check_present(text.name)


def _sound_rows(chunk: Chunk, columns: JsonColumns) -> Rows | None:
    """The chunk's rows, if Arrow reads them without a fault and without losing anything."""
    if any(map(_holds_objects, columns.types.values())) or not _has_object_on_each_line(chunk):
        return None
    # Arrow refuses any value for a null column, so the careful reader gets to see a `text` that comes late.
    watched = {"text": pa.null()} if columns.guessed else {}
    try:
        table = pyarrow.json.read_json(
            pa.BufferReader(chunk.text),
            pyarrow.json.ReadOptions(use_threads=False, block_size=len(chunk.text) + 1),
            pyarrow.json.ParseOptions(
                explicit_schema=pa.schema(watched | columns.types), unexpected_field_behavior="ignore"
            ),
        )
        table.validate(full=True)
    except pa.ArrowException:
        return None
    if table.num_rows != chunk.lines:
        return None
    locations = SourceLocations(chunk.name, "line", range(chunk.first_line, chunk.first_line + chunk.lines))
    return Rows(locations, [table[name].combine_chunks() for name in columns.names])


def _holds_objects(kind: pa.DataType) -> bool:
    """Whether values of this type have keys of their own, of which Arrow would drop those that come late."""
    return bool(pa.types.is_struct(kind) or (pa.types.is_list(kind) and _holds_objects(kind.value_type)))


def _has_object_on_each_line(chunk: Chunk) -> bool:
    """Whether each line holds at least one object of its own, which Arrow does not check.

    No JSON value has a closing brace right before an opening one. So if every line break lies between two
    such braces and Arrow finds as many objects as lines, then each line holds exactly one.
    """
    if not chunk.text.lstrip(b" \t").startswith(b"{"):  # Arrow crashes on a block that starts with `null`
        return False
    text = np.frombuffer(chunk.text, np.uint8)
    breaks = np.flatnonzero(text[:-1] == _LINE_FEED)
    if (text[breaks - 1] == _CLOSING).all() and (text[breaks + 1] == _OPENING).all():
        return True
    return len(_BETWEEN_OBJECTS.findall(chunk.text)) == len(breaks)


def _careful_rows(chunk: Chunk, columns: JsonColumns, options: ReadOptions) -> Rows:
    lines = {
        number: line for number, line in enumerate(chunk.text.split(b"\n"), chunk.first_line) if line.strip()
    }
    parsed = [_selected_values(line, number, chunk.name, columns) for number, line in lines.items()]
    locations = SourceLocations(chunk.name, "line", np.array(list(lines), np.int64))
    if not any(isinstance(row, str) for row in parsed) and (arrays := _typed_columns(parsed, columns)):
        return Rows(locations, arrays)
    rows, skipped = [], []
    for place, row in enumerate(parsed):
        if cause := row if isinstance(row, str) else _type_fault(row, columns):
            refuse_unless_skipping(locations.describe(place), cause, options)
            skipped.append(place)
        rows.append({} if cause else row)
    if not (arrays := _typed_columns(rows, columns)):
        raise InputError(f"{chunk.name}, line {chunk.first_line} on: a column mixes types; give it one")
    return Rows(locations, arrays, skipped)


def _selected_values(line: bytes, number: int, file: str, columns: JsonColumns) -> JsonObject | str:
    """The line's values in the selected columns, or what is wrong with the line."""
    # A null stands for a missing record, but only an object shows that a file is JSON Lines at all.
    row = {} if number > 1 and line.strip() == b"null" else parse_object(line)
    if isinstance(row, str):
        return row
    if columns.guessed and row.get("text") is not None:
        raise InputError(
            f"{file}, line {number}: has a 'text', which the first lines lack, so that either it or "
            f"{columns.guessed!r} could be meant; choose what to compare with --column"
        )
    values = {name: row.get(name) for name in columns.types}
    # Half of a surrogate pair has no UTF-8.
    return {
        name: own.encode(errors="replace").decode() if isinstance(own, str) else own
        for name, own in values.items()
    }


def _typed_columns(rows: list[Any], columns: JsonColumns) -> list[pa.Array] | None:
    """The rows as columns, unless some value does not suit its column."""
    arrays = {name: _typed([row.get(name) for row in rows], kind) for name, kind in columns.types.items()}
    if any(array is None for array in arrays.values()):
        return None
    return [arrays[name] for name in columns.names]


def _type_fault(row: JsonObject, columns: JsonColumns) -> str | None:
    for name, kind in columns.types.items():
        if row[name] is not None and _typed([row[name]], kind) is None:
            return (
                f"{name!r} is not of the type of the first lines, {kind}, or is too large; give it one type"
            )
    return None


def _typed(values: list[Any], kind: pa.DataType) -> pa.Array | None:
    """The values as an array of this type or of a wider one; None if they have no such type."""
    types = {type(value) for value in values} - {type(None)}
    if len(types) > 1 and types != {
        int,
        float,
    }:  # Arrow would take a text for a list of letters, or true for 1
        return None
    try:
        array = as_array(values)
        if not (types == {int} and (pa.types.is_integer(kind) or pa.types.is_decimal(kind))):
            pa.unify_schemas(
                [pa.schema({"x": kind}), pa.schema({"x": array.type})], promote_options="permissive"
            )
        # Vectors stay vectors in a chunk where all their numbers happen to be whole.
        return pa.array(values, kind) if kind == _VECTOR or not types else array
    except (*CONVERSION_FAULTS, RecursionError):
        return None
