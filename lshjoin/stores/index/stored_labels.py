"""An index's ids and shown columns. Values are stored as text, or as bytes, and cast back to their type."""

import base64
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from lshjoin.data.batch import offsets_of
from lshjoin.data.column_types import common_type, storage_of
from lshjoin.data.keys import value_keys
from lshjoin.data.model import Labels
from lshjoin.errors import InputError
from lshjoin.runtime.arrow_arrays import is_binary, to_arrow
from lshjoin.runtime.jit import Array
from lshjoin.stores.index.key_table import look_up, table_arrays
from lshjoin.stores.index.numbering import Numbering
from lshjoin.stores.index.pages import Pages

ID = "id"
_SHOWN = "shown "  # A shown column is stored under its name with this prefix.


def columns_of(labels: Labels) -> dict[str, pa.Array]:
    """The ids and shown columns, by the names that an index stores them under."""
    ids = {} if labels.ids is None else {ID: labels.ids}
    return ids | {_SHOWN + name: column for name, column in labels.shown.items()}


def labels_of(columns: dict[str, pa.Array]) -> Labels:
    """Turn the result of `columns_of` back into labels."""
    shown = {name.removeprefix(_SHOWN): column for name, column in columns.items() if name != ID}
    return Labels(columns.get(ID), shown)


def encode_schema(schema: pa.Schema) -> str:
    """Encode a schema as base64 text, for the header."""
    return base64.b64encode(schema.serialize()).decode()


def decode_schema(text: str) -> pa.Schema:
    """Decode the text that `encode_schema` made."""
    return pa.ipc.read_schema(pa.py_buffer(base64.b64decode(text)))


def widened(schema: pa.Schema | None, columns: dict[str, pa.Array], name: str) -> pa.Schema:
    """Widen an index's label `schema` so that it also holds `columns`, which were read from the file `name`."""
    incoming = pa.schema({key: column.type for key, column in columns.items()})
    if schema is not None and schema.names != incoming.names:
        raise InputError(
            f"{name}: has other ids or shown columns than the records of the index; give them one format"
        )
    try:
        for column in columns.values():
            restored = _from_bytes(_to_bytes(column[:100]), column.type)
            if not restored.equals(column[:100]) and not pa.types.is_floating(column.type):
                raise pa.ArrowInvalid(f"{column.type} does not survive as text")
        if schema is None:
            return incoming
        return pa.schema({field.name: _widened_type(field, columns[field.name]) for field in schema})
    except pa.ArrowException as error:
        raise InputError(
            f"{name}: the index cannot keep an id or shown column ({error}); give it one plain type"
        ) from None


def _widened_type(stored: pa.Field, column: pa.Array) -> pa.DataType:
    """A type that holds `column` and any value of the `stored` type, since the stored values are not read."""
    if stored.type == column.type:
        return stored.type
    if stored.name == ID and stored.type in (pa.int64(), pa.uint64()) and pa.types.is_floating(column.type):
        raise pa.ArrowTypeError("floats could round the whole numbers that it has as ids")
    sample = pa.nulls(0, stored.type)
    if pa.types.is_signed_integer(stored.type):
        sample = pa.array([-1], stored.type)
    elif stored.type == pa.uint64() and pa.types.is_integer(column.type):
        sample = pa.array([2**64 - 1], stored.type)
    elif pa.types.is_timestamp(stored.type):
        sample = pa.array([1], stored.type)
    try:
        return common_type([sample, column])
    except pa.ArrowException:
        raise pa.ArrowTypeError(
            f"it has its {stored.name} as {stored.type}, and not as {column.type}"
        ) from None


def _in_nanoseconds(kind: pa.DataType) -> pa.DataType | None:
    """The nanosecond type of a time of day or a duration, or else None.

    Such values are stored as counts of nanoseconds, since Arrow cannot parse them from text.
    """
    if pa.types.is_time(kind):
        return pa.time64("ns")
    return pa.duration("ns") if pa.types.is_duration(kind) else None


def _to_bytes(column: pa.Array) -> pa.Array:
    column = storage_of(column)
    if (counted := _in_nanoseconds(column.type)) is not None:
        column = column.cast(counted).view(pa.int64())
    return (column if is_binary(column.type) else column.cast(pa.large_string())).cast(pa.large_binary())


