"""Columns between NumPy and Arrow, without copies."""

from typing import Any

import numpy as np
import pyarrow as pa

from lshjoin.runtime.jit import Array


def to_arrow(values: Array) -> pa.Array:
    """A NumPy column without a copy. `pa.array` would import pandas, where installed, to look at it."""
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [None, pa.py_buffer(values)])


def is_binary(kind: pa.DataType) -> bool:
    return bool(kind in (pa.binary(), pa.large_binary()) or pa.types.is_fixed_size_binary(kind))


def as_numpy(column: pa.Array, dtype: Any) -> Array:
    """A view of a column without nulls, of fixed-width values that `dtype` divides."""
    width = column.type.byte_width
    return np.frombuffer(column.buffers()[1] or b"", np.uint8)[
        column.offset * width : (column.offset + len(column)) * width
    ].view(dtype)
