"""Tables in memory: those of Arrow, and the data frames of pandas and polars, which are never imported here.

A frame's column is converted only if it is used, so the others may hold anything.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa

from lshjoin.errors import InputError
from lshjoin.io.formats.rows import Rows, Selection, arrow_rows, choose_from_schema, is_list, is_text

_CONVERSION_FAULTS = (pa.ArrowException, OverflowError, TypeError, ValueError)


def is_table(data: Any) -> bool:
    # A pandas Series also has an attribute for each label in its index, so its class is asked first.
    return hasattr(type(data), "columns") or (hasattr(data, "columns") and not hasattr(data, "iloc"))


def table_rows(name: str, data: Any, selection: Selection) -> Iterator[Rows]:
    """The selected columns of a table or a data frame, which messages call `name`."""
    if hasattr(data, "iloc") or hasattr(data, "get_columns"):
        columns = (
            _pandas_columns(data)
            if hasattr(data, "iloc")
            else [(own.name, own) for own in data.get_columns()]
        )
        names = [column for column, _ in columns]
        textual = (
            [column for column, own in columns if _may_be_content(own)] if selection.must_guess(names) else []
        )
        chosen = selection.choose(name, names, textual)
        table = pa.table(
            {column: _converted(name, column, columns[names.index(column)][1]) for column in chosen}
        )
    else:
        table = data if isinstance(data, pa.Table) else pa.table(data)
        chosen = choose_from_schema(name, table.schema, selection)
    return arrow_rows(name, table.to_batches(), chosen)


def _pandas_columns(frame: Any) -> Sequence[tuple[str, Any]]:
    """Each column with its name, and then each level of the index, named as Arrow would name it."""
    columns = [(_label_text(label), column) for label, column in frame.items()]
    taken = {name for name, _ in columns}
    for level, label in enumerate(frame.index.names):
        if label is not None and _label_text(label) not in taken:
            columns.append((_label_text(label), frame.index.get_level_values(level)))
        elif type(frame.index).__name__ != "RangeIndex":
            columns.append((f"__index_level_{level}__", frame.index.get_level_values(level)))
    return columns


def _label_text(label: object) -> str:
    if isinstance(label, tuple):
        return str(tuple(map(_label_text, label)))
    return label.decode(errors="replace") if isinstance(label, bytes) else str(label)


def _to_arrow(column: Any) -> pa.Array | pa.ChunkedArray:
    if not hasattr(column, "to_arrow"):
        return pa.array(column, from_pandas=True)
    if str(column.dtype) == "Object":  # polars would hand over the addresses of these Python objects
        return pa.array(column.to_list(), from_pandas=True)
    return pa.table(column.to_frame()).column(0)


def _converted(table: str, name: str, column: Any) -> pa.Array | pa.ChunkedArray:
    try:
        return _to_arrow(column)
    except _CONVERSION_FAULTS as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            f"{table}: the column {name!r} cannot be read ({cause}); give its values one type"
        ) from None


def _may_be_content(column: Any) -> bool:
    """Whether a column holds texts or lists. A mixed one counts, so that another is never compared in its place."""
    if getattr(column.dtype, "name", None) == "object" or str(column.dtype) == "Object":
        return any(
            isinstance(value, str | list | tuple | set) or getattr(value, "ndim", 0) for value in column
        )
    try:
        kind = _to_arrow(column.take([]) if hasattr(column, "take") else column[:0]).type
    except _CONVERSION_FAULTS:
        return False
    return is_text(kind) or is_list(kind)
