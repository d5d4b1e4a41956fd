"""Arrow IPC, as a file (Feather) or as a stream, which is how Hugging Face stores its shards."""

import contextlib
import os
from collections.abc import Iterator

import pyarrow as pa

from lshjoin.errors import InputError, LshjoinError
from lshjoin.io.files import InputFile, random_access
from lshjoin.io.formats.column_choice import Selection
from lshjoin.io.formats.pandas_index import rows_with_index
from lshjoin.io.formats.table_rows import Rows
from lshjoin.runtime.arrow_arrays import why_unreadable
from lshjoin.runtime.context import Context

FILE_MAGIC, END_OF_STREAM = b"ARROW1", b"\xff\xff\xff\xff\0\0\0\0"


class IpcTable:
    """The rows of an open input. It is read a record batch at a time, so each of those must fit in memory."""

    def __init__(self, source: InputFile) -> None:
        self.name, self._stream = source.name, random_access(source.seekable())
        self.is_stream = not source.start.startswith(FILE_MAGIC)
        with self._reporting():
            self._whole = self._open(None)
            self.schema = self._whole.schema
            str(self.schema.names)  # A damaged name fails only when it is used.
            # A file has metadata in its footer, beside that of its schema.
            self.footer_metadata: dict[bytes, bytes] = {} if self.is_stream else self._whole.metadata or {}

    def exact_schema(self) -> pa.Schema:
        """The schema of `batches`."""
        return self.schema

    def count_rows(self) -> int:
        """The number of rows, which takes a pass over one column."""
        return sum(map(len, self.batches(self.schema.names[:1])))

    def batches(self, columns: list[str] | None = None) -> Iterator[pa.RecordBatch]:
        """Yield all columns, or at least these, in checked batches."""
        with self._reporting():
            # The reader that gave the schema can serve once.
            reader = self._whole if self._whole is not None and not columns else self._open(columns)
            self._whole = None
            batches = reader if self.is_stream else map(reader.get_batch, range(reader.num_record_batches))
            for batch in batches:
                batch.validate(full=True)
                yield batch
            if self.is_stream:
                self._check_end()

    def _open(self, columns: list[str] | None) -> pa.RecordBatchStreamReader | pa.RecordBatchFileReader:
        self._stream.seek(0)
        fields = [i for i, name in enumerate(self.schema.names) if name in columns] if columns else None
        options = pa.ipc.IpcReadOptions(use_threads=False, included_fields=fields)
        return (pa.ipc.open_stream if self.is_stream else pa.ipc.open_file)(self._stream, options=options)

    def _check_end(self) -> None:
        """Refuse a stream that is cut between two batches or goes on past its end mark. Arrow reports neither."""
        reached, size = self._stream.tell(), self._stream.seek(0, os.SEEK_END)
        if reached < size:
            raise InputError(
                f"{self.name}: has more after the end of its Arrow stream; give each stream a file"
            )
        self._stream.seek(size - len(END_OF_STREAM))
        if self._stream.read() != END_OF_STREAM:
            raise pa.ArrowInvalid("it lacks the mark of its end")

    @contextlib.contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except LshjoinError:
            raise
        except (pa.ArrowException, OSError, ValueError, OverflowError, MemoryError) as error:
            raise InputError(f"{self.name}: {why_unreadable('Arrow file or stream', error)}") from None


def ipc_rows(source: InputFile, selection: Selection, context: Context) -> Iterator[Rows]:
    """The chosen columns of every row."""
    table = IpcTable(source)
    return rows_with_index(table.name, table.schema, table.count_rows, table.batches, selection)
