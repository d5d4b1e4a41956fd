"""Small aids for working with Arrow, such as converting columns to and from NumPy without copies."""

import sys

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
    width, data = column.type.byte_width, np.frombuffer(column.buffers()[1] or b"", np.uint8)
    return data[column.offset * width : (column.offset + len(column)) * width].view(dtype)


def with_nulls(column: pa.Array, where: pa.Array) -> pa.Array:
    """The column with a null wherever `where` is true.

    Given a single null instead, `if_else` garbles a slice of strings in pyarrow 23 and earlier.
    """
    import pyarrow.compute as pc

    return pc.if_else(where, pa.nulls(len(column), column.type), column)


def why_unreadable(what: str, error: Exception) -> str:
    """The cause and the remedy, if Arrow raises `error` while it reads `what`, such as a "Parquet file"."""
    cause = " ".join(str(error).split())[:200]
    if isinstance(error, pa.ArrowNotImplementedError):
        return (
            f"has a type or an encoding that pyarrow cannot read, even in a column that is not used ({cause}); "
            "write it again without that column, or with its values as text"
        )
    return f"not a whole, sound {what} ({cause}); write or fetch it again"


def keep_pandas_out() -> None:
    """Make Arrow conclude for good that pandas is missing. Importing it would take longer than a small job."""
    sys.meta_path.insert(0, finder := _NoPandas())
    try:
        pa.array([0])
    finally:
        sys.meta_path.remove(finder)


class _NoPandas:
    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name, name=name)
