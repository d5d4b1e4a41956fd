"""JSON Lines: an object on each line.

Arrow reads the sound chunks. It cannot name a line or skip one, so the others go through Python's parser.
"""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from lshjoin.data.column_types import is_text
from lshjoin.errors import InputError
from lshjoin.io.column_paths import ColumnPath, Step, follow_column
from lshjoin.io.formats.column_choice import Selection
from lshjoin.io.formats.json_columns import (
    CONVERSION_FAULTS,
    JsonColumns,
    JsonObject,
    as_array,
    first_columns,
    holds_structs,
    parse_object,
    value_at,
)
from lshjoin.io.formats.json_strings import lift_strings
from lshjoin.io.formats.table_rows import Rows
from lshjoin.io.lines import Chunk, Text, refuse_unless_skipping
from lshjoin.runtime.context import Context

_Values = dict[ColumnPath, object]  # These are one object's values in the chosen columns.
_MAX_EXACT_FLOAT = 2.0**53
_VECTOR = pa.list_(pa.float64())
_BETWEEN_OBJECTS = re.compile(rb"\}[ \t]*\n[ \t]*\{")
_MIN_LIFTED_BYTES, _MIN_LIFTED_LINE = 1 << 16, 150
_OPENING, _CLOSING, _LINE_FEED = b"{}\n"


def jsonl_rows(text: Text, selection: Selection, context: Context, are_bare: bool = False) -> Iterator[Rows]:
    """A row for each line that is not blank. A key that an object lacks is a null."""

    def read(item: tuple[Chunk, JsonColumns]) -> Rows:
        chunk, columns = item[0], item[1]._replace(are_bare=are_bare)
        rows = _sound_rows(chunk, columns) or _careful_rows(chunk, columns)
        rows.subject = "the items" if are_bare else rows.subject
        return rows

    piece = text.piece
    items = ((chunk, piece.columns) for chunk in text.chunks()) if piece else _with_columns(text, selection)
    return context.map_parts(read, items, lambda item: item[0].size())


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
    """Read the chunk through Arrow. Return None if that meets a fault or may lose anything."""
    # Of the keys of an object in a column, Arrow would drop those that come late.
    if any(map(holds_structs, columns.types.values())):
        return None
    # Arrow refuses any value for a null column, so the careful reader gets to see a `text` that comes late.
    watched = [(("text",), pa.null())] if columns.guessed else []
    content = columns.chosen.paths[0]
    is_long = chunk.size() >= max(_MIN_LIFTED_BYTES, _MIN_LIFTED_LINE * chunk.lines)
    # A streamed corpus always wants the places of its strings, since it reads them again from there.
    is_long |= columns.chosen.options.rolls_keys
    can_lift = is_long and not content.steps and is_text(columns.types.get(content, pa.null()))
    lifted = lift_strings(chunk.padded(), chunk.lines, content.column) if can_lift else None
    if not _has_object_on_each_line(text := lifted.rest.tobytes() if lifted else chunk.text):
        return None
    leaves = [((path.column, *path.steps), _leaf_type(path, kind)) for path, kind in columns.types.items()]
    try:
        table = pyarrow.json.read_json(
            pa.BufferReader(text),
            pyarrow.json.ReadOptions(use_threads=False, block_size=len(text) + 1),
            pyarrow.json.ParseOptions(
                explicit_schema=pa.schema(_nested_type([*watched, *leaves])),
                unexpected_field_behavior="ignore",
            ),
        )
        table.validate(full=True)
    except pa.ArrowException:
        return None
    if table.num_rows != chunk.lines:
        return None
    stored = {path: follow_column(table[path.column].combine_chunks(), path.steps) for path in columns.types}
    if any(map(_may_be_rounded, stored.values())):
        return None
    if lifted is None:
        return Rows.of(chunk.locations(), stored, columns.chosen)
    values, bounds, literals = lifted.strings
    buffers = [stored[content].buffers()[0], pa.py_buffer(bounds), pa.py_buffer(values)]
    strings = pa.Array.from_buffers(pa.large_string(), chunk.lines, buffers)
    stored[content] = strings.cast(stored[content].type)
    rows = Rows.of(chunk.locations(), stored, columns.chosen)
    rows.literals = None if chunk.offset is None or literals is None else literals + chunk.offset
    return rows


def _leaf_type(path: ColumnPath, kind: pa.DataType) -> pa.DataType:
    """The type of the field at the end of a path, given that of the values that the path gives."""
    return kind.value_type if None in path.steps and pa.types.is_list(kind) else kind


def _nested_type(leaves: Sequence[tuple[Sequence[Step], pa.DataType]]) -> pa.DataType:
    """The type that has just these leaves, each given by its steps and its type. Arrow skips all other fields."""
    if not all(steps for steps, _ in leaves):
        if len({(len(steps), kind) for steps, kind in leaves}) > 1:
            raise pa.ArrowInvalid("one path leads into another's value")
        return leaves[0][1]
    inner: dict[str | None, list[tuple[Sequence[Step], pa.DataType]]] = {}
    for steps, kind in leaves:
        inner.setdefault(steps[0] if isinstance(steps[0], str) else None, []).append((steps[1:], kind))
    if None not in inner:
        return pa.struct({key: _nested_type(group) for key, group in inner.items()})
    if len(inner) > 1:
        raise pa.ArrowInvalid("one path takes a value for a list, and another for an object")
    return pa.list_(_nested_type(inner[None]))


