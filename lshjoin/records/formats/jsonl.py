"""JSON Lines: an object on each line. The first objects name the columns and set their types.

Arrow reads the sound chunks. It cannot name a line or skip one, so the others go through Python's parser.
"""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.json

from lshjoin.errors import InputError
from lshjoin.records.formats.rows import Rows, Selection
from lshjoin.records.lines import Chunk, Text, refuse_unless_skipping
from lshjoin.records.model import Places
from lshjoin.records.options import ReadOptions
from lshjoin.runtime.run import Run

_SAMPLED_LINES = 100
_VECTOR = pa.list_(pa.float64())
_CONVERSION_FAULTS = (pa.ArrowException, OverflowError, UnicodeError, TypeError)


def jsonl_rows(text: Text, selection: Selection, run: Run) -> Iterator[Rows]:
    """A row for each line that is not blank. A key that an object lacks is a null."""
    lines = [line for line in text.first.text.split(b"\n", _SAMPLED_LINES)[:-1] if line.strip()]
    if not lines and text.first.lines <= _SAMPLED_LINES:
        return iter(())
    objects = [row for row in map(_parse_object, lines) if not isinstance(row, str)]
    if not objects:
        raise InputError(
            f"{text.name}, line {text.first.first_line}: not JSON Lines, which has one object on each "
            "line; check --format"
        )
    values = {
        name: [row.get(name) for row in objects]
        for name in dict.fromkeys(name for row in objects for name in row)
        if name == name.encode(errors="replace").decode()  # half of a surrogate pair cannot name a column
    }
    textual = [
        name for name, column in values.items() if any(isinstance(value, str | list) for value in column)
    ]
    names = selection.choose(text.name, list(values), textual)
    schema = pa.schema({name: _first_type(values[name]) for name in names})
    return run.map(
        lambda chunk: (
            _sound_rows(chunk, schema, names) or _careful_rows(chunk, schema, names, selection.options)
        ),
        text.chunks(),
    )


def _first_type(values: list[Any]) -> pa.DataType:
    """The type of all `values`, or else of the first that has one."""
    for some in (values, *([value] for value in values if value is not None)):
        try:
            if len({type(value) for value in some} & {str, list}) < 2:
                kind = pa.array(some).type
                return pa.large_string() if kind == pa.string() else kind
        except _CONVERSION_FAULTS:
            continue
    return pa.null()


def _sound_rows(chunk: Chunk, schema: pa.Schema, names: list[str]) -> Rows | None:
    if not chunk.text.lstrip().startswith(b"{"):  # Arrow crashes on a block that starts with `null`
        return None
    try:
        table = pyarrow.json.read_json(
            pa.BufferReader(chunk.text),
            pyarrow.json.ReadOptions(use_threads=False, block_size=len(chunk.text) + 1),
            pyarrow.json.ParseOptions(explicit_schema=schema, unexpected_field_behavior="ignore"),
        )
        table.validate(full=True)
    except pa.ArrowException:
        return None
    if table.num_rows != chunk.lines:
        return None
    places = Places(chunk.name, "line", range(chunk.first_line, chunk.first_line + chunk.lines))
    return Rows(places, [table[name].combine_chunks() for name in names])


def _careful_rows(chunk: Chunk, schema: pa.Schema, names: list[str], options: ReadOptions) -> Rows:
    numbers, skipped = [], []
    rows: list[dict[str, Any]] = []
    for number, line in enumerate(chunk.text.split(b"\n"), chunk.first_line):
        if not line.strip():
            continue
        row = _parse_object(line)
        if isinstance(row, str) or isinstance(row := _typed(row, schema), str):
            refuse_unless_skipping(f"{chunk.name}, line {number}", row, options)
            skipped.append(len(rows))
            row = {}
        numbers.append(number)
        rows.append(row)
    try:
        columns = [pa.array([row.get(name) for row in rows], _vector_type(schema, name)) for name in names]
    except _CONVERSION_FAULTS as error:
        raise InputError(
            f"{chunk.name}, line {chunk.first_line} on: a column mixes types ({error}); give it one"
        ) from None
    return Rows(Places(chunk.name, "line", np.array(numbers, np.int64)), columns, skipped)


def _vector_type(schema: pa.Schema, name: str) -> pa.DataType | None:
    """Vectors stay vectors in a chunk where all their numbers happen to be whole."""
    return _VECTOR if schema.field(name).type == _VECTOR else None


def _parse_object(line: bytes) -> dict[str, Any] | str:
    """The object, or what is wrong with it."""
    try:
        value = json.loads(line.decode())
    except RecursionError:
        return "is nested too deeply; flatten it"
    except ValueError as error:
        return f"not valid JSON ({getattr(error, 'msg', 'too long a number')}); mend it"
    return value if isinstance(value, dict) else "not a JSON object; mend it"


def _typed(row: dict[str, Any], schema: pa.Schema) -> dict[str, Any] | str:
    """The row's selected values, or what is wrong with them."""
    kept = {}
    for field in schema:
        value = row.get(field.name)
        if isinstance(value, str):
            value = value.encode(errors="replace").decode()  # half of a surrogate pair
        if value is not None:
            try:
                pa.unify_schemas(
                    [pa.schema([field]), pa.schema({field.name: pa.scalar(value).type})],
                    promote_options="permissive",
                )
            except _CONVERSION_FAULTS:
                return (
                    f"{field.name!r} is not of the type of the first lines, {field.type}, or is too "
                    "large; give it one type"
                )
        kept[field.name] = value
    return kept
