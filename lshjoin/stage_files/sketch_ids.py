"""The id columns of a sketch file, whose types must be chosen before all the ids have been read."""

import base64
import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from typing import IO

import pyarrow as pa

from lshjoin.data.column_types import common_type, converted, extremes, is_uuid
from lshjoin.errors import InputError

ID_COLUMNS = ("id", "right_id")
_TYPES_KEY = b"lshjoin.id_types"


class IdColumns:
    """The type of each side's ids, which widens when later ids do not fit it."""

    def __init__(self, types: Sequence[pa.DataType | None]) -> None:
        self._samples = {
            name: pa.nulls(0, kind) for name, kind in zip(ID_COLUMNS, types, strict=False) if kind is not None
        }

    @property
    def types(self) -> dict[str, pa.DataType]:
        """The current type of each id column, by name."""
        return {name: sample.type for name, sample in self._samples.items()}

    def admit(self, side: int, ids: pa.Array | None, records: int) -> list[pa.Array]:
        """Widen a side's type to fit `ids`, and return all id columns for these records. The other side's is null."""
        column = ID_COLUMNS[side]
        if records and (ids is None) == (column in self._samples):
            raise InputError("only some of the inputs name their records; give them one format")
        if ids is not None and column in self._samples:
            samples = [self._samples[column], extremes(ids)]
            kind = common_type(samples)
            self._samples[column] = extremes(pa.concat_arrays([converted(part, kind) for part in samples]))
        return [
            converted(ids, kind) if name == column and ids is not None else pa.nulls(records, kind)
            for name, kind in self.types.items()
        ]


def types_metadata(schema: pa.Schema) -> dict[bytes, str]:
    """Metadata that records the id types which Parquet alone would not restore, such as a time zone."""
    noted = [field for field in schema if is_uuid(field.type) or pa.types.is_temporal(field.type)]
    return {_TYPES_KEY: base64.b64encode(pa.schema(noted).serialize()).decode()} if noted else {}


def with_noted_types(batch: pa.RecordBatch, metadata: Mapping[bytes, bytes]) -> pa.RecordBatch:
    """Convert the ids in a batch of a sketch file to the types that `types_metadata` recorded."""
    if _TYPES_KEY not in metadata:
        return batch
    for field in pa.ipc.read_schema(pa.py_buffer(base64.b64decode(metadata[_TYPES_KEY]))):
        place = batch.schema.names.index(field.name)
        batch = batch.set_column(place, field.name, converted(batch[place], field.type))
    return batch


@contextlib.contextmanager
def rewritable(output: IO[bytes]) -> Iterator[IO[bytes]]:
    """Yield a file that can be read back and rewritten, and whose content ends up in `output`.

    That is `output` itself if it is an empty, readable file, and otherwise a temporary file.
    """
    try:
        is_draft = os.pread(output.fileno(), 1, 0) == b""
    except OSError:
        is_draft = False
    if is_draft:
        yield output
        return
    with tempfile.TemporaryFile() as draft:
        yield draft
        draft.seek(0)
        shutil.copyfileobj(draft, output)


def move_content(file: IO[bytes], copy: IO[bytes]) -> None:
    """Move all that was written to a `rewritable` file into `copy`, and leave the file empty."""
    file.flush()
    while chunk := os.pread(file.fileno(), 1 << 20, copy.tell()):
        copy.write(chunk)
    file.seek(0)
    file.truncate()
