"""Converting columns between NumPy and Arrow, without copies."""

import numpy as np
import numpy.typing as npt
import pyarrow as pa

from lshjoin.runtime.jit import Array


def to_arrow(values: Array) -> pa.Array:
    """View a NumPy array as an Arrow column. `pa.array` would import pandas, where installed, to inspect it."""
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [None, pa.py_buffer(values)])


def is_binary(kind: pa.DataType) -> bool:
    """Whether an Arrow type is binary, large binary or fixed-size binary."""
    return bool(kind in (pa.binary(), pa.large_binary()) or pa.types.is_fixed_size_binary(kind))


def as_numpy(column: pa.Array, dtype: npt.DTypeLike) -> Array:
    """View the bytes of a fixed-width column without nulls as an array of `dtype`."""
    width = column.type.byte_width
    return np.frombuffer(column.buffers()[1] or b"", np.uint8)[
        column.offset * width : (column.offset + len(column)) * width
    ].view(dtype)