def _may_be_rounded(column: pa.Array) -> bool:
    """Whether a column of floats has a value so large that it may have been a whole number with more digits."""
    return column.type == pa.float64() and (pc.max(pc.abs(column)).as_py() or 0) >= _MAX_EXACT_FLOAT


def _has_object_on_each_line(lines: bytes) -> bool:
    """Whether each line holds at least one object of its own, which Arrow does not check.

    No JSON value has a closing brace right before an opening one. So if every line break lies between two
    such braces and Arrow finds as many objects as lines, then each line holds exactly one.
    """
    if not lines.lstrip(b" \t").startswith(b"{"):  # Arrow crashes on a block that starts with `null`
        return False
    text = np.frombuffer(lines, np.uint8)
    breaks = np.flatnonzero(text[:-1] == _LINE_FEED)
    if (text[breaks - 1] == _CLOSING).all() and (text[breaks + 1] == _OPENING).all():
        return True
    return len(_BETWEEN_OBJECTS.findall(lines)) == len(breaks)


def _careful_rows(chunk: Chunk, columns: JsonColumns) -> Rows:
    """Read the chunk a line at a time with Python's parser, so that a bad line can be named or skipped."""
    lines = {index: line for index, line in enumerate(chunk.text.split(b"\n")) if line.strip()}
    locations = chunk.locations(np.array(list(lines), np.int64))
    parsed: list[_Values | str] = []
    for place, (index, line) in enumerate(lines.items()):
        # A null stands for a missing record, but only an object shows that a file is JSON Lines at all.
        may_be_null = chunk.first_line + index > 1 or chunk.item_lines is not None
        row = {} if may_be_null and line.strip() == b"null" else parse_object(line)
        if not isinstance(row, str) and columns.guessed and row.get("text") is not None:
            raise InputError(
                f"{locations.describe(place)}: has a 'text', which the first lines lack, so that either it or "
                f"{columns.guessed!r} could be meant; choose what to compare with --column"
            )
        parsed.append(row if isinstance(row, str) else _chosen_values(row, columns))
    sound = [row for row in parsed if not isinstance(row, str)]
    if len(sound) == len(parsed) and (arrays := _typed_columns(sound, columns)) is not None:
        return Rows.of(locations, arrays, columns.chosen)
    sound, skipped = [], []
    for place, values in enumerate(parsed):
        if cause := values if isinstance(values, str) else _type_fault(values, columns):
            refuse_unless_skipping(locations.describe(place), cause, columns.chosen.options)
            skipped.append(place)
        sound.append({} if cause or isinstance(values, str) else values)
    if (arrays := _typed_columns(sound, columns)) is None:
        raise InputError(f"{chunk.describe()} on: a column mixes types; give it one")
    return Rows.of(locations, arrays, columns.chosen, skipped)


def _chosen_values(row: JsonObject, columns: JsonColumns) -> _Values | str:
    """The object's values in the chosen columns, or what is wrong with it."""
    values: _Values = {}
    for path in columns.types:
        try:
            value = value_at(row, path)
        except TypeError as error:
            return f"{str(path)!r} {error}; give it one shape"
        # Half of a surrogate pair has no UTF-8.
        if isinstance(value, list) and None in path.steps:
            value = list(map(_encodable, value))
        values[path] = _encodable(value)
    return values


def _encodable(value: object) -> object:
    return value.encode(errors="replace").decode() if isinstance(value, str) else value


def _typed_columns(rows: Sequence[_Values], columns: JsonColumns) -> dict[ColumnPath, pa.Array] | None:
    """The rows as columns, or None if some value does not suit its column."""
    arrays = {path: _typed([row.get(path) for row in rows], kind) for path, kind in columns.types.items()}
    return None if any(array is None for array in arrays.values()) else arrays


def _type_fault(row: _Values, columns: JsonColumns) -> str | None:
    for path, kind in columns.types.items():
        if row[path] is not None and _typed([row[path]], kind) is None:
            if columns.are_bare:
                return (
                    "the item mixes types, or is not of the first items' type; give all one type, or save the rows "
                    'of a table as objects, as pandas does with orient="records"'
                )
            return f"{str(path)!r} is not of the type of the first lines, {kind}, or is too large; give it one type"
    return None


def _typed(values: list[object], kind: pa.DataType) -> pa.Array | None:
    """The values as an array of this type or of a wider one; None if they have no such type."""
    types = {type(value) for value in values} - {type(None)}
    # Arrow would take a text for a list of letters, or true for 1.
    if len(types) > 1 and types != {int, float}:
        return None
    try:
        array = as_array(values)
        if not (types == {int} and (pa.types.is_integer(kind) or pa.types.is_decimal(kind))):
            schemas = [pa.schema({"x": kind}), pa.schema({"x": array.type})]
            pa.unify_schemas(schemas, promote_options="permissive")  # This raises if no type holds both.
        # Vectors stay vectors in a chunk where all their numbers happen to be whole.
        return pa.array(values, kind) if kind == _VECTOR or not types else array
    except (*CONVERSION_FAULTS, RecursionError):
        return None
