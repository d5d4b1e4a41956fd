"""Copying the kept rows of Arrow IPC files or streams into one."""

from typing import IO

import pyarrow as pa

from lshjoin.data.column_types import converted, map_children, without_views
from lshjoin.io.formats.arrow import IpcTable
from lshjoin.io.output.kept import Kept
from lshjoin.io.output.kept_metadata import merge_metadata
from lshjoin.io.output.kept_tables import KeptTables


def copy_arrow(kept: Kept, output: IO[bytes]) -> None:
    """Write the kept rows as a stream if the first input is one, and else as a file. Neither is compressed."""
    are_streams: list[bool] = []
    footers: list[dict[bytes, bytes]] = []

    def inspect(table: IpcTable) -> None:
        are_streams.append(table.is_stream)
        footers.append(table.footer_metadata)

    inputs = KeptTables(kept, IpcTable, inspect)
    schema, footer = inputs.schema, merge_metadata(footers, kept.context.warn)
    dictionaries: dict[int, pa.Array | None] = {}
    if are_streams[0]:  # A stream has no footer.
        schema = schema.with_metadata(footer | (schema.metadata or {})) if footer else schema
        writer = pa.ipc.new_stream(output, schema)
    else:
        # A file has one dictionary for a column, and each input its own.
        dictionaries = _shared_dictionaries(inputs) if len(kept.sources) > 1 else {}
        for place in (place for place, shared in dictionaries.items() if shared is None):
            field = schema.field(place)
            schema = schema.set(place, field.with_type(_without_dictionaries(field.type)))
            kept.context.warn(
                f"the categories of the column {field.name!r} differ between the inputs and cannot be merged, "
                "so it is written as plain values; give -o a folder to keep each file's"
            )
        writer = pa.ipc.new_file(output, schema, metadata=footer or None)
    with writer:
        for table in inputs.tables():
            for batch in filter(len, table.to_batches()):
                columns = batch.columns
                for place, shared in dictionaries.items():
                    if shared is None:
                        columns[place] = converted(without_views(columns[place]), schema.field(place).type)
                    else:
                        columns[place] = _unified(shared, columns[place])[1]
                writer.write_batch(pa.RecordBatch.from_arrays(columns, schema=schema))


def _shared_dictionaries(inputs: KeptTables[IpcTable]) -> dict[int, pa.Array | None]:
    """Map the index of each column with dictionaries to an empty array whose dictionaries hold every input's values.

    The value is None if no dictionary can: the indices are too narrow, or the categories have an order and differ.
    """
    shared: dict[int, pa.Array | None] = {
        place: pa.nulls(0, kind)
        for place, kind in enumerate(inputs.schema.types)
        if kind != _without_dictionaries(kind)
    }
    for table in inputs.tables() if shared else ():
        for place in shared:
            for chunk in table.column(place).chunks:
                shared[place] = _extended(shared[place], chunk)
    return shared


def _extended(shared: pa.Array | None, column: pa.Array) -> pa.Array | None:
    """`shared`, with the values of the column's dictionaries added to its own. None if that cannot be done."""
    if shared is None:
        return None
    is_ordered = pa.types.is_dictionary(column.type) and column.type.ordered
    both_have_order = is_ordered and len(shared.dictionary) and len(column.dictionary)
    if both_have_order and shared.dictionary != column.dictionary:
        return None
    try:
        return _unified(shared, column[:0])[0]
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return None


def _unified(first: pa.Array, second: pa.Array) -> list[pa.Array]:
    """Both arrays with the same dictionaries, in which the values of the first keep their places."""
    return list(pa.chunked_array([first, second]).unify_dictionaries().chunks)


def _without_dictionaries(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_dictionary(kind):
        return without_views(pa.nulls(0, kind.value_type)).type  # Arrow cannot decode to views.
    return map_children(kind, _without_dictionaries)