def _from_bytes(values: pa.Array, kind: pa.DataType) -> pa.Array:
    if values.null_count == len(values):
        return pa.nulls(len(values), kind)
    if isinstance(kind, pa.BaseExtensionType):
        return pa.ExtensionArray.from_storage(kind, _from_bytes(values, kind.storage_type))
    if (counted := _in_nanoseconds(kind)) is not None:
        return _from_bytes(values, pa.int64()).view(counted).cast(kind)
    return (values if is_binary(kind) else values.cast(pa.large_string())).cast(kind)


def label_arrays(columns: dict[str, pa.Array]) -> dict[str, Array]:
    """Build the arrays that store these columns in a segment, with a hash table of any ids."""
    arrays = {}
    for name, column in columns.items():
        values = _to_bytes(column)
        valid = values.is_valid().to_numpy(zero_copy_only=False)
        _, offsets, data = (values := values.fill_null(b"")).buffers()
        offsets = np.frombuffer(offsets, np.int64, len(values) + 1, 8 * values.offset)
        arrays[f"{name}.offsets"], arrays[f"{name}.valid"] = offsets - offsets[0], valid.view(np.uint8)
        arrays[f"{name}.bytes"] = np.frombuffer(data or b"", np.uint8)[offsets[0] : offsets[-1]]
        if name == ID:
            rows = np.flatnonzero(valid).astype(np.uint64)
            arrays |= table_arrays("ids", _id_keys(values)[rows].astype(np.uint64) << np.uint64(32) | rows)
    return arrays


def _id_keys(values: pa.Array) -> Array:
    return value_keys(values.view(pa.large_string()), legacy=True).astype(np.uint32)


def _take_bytes(pages: Pages, name: str, rows: Array) -> pa.Array:
    starts, stops = pages.spans(f"{name}.offsets", rows)
    valid = np.packbits(pages.rows(f"{name}.valid", rows), bitorder="little")
    buffers = valid, offsets_of(stops - starts), pages.take(f"{name}.bytes", starts, stops)
    return pa.Array.from_buffers(pa.large_binary(), len(rows), list(map(pa.py_buffer, buffers)))


def find_ids(pages: Pages, ids: pa.Array) -> tuple[Array, Array]:
    """The places in `ids` of those that a segment stores, and their rows there."""
    import pyarrow.compute as pc

    values, found = _to_bytes(ids), [np.empty((2, 0), np.int64)]
    for places, rows in look_up(pages, "ids", _id_keys(values)):
        is_equal = pc.equal(values.take(to_arrow(places)), _take_bytes(pages, ID, rows)).fill_null(False)
        found.append(np.stack((places, rows))[:, is_equal.to_numpy(zero_copy_only=False)])
    places, rows = np.concatenate(found, axis=1)
    return places, rows


class StoredLabel:
    """One label column across segments, with the part of an Arrow array's interface that writers use."""

    def __init__(self, segments: Sequence[tuple[Numbering, Pages]], name: str, kind: pa.DataType) -> None:
        """`segments` holds each segment's numbering and its pages."""
        self._segments, self._name, self.type = segments, name, kind
        self._later_firsts = np.array([numbering.first for numbering, _ in segments[1:]], np.int64)

    @property
    def mean_bytes(self) -> float:
        """The mean size of a stored value, in bytes."""
        size = sum(len(pages.unchecked[f"{self._name}.bytes"]) for _, pages in self._segments)
        rows = sum(len(pages.unchecked[f"{self._name}.valid"]) for _, pages in self._segments)
        return size / max(rows, 1)

    def take(self, rows: pa.Array) -> pa.Array:
        """Read the values of the records with these numbers, in the given order."""
        numbers = rows.to_numpy()
        owners = self._later_firsts.searchsorted(numbers, "right")
        if len(numbers) and (owners == owners[0]).all():  # This is the usual case for a single query.
            return _from_bytes(self._stored(owners[0], numbers), self.type)
        records, places = np.unique(numbers, return_inverse=True)
        by_segment = enumerate(np.split(records, np.searchsorted(records, self._later_firsts)))
        parts = [pa.nulls(0, pa.large_binary()), *(self._stored(*run) for run in by_segment if len(run[1]))]
        return _from_bytes(pa.concat_arrays(parts), self.type).take(to_arrow(places))

    def _stored(self, segment: int, numbers: Array) -> pa.Array:
        numbering, pages = self._segments[segment]
        return _take_bytes(pages, self._name, numbering.rows_of(numbers - numbering.first))
