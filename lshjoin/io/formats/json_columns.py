"""Which keys of a JSON Lines file are its columns, and their types.

The first objects settle this. A key that the options name may first appear anywhere, and is null until then.
"""

import contextlib
import json
from collections.abc import Iterator
from typing import Any, NamedTuple

import pyarrow as pa

from lshjoin.errors import InputError
from lshjoin.io.formats.rows import Selection, find_column, matching_columns
from lshjoin.io.lines import Chunk, Text

CONVERSION_FAULTS = (pa.ArrowException, OverflowError, UnicodeError, TypeError)
_SAMPLED_LINES = 100
_WIDE_INTEGERS = (pa.uint64(), pa.decimal128(38, 0), pa.list_(pa.uint64()))

JsonObject = dict[str, Any]


class JsonColumns(NamedTuple):
    """The selected columns of one file, as far as its lines so far have shown them."""

    names: list[str]  # in the order of the selection; a name may repeat
    types: dict[str, pa.DataType]  # null until the column has had a value
    absent: frozenset[str]  # named by an option, but in no object yet
    first_keys: list[str]  # those of the first objects, for a message
    guessed: str | None  # the column that is compared only because the first objects have no `text`

    @property
    def is_settled(self) -> bool:
        return pa.null() not in self.types.values()

    def after(self, chunk: Chunk) -> "JsonColumns":
        """These columns, with the names and types of those that `chunk` is the first to show."""
        columns = self
        for name in (name for name, kind in self.types.items() if kind == pa.null()):
            own, values = name, []
            for row in _objects_that_may_have(name, chunk):
                if own in columns.absent and matching_columns(list(row), name):
                    own = find_column(chunk.name, list(row), name)
                    columns = columns._found(name, own)
                if row.get(own) is not None:
                    values.append(row[own])
                if len(values) == _SAMPLED_LINES:
                    break
            columns = columns._replace(types=columns.types | {own: _first_type(values)})
        return columns

    def check_present(self, file: str) -> None:
        """At the end of the file, refuse a column that no object had."""
        for name in self.names:
            if name in self.absent:
                find_column(file, self.first_keys, name)

    def _found(self, asked: str, own: str) -> "JsonColumns":
        """These columns once the one that was `asked` for has appeared, spelled as `own`."""
        types = {name: kind for name, kind in self.types.items() if name != asked}
        return self._replace(
            names=[own if name == asked else name for name in self.names],
            types={own: pa.null()} | types,
            absent=self.absent - {asked},
        )


def first_columns(text: Text, selection: Selection) -> JsonColumns | None:
    """The columns as the first objects show them; None if the file has only blank lines."""
    lines = [line for line in text.first.text.lstrip().split(b"\n", _SAMPLED_LINES)[:-1] if line.strip()]
    if not lines and text.first.is_last:
        return None
    objects = [row for row in map(parse_object, lines) if not isinstance(row, str)]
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
    keys, options = list(values), selection.options
    textual = [name for name in keys if any(isinstance(value, str | list) for value in values[name])]
    asked = dict.fromkeys((*options.columns, *options.block_by, *options.show))
    if options.id_column and options.on_error == "skip":  # otherwise, the first record is refused anyway
        asked[options.id_column] = None
    absent = [name for name in asked if not matching_columns(keys, name)]
    names = selection.choose(text.name, [*keys, *absent], textual)
    is_guess = not options.columns and not matching_columns(names[:1], "text")
    types = {name: _first_type(values.get(name, [])) for name in names}
    return JsonColumns(names, types, frozenset(absent), keys, names[0] if is_guess else None)


def parse_object(line: bytes) -> JsonObject | str:
    """The object on a line, or what is wrong with it."""
    try:
        value = json.loads(line.decode())
    except RecursionError:
        return "is nested too deeply; flatten it"
    except ValueError as error:
        cause = getattr(error, "msg", "too long a number")
        if cause == "Extra data":
            return "has more than one JSON value; give each object a line of its own"
        return f"not valid JSON ({cause}); mend it"
    return value if isinstance(value, dict) else "not a JSON object; mend it"


def as_array(values: list[Any]) -> pa.Array:
    """JSON values as a column of the type that they suggest. Whole numbers stay exact however large they are."""
    try:
        return pa.array(values)
    except OverflowError:
        items = (item for value in values for item in (value if isinstance(value, list) else [value]))
        for kind in _WIDE_INTEGERS if all(type(item) is int or item is None for item in items) else ():
            with contextlib.suppress(*CONVERSION_FAULTS):
                return pa.array(values, kind)
        raise


def _objects_that_may_have(name: str, chunk: Chunk) -> Iterator[JsonObject]:
    """The objects whose lines hold the name. Searching the text first spares parsing all the others."""
    wanted = name.strip().lower().encode(errors="replace")
    if not wanted.replace(b"_", b"").isalnum():  # it may be spelled with escapes
        wanted = b""
    if wanted in (lowered := chunk.text.lower()):
        for line, low in zip(chunk.text.split(b"\n"), lowered.split(b"\n"), strict=True):
            if wanted in low and not isinstance(row := parse_object(line), str):
                yield row


def _first_type(values: list[Any]) -> pa.DataType:
    """The type of all `values`, or else of the first that has one."""
    for some in (values, *([value] for value in values if value is not None)):
        if len({type(value) for value in some} & {str, list}) < 2:
            with contextlib.suppress(*CONVERSION_FAULTS):
                kind = as_array(some).type
                return pa.large_string() if kind == pa.string() else kind
    return pa.null()
