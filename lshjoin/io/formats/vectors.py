"""Columns of a table that hold dense vectors or packed bits."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lshjoin.data.batch import Batch
from lshjoin.data.model import SourceLocations
from lshjoin.errors import InputError
from lshjoin.io.formats.npy import array_batch
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.arrow import is_binary


def holds_vectors(values: pa.DataType, options: ReadOptions) -> bool:
    """Whether lists of these values are vectors. Whole numbers are tokens, but to a measure of space."""
    return bool(
        pa.types.is_floating(values) or (options.integers_are_coordinates and pa.types.is_integer(values))
    )


def vector_batch(column: pa.Array, locations: SourceLocations, options: ReadOptions) -> Batch:
    """Lists of numbers; for packed bits also integers, or bytes. A null or an empty list is an empty record."""
    if pa.types.is_integer(column.type):
        values, lengths = column.drop_null(), column.is_valid().cast(pa.int64())
    elif is_binary(column.type):
        data = column.drop_null().cast(pa.large_binary()).to_pylist()
        values, lengths = pa.array(np.frombuffer(b"".join(data), np.uint8)), pc.binary_length(column)
    elif hasattr(column, "value_lengths") and pa.types.is_primitive(column.type.value_type):
        values, lengths = column.flatten(), column.value_lengths()
    elif column.null_count == len(column):
        values, lengths = pa.array([], pa.uint8()), pa.nulls(len(column), pa.int64())
    else:
        raise InputError(
            f"{locations.name}: --packed-bits takes integers or bytes, not {column.type}; check --column"
        )
    lengths = lengths.fill_null(0).to_numpy()
    width = _common_length(lengths, locations)
    if values.null_count:
        record = int(np.searchsorted(np.cumsum(lengths), pc.index(values.is_null(), True).as_py(), "right"))
        raise InputError(f"{locations.describe(record)}: the vector holds a null; replace it with a number")
    numbers = values.to_numpy(zero_copy_only=False) if width else np.empty(0, np.uint8)
    if numbers.dtype.kind not in "biuf":
        raise InputError(f"{locations.name}: holds lists of {values.type}, not of numbers; check --column")
    return array_batch(numbers.reshape(-1, max(width, 1)), locations, options, lengths > 0)


def _common_length(lengths: np.ndarray, locations: SourceLocations) -> int:
    """The length of every vector. Of unequal ones, the first that is not of the usual length is blamed."""
    filled = lengths[lengths > 0]
    if len(filled) == 0 or filled.min() == filled.max():
        return int(filled.max(initial=0))
    kinds, firsts, counts = np.unique(filled, return_index=True, return_counts=True)
    usual = kinds[np.lexsort((firsts, -counts))[0]]
    record = int(np.argmax((lengths > 0) & (lengths != usual)))
    raise InputError(
        f"{locations.describe(record)}: has {lengths[record]:,} values, but others have {usual:,}; "
        "give all rows one length"
    )
