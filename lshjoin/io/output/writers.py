"""Writing batches of rows as they come, to a file that appears only when it is whole."""

import contextlib
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import BinaryIO

import pyarrow as pa

from lshjoin.errors import InputError
from lshjoin.io.output.formats import output_format
from lshjoin.runtime.context import Context
from lshjoin.storage.descriptors import forward_only
from lshjoin.storage.location import Location
from lshjoin.storage.publishing import reporting_write_failure

Metadata = dict[bytes, str]


def write_rows(
    batches: Iterable[pa.RecordBatch],
    schema: pa.Schema,
    path: Location | None,
    metadata: Metadata,
    context: Context,
    late_metadata: Callable[[], Metadata] = dict,
) -> int:
    """Write to `path`, or to standard output, and return the number of rows.

    Only Parquet keeps `metadata`, and the `late_metadata` that is asked for after the last row.
    """
    name = output_format(path)
    with open_output(path) as file:
        if name == "parquet":
            return _write_parquet(batches, schema.with_metadata(metadata), file, context, late_metadata)
        from lshjoin.io.output.text import write_text  # It needs pyarrow.compute, which is slow to import.

        return write_text(batches, schema, name, file, context)


def open_output(path: Location | None) -> contextlib.AbstractContextManager[BinaryIO]:
    """Open a draft of `path`, or standard output if that is None."""
    return path.create() if path else _standard_output()


def _write_parquet(
    batches: Iterable[pa.RecordBatch],
    schema: pa.Schema,
    file: BinaryIO,
    context: Context,
    late_metadata: Callable[[], Metadata],
) -> int:
    from lshjoin.io.output.parquet_writer import write_parquet

    # Hashing record numbers into a dictionary would take most of the time, and save little over deltas.
    integers = [field.name for field in schema if field.type == pa.int64()]
    others = [field.name for field in schema if field.name not in integers]
    # Scores are either few or nearly all distinct, and a small dictionary is soon given up.
    has_only_scores = all(pa.types.is_floating(field.type) for field in schema if field.name in others)
    if odd := next((field.name for field in schema if "struct<>" in str(field.type)), None):
        raise InputError(
            f"the column {odd!r} has objects without keys, which Parquet cannot hold; write .jsonl"
        )
    return write_parquet(
        batches,
        schema,
        file,
        context,
        late_metadata,
        use_dictionary=others,
        column_encoding=dict.fromkeys(integers, "DELTA_BINARY_PACKED"),
        dictionary_pagesize_limit=1 << (16 if has_only_scores else 20),
        write_page_checksum=True,
        write_batch_size=1 << 14,
    )


@contextlib.contextmanager
def _standard_output() -> Iterator[BinaryIO]:
    with reporting_write_failure("standard output", remedy="free some space"):
        yield forward_only(sys.stdout.buffer)
        sys.stdout.buffer.flush()
