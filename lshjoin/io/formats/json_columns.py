"""Which keys of a JSON file's objects are its columns, and their types.

The first objects settle this. A key that the options name may first appear anywhere, and is null until then.
"""

import contextlib
import functools
import json
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import pyarrow as pa

from lshjoin.errors import InputError
from lshjoin.io.column_paths import (
    ColumnPath,
    find_column,
    find_path,
    follow_value,
    matching_columns,
    why_not_found,
)
from lshjoin.io.formats.column_choice import Candidates, Chosen, Selection
from lshjoin.io.formats.json_object import ONE_RECORD_CAVEAT, is_table, one_object_error, only_object
from lshjoin.io.lines import Chunk, Text

CONVERSION_FAULTS = (pa.ArrowException, OverflowError, ValueError, TypeError)
_SAMPLED_LINES = 100
_WIDE_INTEGERS = (pa.uint64(), pa.decimal128(38, 0), pa.list_(pa.uint64()))

JsonObject = dict[str, object]


class JsonColumns(NamedTuple):
    """The chosen columns of one file, as far as its lines so far have shown them."""

    chosen: Chosen
    types: dict[ColumnPath, pa.DataType]  # A type is null until its column has had a value.
    # An option names each of these, but no object has had it yet. Each comes with the message for that error.
    absent: dict[ColumnPath, str]
    are_bare: bool = False  # The records are an array's texts or lists, which only the reader calls `text`.

    @property
    def is_settled(self) -> bool:
        """Whether every column has its type."""
        return pa.null() not in self.types.values()

    @property
    def guessed(self) -> str | None:
        """The column that is compared only because the first objects have no `text`. Otherwise None."""
        default = self.chosen.default_column
        return default.name if default and not matching_columns([default.name], "text") else None

    def after(self, chunk: Chunk) -> "JsonColumns":
        """These columns, with the paths and types of those that `chunk` is the first to show."""
        columns = self
        for asked in (path for path, kind in self.types.items() if kind == pa.null()):
            path, values = asked, []
            for row in _objects_that_may_have(str(asked), chunk):
                if path in columns.absent and (found := _find_in(row, asked.column, chunk.name)):
                    path, columns = found, columns._found(asked, found)
                if (value := _value_or_none(row, path)) is not None:
                    values.append(value)
                if len(values) == _SAMPLED_LINES:
                    break
            columns = columns._replace(types=columns.types | {path: _first_type(values)})
        return columns

    def check_present(self, file: str) -> None:
        """At the end of the file, refuse a column that no object had."""
        for path in self.chosen.paths:
            if path in self.absent:
                raise InputError(f"{file}: {self.absent[path]}")

    def _found(self, asked: ColumnPath, found: ColumnPath) -> "JsonColumns":
        """These columns once the one that was `asked` for has appeared, as `found`."""
        types = {path: kind for path, kind in self.types.items() if path != asked}
        paths = tuple(found if path == asked else path for path in self.chosen.paths)
        return self._replace(
            chosen=self.chosen._replace(paths=paths),
            types={found: pa.null()} | types,
            absent={path: cause for path, cause in self.absent.items() if path != asked},
        )


def first_columns(text: Text, selection: Selection) -> JsonColumns | None:
    """The columns as the first objects show them; None if the file has only blank lines."""
    lines = [line for line in text.first.text.lstrip().split(b"\n", _SAMPLED_LINES)[:-1] if line.strip()]
    if not lines and text.first.is_last:
        return None
    objects = [row for row in map(parse_object, lines) if not isinstance(row, str)]
    only = only_object(text.first, objects, selection.options)
    if not objects:
        raise InputError(
            f"{text.first.describe()}: not JSON Lines or a JSON array, which hold objects; check --format, "
            "or take the array of records out with jq"
        )
    try:
        chosen, absent = choose_in_objects(text.name, objects, selection)
    except InputError:
        if only and is_table(only):
            raise one_object_error(text.first) from None
        raise
    types = {path: _first_type([_value_or_none(row, path) for row in objects]) for path in chosen.stored}
    if only:
        content = types.get(chosen.paths[0], pa.null())
        if is_table(only) and (absent or holds_structs(content) or content == pa.null()):
            raise one_object_error(text.first)
        chosen = chosen._replace(caveat=ONE_RECORD_CAVEAT)
    return JsonColumns(chosen, types, absent)


def holds_structs(kind: pa.DataType) -> bool:
    """Whether values of this type are objects, or lists of them."""
    return bool(pa.types.is_struct(kind) or (pa.types.is_list(kind) and holds_structs(kind.value_type)))


