"""Copying the kept rows of Arrow IPC files or streams into one."""

from typing import IO

import pyarrow as pa

from lshjoin.data.column_types import converted, map_children
from lshjoin.io.formats.arrow import IpcTable
from lshjoin.io.output.kept import Kept
from lshjoin.io.output.kept_tables import KeptTables


def copy_arrow(kept: Kept, output: IO[bytes]) -> None:
    """Write the kept rows as a stream if the first input is one, and else as a file. Neither is compressed."""
    are_streams: list[bool] = []
    inputs = KeptTables(kept, IpcTable, lambda table: are_streams.append(table.is_stream))
    schema = inputs.schema
    # A file has one dictionary for a column, and each input its own.
    if not are_streams[0] and len(are_streams) > 1:
        schema = pa.schema(
            [field.with_type(_without_dictionaries(field.type)) for field in schema], schema.metadata
        )
    with (pa.ipc.new_stream if are_streams[0] else pa.ipc.new_file)(output, schema) as writer:
        for table in inputs.tables():
            for batch in filter(len, table.to_batches()):
                columns = [
                    converted(column, field.type) for column, field in zip(batch.columns, schema, strict=True)
                ]
                writer.write_batch(pa.RecordBatch.from_arrays(columns, schema=schema))


def _without_dictionaries(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_dictionary(kind):
        return kind.value_type
    return map_children(kind, _without_dictionaries)
