"""NumPy's `.npy` files: a dense vector in each row, or packed bits. Nothing is unpickled."""

import dataclasses
import os
import warnings
from collections.abc import Iterator, Sequence
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format

from lshjoin.data.batch import Batch
from lshjoin.data.dense import ARRAY, bit_batch, row_batch
from lshjoin.data.model import SourceLocations, VectorType
from lshjoin.errors import InputError
from lshjoin.io.files import InputFile
from lshjoin.io.lines import MAX_LINE_BYTES, refuse_unless_skipping
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array

_BYTES_PER_BATCH = 1 << 21
_MAX_ROWS_PER_BATCH = 1 << 15


class _Npy:
    """The rows are read, never mapped, so that only a part is resident and a truncation is an error."""

    def __init__(self, file: InputFile) -> None:
        self.name, self._stream = file.name, file.seekable()
        try:
            with warnings.catch_warnings(action="ignore"):  # of headers from Python 2
                major, _ = npy_format.read_magic(self._stream)
                read_header = (
                    npy_format.read_array_header_1_0 if major == 1 else npy_format.read_array_header_2_0
                )
                self.shape, self._by_columns, self.dtype = read_header(self._stream)
        except (
            ValueError,
            TypeError,
            SyntaxError,
            TokenError,
            IndexError,
            RecursionError,
            MemoryError,
        ) as error:
            raise InputError(
                f"{self.name}: not a sound .npy file ({str(error)[:100]}); save it again"
            ) from None
        self._start = self._stream.tell()

    def parts(self, options: ReadOptions) -> Iterator[tuple[int, Array]]:
        """Each part's first row number, and its rows."""
        rows, width = _check_shape(self.name, self.shape, self.dtype, options)
        held, row_bytes = os.fstat(self._stream.fileno()).st_size - self._start, width * self.dtype.itemsize
        if held != rows * row_bytes or (rows and not 0 < row_bytes <= MAX_LINE_BYTES):
            raise InputError(
                f"{self.name}: has {held:,} bytes of data, but its header claims {rows:,} rows of {row_bytes:,} "
                f"(the limit is {MAX_LINE_BYTES >> 20} MiB); it may be truncated, or hold several arrays"
            )
        step = _rows_per_batch(row_bytes)
        for first in range(0, rows, step):
            count = min(step, rows - first)
            if self._by_columns:
                yield (
                    first,
                    np.stack([self._read(column * rows + first, count) for column in range(width)], axis=1),
                )
            else:
                yield first, self._read(first * width, count * width).reshape(count, width)

    def _read(self, first: int, count: int) -> Array:
        self._stream.seek(self._start + first * self.dtype.itemsize)
        if len(data := self._stream.read(count * self.dtype.itemsize)) < count * self.dtype.itemsize:
            raise InputError(f"{self.name}: changed while it was being read; run again once it is complete")
        return np.frombuffer(data, self.dtype)


def _check_shape(
    name: str, shape: tuple[int, ...], dtype: np.dtype[Any], options: ReadOptions
) -> tuple[int, int]:
    if dtype.kind not in "biuf":
        raise InputError(f"{name}: holds {dtype} values, not real numbers; save it as float32")
    if len(shape) == 1 and options.packed_bits:
        return shape[0], 1
    if len(shape) != 2 or min(shape) < 0:
        hint = ", or give --packed-bits if each integer is a bit vector" if dtype.kind in "iu" else ""
        raise InputError(f"{name}: has the shape {shape}; save a row for each record{hint}")
    return shape[0], shape[1]


def _rows_per_batch(row_bytes: int) -> int:
    return min(max(_BYTES_PER_BATCH // max(row_bytes, 1), 1), _MAX_ROWS_PER_BATCH)


def array_batch(
    matrix: Array, locations: SourceLocations, options: ReadOptions, present: Array | None = None
) -> Batch:
    """The rows of a 2-D array of numbers. With `present`, they are those of the records that it marks."""
    present = np.ones(len(matrix), np.bool_) if present is None else present.copy()
    if matrix.dtype.kind == "b":
        return bit_batch(matrix, present, locations)
    if options.packed_bits:
        if matrix.dtype.kind not in "iu":
            raise InputError(
                f"{locations.name}: holds {matrix.dtype} values, not integers; leave out --packed-bits"
            )
        packed = np.ascontiguousarray(matrix, matrix.dtype.newbyteorder("<")).view(np.uint8)
        return row_batch(packed, VectorType("bits", 8 * packed.shape[1]), present, locations)
    vector_type = VectorType(
        "float32" if np.can_cast(matrix.dtype, np.float32) else "float64", matrix.shape[1]
    )
    with np.errstate(over="ignore", invalid="ignore"):
        matrix = matrix.astype(vector_type.element, copy=False)
    finite = np.isfinite(matrix).all(axis=1)
    if len(bad := np.flatnonzero(present)[~finite]):
        refuse_unless_skipping(
            locations.describe(bad[0]), "holds NaN or infinity; replace it with a number", options
        )
        matrix, present[bad] = matrix[finite], False
    return dataclasses.replace(
        row_batch(matrix, vector_type, present, locations), carries_weights=True, skipped=len(bad)
    )


def _batch(name: str, first: int, rows: Array, options: ReadOptions) -> Batch:
    return array_batch(rows, SourceLocations(name, "row", range(first, first + len(rows))), options)


def read_npy(file: InputFile, options: ReadOptions, context: Context) -> Iterator[Batch]:
    return context.map(lambda part: _batch(file.name, *part, options), _Npy(file).parts(options))  # type: ignore[call-arg]


def array_batches(array: Array, options: ReadOptions) -> Iterator[Batch]:
    """The same for an array in memory."""
    matrix = np.asarray(array.filled(0) if hasattr(array, "filled") else array).reshape(
        _check_shape(ARRAY, array.shape, array.dtype, options)
    )
    step = _rows_per_batch(matrix[:1].nbytes)
    return (
        _batch(ARRAY, first, matrix[first : first + step], options) for first in range(0, len(matrix), step)
    )


def copy_npy(sources: Sequence[Any], options: ReadOptions, keep: Array, output: IO[bytes]) -> None:
    """Write the rows that `keep` marks as one array."""
    done, first = 0, None
    for source in sources:
        with InputFile(source) as file:
            array = _Npy(file)
            if first is None:
                first = array.dtype, array.shape[1:]
                shape = (int(keep.sum()), *array.shape[1:])
                header = {
                    "descr": npy_format.dtype_to_descr(array.dtype),
                    "fortran_order": False,
                    "shape": shape,
                }
                npy_format.write_array_header_1_0(output, header)
            if (array.dtype, array.shape[1:]) != first:
                raise InputError(
                    f"{file.name}: its type or width is not the first file's; use --clusters alone"
                )
            for _, rows in array.parts(options):
                output.write(rows[keep[done : done + len(rows)]].astype(array.dtype).tobytes())
                done += len(rows)
