"""Finding a column by its name, or a nested field by a path such as `meta.title` or `messages[].content`."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from lshjoin.data.column_types import decoded_type, is_list, list_offsets, plain
from lshjoin.errors import InputError

MAX_LISTED = 40
# A step is the key of a field, an index into a list, or None for every element of a list.
Step = str | int | None
# This gives an example of a column's values, in which a dict stands for an object and a list for a list.
ShapeOf = Callable[[str], object]


class ColumnPath(NamedTuple):
    """A column, by the table's own spelling, and the steps that lead from it to a nested field."""

    column: str
    steps: tuple[Step, ...] = ()

    def __str__(self) -> str:
        return self.column + "".join(
            f".{step}" if isinstance(step, str) else f"[{'' if step is None else step}]"
            for step in self.steps
        )


class _MapShape(NamedTuple):
    """The shape of a map, which may have any key."""

    values: object


def matching_columns(names: Sequence[str], wanted: str) -> list[str]:
    """The columns of that name, or else of that name in another case or with spaces around it."""
    exact = [name for name in names if name == wanted]
    return exact or [name for name in names if name.strip().casefold() == wanted.strip().casefold()]


def find_column(table: str, names: Sequence[str], wanted: str, shape_of: ShapeOf | None = None) -> str:
    """The table's spelling of the one column named `wanted`. Pass `shape_of=None` for flat tables such as CSV."""
    found = matching_columns(names, wanted)
    if len(found) != 1:
        raise InputError(f"{table}: {why_not_found(names, wanted, shape_of)}")
    return found[0]


def why_not_found(names: Sequence[str], wanted: str, shape_of: ShapeOf | None) -> str:
    """Explain why `wanted` is not exactly one column or field, and list the names at the level where it fails."""
    cause = f"has {len(matching_columns(names, wanted)) or 'no'} columns named {wanted!r}"
    if shape_of is None:
        return f"{cause}; {list_columns(names)}. If the header is misread, give --delimiter, --skip-rows or --no-header"
    for cut in _cuts(wanted):
        if path := find_path(wanted[:cut], names, shape_of):
            return f"{cause}; {_what_is_at(path, shape_of(path.column))}"
    return f"{cause}; {list_columns(names)}"


def _what_is_at(path: ColumnPath, shape: object) -> str:
    """Describe the fields that exist at `path`, for a message."""
    shapes, name = [shape], str(path)
    for step in path.steps:
        shapes = _inner_shapes(shapes, step)
    while elements := _inner_shapes(shapes, None):
        shapes, name = elements, f"{name}[]"
    keys = (str(key) for inner in shapes if isinstance(inner, dict) for key in inner)
    if not (fields := list(dict.fromkeys(keys))):
        return f"{name!r} has no such field"
    listed = f"the fields of {name!r} are {_listed(fields)}"
    return listed if name == str(path) else f"{str(path)!r} is a list, and {listed}"


def _inner_shapes(shapes: Sequence[object], step: Step) -> list[object]:
    """The shapes that one step leads to from any of `shapes`."""
    if isinstance(step, str):
        # A map has the same shape at every key.
        maps = [shape.values for shape in shapes if isinstance(shape, _MapShape)]
        return [*maps, *(shape.get(step) for shape in shapes if isinstance(shape, dict))]
    return [element for shape in shapes if isinstance(shape, list | np.ndarray) for element in shape]


def list_columns(names: Sequence[str]) -> str:
    """The columns of a table, for a message."""
    return f"its columns are {_listed(names)}"


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - MAX_LISTED:,} more" if len(names) > MAX_LISTED else ""
    return ", ".join(repr(name[:60]) for name in names[:MAX_LISTED]) + more


def _cuts(wanted: str) -> list[int]:
    """The places where a step of a path may start, from the last to the first."""
    return [mark.start() for mark in re.finditer(r"[.\[]", wanted)][::-1]


def find_path(wanted: str, names: Sequence[str], shape_of: ShapeOf) -> ColumnPath | None:
    """The path that `wanted` spells, or None if there is none. At each level, the longest name that fits wins."""
    for cut in (len(wanted), *_cuts(wanted)):
        if len(found := matching_columns(names, wanted[:cut])) == 1:
            steps = _steps(wanted[cut:], shape_of(found[0])) if cut < len(wanted) else ()
            if steps is not None:
                return ColumnPath(found[0], steps)
    return None


def _steps(rest: str, shape: object) -> tuple[Step, ...] | None:
    """Parse the `rest` of a path into steps. Return None if a value of this `shape` has no such field."""
    if not rest:
        return ()
    if isinstance(shape, _MapShape):
        key = re.match(r"\.([^.\[]+)", rest)
        inner = _steps(rest[key.end() :], shape.values) if key else None
        return None if key is None or inner is None else (key[1], *inner)
    if isinstance(shape, dict) and rest.startswith("."):
        path = find_path(rest[1:], [key for key in shape if isinstance(key, str)], shape.get)
        return path and (path.column, *path.steps)
    if isinstance(shape, list | tuple | np.ndarray) and (index := re.match(r"\[([0-9]{0,9})\]", rest)):
        for element in shape:
            if (inner := _steps(rest[index.end() :], element)) is not None:
                return (int(index[1]) if index[1] else None, *inner)
    return None


def shape_of_type(kind: pa.DataType) -> object:
    """An example of the values of an Arrow type, for `find_path`."""
    kind = decoded_type(kind)
    if pa.types.is_struct(kind):
        return {field.name: shape_of_type(field.type) for field in kind}
    if pa.types.is_map(kind):
        return _MapShape(shape_of_type(kind.item_type))
    return [shape_of_type(kind.value_type)] if is_list(kind) else None


def follow_column(column: pa.Array, steps: Sequence[Step]) -> pa.Array:
    """The field that the steps lead to in each value. If one of them takes every element, that is one flat list."""
    column = plain(column)
    if not steps or pa.types.is_null(column.type):
        return column
    import pyarrow.compute as pc

    step, rest = steps[0], steps[1:]
    if pa.types.is_map(column.type):
        return follow_column(pc.map_lookup(column, step, "first"), rest)
    if isinstance(step, str):
        return follow_column(pc.struct_field(column, [column.type.get_field_index(step)]), rest)
    offsets, elements = list_offsets(column), column.flatten()
    if step is not None:
        places = pa.array(offsets[:-1] + step, mask=np.diff(offsets) <= step)
        return follow_column(elements.take(places), rest)
    inner = follow_column(elements, rest)
    if None in rest and is_list(inner.type):
        offsets, inner = list_offsets(inner)[offsets], inner.flatten()
    return pa.LargeListArray.from_arrays(offsets, inner)


def follow_value(value: object, steps: Sequence[Step]) -> object:
    """What `follow_column` gives, for one Python value. A value of another shape raises a TypeError."""
    if not steps or value is None:
        return value
    step, rest = steps[0], steps[1:]
    if isinstance(step, str) and isinstance(value, dict):
        return follow_value(value.get(step), rest)
    if isinstance(step, str) or not isinstance(value, list | tuple | np.ndarray):
        expected = "an object" if isinstance(step, str) else "a list"
        raise TypeError(f"has a {type(value).__name__} where {expected} belongs")
    if step is not None:
        return follow_value(value[step], rest) if step < len(value) else None
    found = [follow_value(element, rest) for element in value]
    return [item for inner in found if isinstance(inner, list) for item in inner] if None in rest else found
