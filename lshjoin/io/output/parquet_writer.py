"""Writing a Parquet file on several threads, where pyarrow's own writer has only one.

pyarrow encodes each batch as a file of its own, in memory. The row groups of those files are laid end to end, under
one footer in which their offsets are moved. The result is the very file that pyarrow would have written alone.
"""

import struct
from collections.abc import Callable, Iterable
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet as pq

from lshjoin.io.output import thrift
from lshjoin.runtime.context import Context
from lshjoin.runtime.threads import fed_in_order

_MAGIC = b"PAR1"
_ENDING = struct.Struct("<I4s")  # A file ends with the length of its footer, and the magic again.
_BYTES_PER_THREAD, _MAX_THREADS = 64 << 20, 8  # One thread cannot make batches for more.
# These are the numbers of fields in parquet.thrift: of FileMetaData, of RowGroup, and of ColumnChunk.
_ROWS, _ROW_GROUPS = 3, 4
_CHUNKS, _GROUP_OFFSETS, _ORDINAL = 1, (5,), 7
_CHUNK_METADATA, _CHUNK_OFFSETS = 3, (2,)
_PAGE_OFFSETS = (9, 10, 11)  # These are fields of ColumnMetaData.


def write_parquet(
    batches: Iterable[pa.RecordBatch],
    schema: pa.Schema,
    file: IO[bytes],
    context: Context,
    late_metadata: Callable[[], dict[bytes, str]] = dict,
    **settings: Any,
) -> int:
    """Write a row group for each batch, with these `settings` of a `ParquetWriter`. Returns the number of rows."""
    groups: list[bytes] = []
    rows, size = 0, file.write(_MAGIC)

    def encode(batch: pa.RecordBatch | None) -> tuple[memoryview, thrift.Struct]:
        """The row groups and the footer of a file with just this batch, or with only the late metadata."""
        sink = pa.BufferOutputStream()
        # A page index would have offsets of its own.
        with pq.ParquetWriter(sink, schema, write_page_index=False, **settings) as writer:
            if batch is None:
                writer.add_key_value_metadata(late_metadata())
            else:
                writer.write_batch(batch)
        whole = memoryview(sink.getvalue())
        start = -_ENDING.size - _ENDING.unpack(whole[-_ENDING.size :])[0]
        return whole[len(_MAGIC) : start], thrift.decode(bytes(whole[start:]))

    def append(encoded: tuple[memoryview, thrift.Struct]) -> None:
        nonlocal rows, size
        pages, footer = encoded
        for group in footer[_ROW_GROUPS].value.items:
            _move(group, size - len(_MAGIC))
            if _ORDINAL in group:  # Only encrypted files need it, and it has but 16 bits.
                del group[_ORDINAL]
            groups.append(thrift.encode(group))
        file.write(pages)
        rows, size = rows + footer[_ROWS].value, size + len(pages)

    with fed_in_order(encode, append, min(context.spare_threads(_BYTES_PER_THREAD), _MAX_THREADS)) as feed:
        for batch in batches:
            feed(batch)
    _, footer = encode(None)
    footer[_ROWS].value, footer[_ROW_GROUPS].value = rows, thrift.List(thrift.STRUCT, groups)
    file.write(ending := thrift.encode(footer))
    file.write(_ENDING.pack(len(ending), _MAGIC))
    return rows


def _move(group: thrift.Struct, distance: int) -> None:
    """Add `distance` to every offset of a row group. An offset of 0 stands for none."""
    places: list[tuple[thrift.Struct, tuple[int, ...]]] = [(group, _GROUP_OFFSETS)]
    for chunk in group[_CHUNKS].value.items:
        places += [(chunk, _CHUNK_OFFSETS), (chunk[_CHUNK_METADATA].value, _PAGE_OFFSETS)]
    for fields, numbers in places:
        for offset in (fields[number] for number in numbers if number in fields and fields[number].value):
            offset.value += distance