def choose_in_objects(
    name: str, objects: Sequence[JsonObject], selection: Selection
) -> tuple[Chosen, dict[ColumnPath, str]]:
    """Choose columns by the first objects. Also return the named columns that all of them lack, with a message each."""
    # Half of a surrogate pair cannot name a column.
    every = dict.fromkeys(key for row in objects for key in row)
    keys = [key for key in every if isinstance(key, str) and key == key.encode(errors="replace").decode()]
    options, known = selection.options, [*keys, *selection.partitions]
    asked = [*options.columns, *options.block_by, *options.show]
    if options.id_column and options.on_error == "skip":  # Otherwise, the first record is refused anyway.
        asked.append(options.id_column)

    def shape_of(key: str) -> object:
        return functools.reduce(_merged_shape, (row.get(key) for row in objects))

    def is_absent(column: str) -> bool:
        return not (matching_columns(known, column) or find_path(column, keys, shape_of))

    absent = list(filter(is_absent, dict.fromkeys(asked)))
    candidates = _candidates(objects, keys) if selection.must_guess(keys) else Candidates()
    chosen = selection.choose(name, [*keys, *absent], candidates, shape_of)
    return chosen, {ColumnPath(column): why_not_found(keys, column, shape_of) for column in absent}


def _merged_shape(one: object, other: object) -> object:
    """A value that has every nested field of two values."""
    if isinstance(one, dict) and isinstance(other, dict):
        return {key: _merged_shape(one.get(key), other.get(key)) for key in one | other}
    if isinstance(one, list) and isinstance(other, list):
        return one + other
    return one if isinstance(one, dict | list) or other is None else other


def _candidates(objects: Sequence[JsonObject], keys: Sequence[str]) -> Candidates:
    def having(test: Callable[[object], object]) -> list[str]:
        return [key for key in keys if any(test(row.get(key)) for row in objects)]

    return Candidates(
        having(lambda value: isinstance(value, str | list | tuple | set) or getattr(value, "ndim", 0)),
        having(lambda value: isinstance(value, bytes) or (isinstance(value, int) and abs(value) >= 2**56)),
        having(lambda value: type(value) is int),
        having(lambda value: isinstance(value, float) and abs(value) > 2**53),
    )


def value_at(row: JsonObject, path: ColumnPath) -> object:
    """The value at a path, or None. It raises a TypeError if the object has another shape than the path."""
    return follow_value(row.get(path.column), path.steps)


def _value_or_none(row: JsonObject, path: ColumnPath) -> object:
    try:
        value = value_at(row, path)
    except TypeError:
        return None
    return None if path.steps and value == [] else value


def _find_in(row: JsonObject, wanted: str, file: str) -> ColumnPath | None:
    if matching_columns(list(row), wanted):
        return ColumnPath(find_column(file, list(row), wanted, row.get))
    return find_path(wanted, list(row), row.get)


def parse_object(line: bytes) -> JsonObject | str:
    """The object on a line, or what is wrong with it."""
    try:
        value = json.loads(line.decode())
    except RecursionError:
        return "is nested too deeply; flatten it"
    except ValueError as error:
        cause = getattr(error, "msg", "too long a number")
        if cause == "Extra data":
            return "has more than one JSON value; give each object a line of its own, or a comma in an array"
        return f"not valid JSON ({cause}); mend it"
    return value if isinstance(value, dict) else "not a JSON object; mend it"


def as_array(values: Sequence[object]) -> pa.Array:
    """Python values as a column of the type that they suggest. Whole numbers stay exact however large they are."""
    try:
        return pa.array(values)
    except OverflowError:
        items = (item for value in values for item in (value if isinstance(value, list) else [value]))
        for kind in _WIDE_INTEGERS if all(type(item) is int or item is None for item in items) else ():
            with contextlib.suppress(*CONVERSION_FAULTS):
                return pa.array(values, kind)
        raise


def _objects_that_may_have(name: str, chunk: Chunk) -> Iterator[JsonObject]:
    """The objects whose lines hold the last word of a name. Searching the text spares parsing all the others."""
    last_word = re.split(r"[.\[\]]+", re.sub(r"(\[\d*\])+$", "", name.strip()))[-1]
    wanted = last_word.lower().encode(errors="replace")
    if not wanted.replace(b"_", b"").isalnum():  # It may be spelled with escapes.
        wanted = b""
    if wanted in (lowered := chunk.text.lower()):
        for line, low in zip(chunk.text.split(b"\n"), lowered.split(b"\n"), strict=True):
            if wanted in low and not isinstance(row := parse_object(line), str):
                yield row


def _first_type(values: Sequence[object]) -> pa.DataType:
    """The type of all `values`, or else of the first that has one."""
    if set(map(type, values)) == {str}:
        return pa.large_string()
    for some in (values, *([value] for value in values if value is not None)):
        if len({type(value) for value in some} & {str, list}) < 2:
            with contextlib.suppress(*CONVERSION_FAULTS):
                kind = as_array(some).type
                return pa.large_string() if kind == pa.string() else kind
    return pa.null()
