"""Arrow IPC, as a file (Feather) or as a stream, which is how Hugging Face stores its shards."""

import contextlib
import os
from collections.abc import Iterator

import pyarrow as pa

from lshjoin.errors import InputError, LshjoinError
from lshjoin.io.files import InputFile, random_access
from lshjoin.io.formats.rows import Rows, arrow_rows
from lshjoin.io.formats.selection import Selection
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

    def exact_schema(self) -> pa.Schema:
        """The schema of `batches`."""
        return self.schema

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
        fields = (
            [place for place, name in enumerate(self.schema.names) if name in columns] if columns else None
        )
        options = pa.ipc.IpcReadOptions(use_threads=False, included_fields=fields)
        return (pa.ipc.open_stream if self.is_stream else pa.ipc.open_file)(self._stream, options=options)

    def _check_end(self) -> None:
        """Arrow stops in silence at the first mark of an end, and also where a stream is cut between two batches."""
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
            cause = " ".join(str(error).split())[:200]
            raise InputError(
                f"{self.name}: not a whole, sound Arrow file or stream ({cause}); write or fetch it again"
            ) from None


def ipc_rows(source: InputFile, selection: Selection, context: Context) -> Iterator[Rows]:
    """The chosen columns of every row."""
    table = IpcTable(source)
    chosen = selection.choose_in_schema(table.name, table.schema)
    return arrow_rows(table.name, table.batches(chosen.stored_columns), chosen)
