"""NumPy's `.npy` files: a dense vector in each row, or packed bits. Nothing is unpickled."""

import os
import warnings
from collections.abc import Hashable, Iterable, Iterator, Sequence
from tokenize import TokenError
from typing import Self

import numpy as np
import pyarrow as pa
from numpy.lib import format as npy_format

from lshjoin.data.batch import Batch, count_tokens
from lshjoin.data.dense import ARRAY, bit_batch
from lshjoin.data.keys import value_keys
from lshjoin.data.model import SourceLocations
from lshjoin.errors import InputError, OptionError
from lshjoin.io.files import InputFile
from lshjoin.io.lines import MAX_LINE_BYTES
from lshjoin.io.parts import Part, Value
from lshjoin.io.values.list_columns import flag_rows, float_rows, packed_rows
from lshjoin.io.values.reading import Reading, Storage
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array

_BYTES_PER_BATCH = 1 << 21
_MAX_ROWS_PER_BATCH = 1 << 15
_HEADER_FAULTS = (ValueError, TypeError, SyntaxError, TokenError, IndexError, RecursionError, MemoryError)


class NpyFile:
    """An open `.npy` file. Its rows are read, never mapped, so that few are resident and a truncation is an error."""

    def __init__(self, file: InputFile) -> None:
        self.name, self._stream = file.name, file.seekable()
        try:
            with warnings.catch_warnings(action="ignore"):  # NumPy warns of headers from Python 2.
                major, _ = npy_format.read_magic(self._stream)
                read = npy_format.read_array_header_1_0 if major == 1 else npy_format.read_array_header_2_0
                self.shape, self._by_columns, self.dtype = read(self._stream)
        except _HEADER_FAULTS as error:
            cause = str(error)[:100]
            raise InputError(f"{self.name}: not a sound .npy file ({cause}); save it again") from None
        self._start = self._stream.tell()

    def parts(self) -> Iterator[tuple[int, Array]]:
        """Yield the rows in parts, each with the number of its first row. The shape must have been checked."""
        rows, width = self.shape if len(self.shape) == 2 else (self.shape[0], 1)
        held, row_bytes = self._stream.seek(0, os.SEEK_END) - self._start, width * self.dtype.itemsize
        if held != rows * row_bytes or (rows and not 0 < row_bytes <= MAX_LINE_BYTES):
            raise InputError(
                f"{self.name}: has {held:,} bytes of data, but its header claims {rows:,} rows of {row_bytes:,} "
                f"(the limit is {MAX_LINE_BYTES >> 20} MiB); it may be truncated, or hold several arrays"
            )
        step = _rows_per_batch(row_bytes)
        for first in range(0, rows, step):
            count = min(step, rows - first)
            if self._by_columns:
                starts = range(first, first + width * rows, rows)
                yield first, np.stack([self._read(start, count) for start in starts], axis=1)
            else:
                yield first, self._read(first * width, count * width).reshape(count, width)

    def _read(self, first: int, count: int) -> Array:
        self._stream.seek(self._start + first * self.dtype.itemsize)
        if len(data := self._stream.read(count * self.dtype.itemsize)) < count * self.dtype.itemsize:
            raise InputError(f"{self.name}: changed while it was being read; run again once it is complete")
        return np.frombuffer(data, self.dtype)


def _check_shape(
    name: str, shape: tuple[int, ...], dtype: np.dtype[np.generic], options: ReadOptions
) -> tuple[int, int]:
    """Return the numbers of rows and columns, and refuse an array that cannot be read as records."""
    if dtype.kind not in "biuf":
        raise InputError(f"{name}: holds {dtype} values, not real numbers; save it as float32")
    if len(shape) == 1 and dtype.kind != "f" and _wants_bits(options, shape):
        return shape[0], 1
    if len(shape) != 2 or min(shape) < 0:
        hint = ", or give --as bits if each integer is a bit vector" if dtype.kind in "iu" else ""
        raise InputError(f"{name}: has the shape {shape}; save a row for each record{hint}")
    return shape[0], shape[1]


def _rows_per_batch(row_bytes: int) -> int:
    return min(max(_BYTES_PER_BATCH // max(row_bytes, 1), 1), _MAX_ROWS_PER_BATCH)


def _wants_bits(options: ReadOptions, shape: tuple[int, ...]) -> bool:
    """Whether an array is read as bits: if the options say so, or if it is one integer each for a measure of bits."""
    return options.stated_kind == "bits" or (len(shape) == 1 and options.expectation == "bits")


class _Matrix(Part):
    """Some rows of an array. They are vectors unless the options state another kind, and booleans are sets."""

    subject = "rows"

    def __init__(self, locations: SourceLocations, rows: Array, kind: str, options: ReadOptions) -> None:
        self.locations, self._rows, self._kind, self._options = locations, rows, kind, options
        # Only bits leave something for a sample to settle: whether each number is one bit or several.
        if kind != "bits" or rows.dtype.kind == "b" or rows.shape[1] == 1:
            self.reading = Reading(kind, self.storage)

    @property
    def storage(self) -> Storage:
        if self._kind != "bits":
            return "native"
        if self._rows.dtype.kind in "iu":
            return "integers" if self._rows.shape[1] == 1 else "integer lists"
        return "boolean lists" if self._rows.dtype.kind == "b" else "float lists"

    @property
    def size(self) -> int:
        # A larger part is one row, which is not split into tokens.
        return min(self._rows.nbytes, _BYTES_PER_BATCH)

    @property
    def merge_key(self) -> Hashable:
        return self._rows.dtype, self._rows.shape[1], self._kind

    def values(self) -> Iterator[tuple[int, object]]:
        return ((index, row.tolist()) for index, row in enumerate(self._rows) if len(row))

    @classmethod
    def merged(cls, parts: Sequence[Self]) -> Self:
        locations = SourceLocations.joined([part.locations for part in parts])
        rows = np.concatenate([part._rows for part in parts])
        return cls(locations, rows, parts[0]._kind, parts[0]._options)

    def originals(self, rows: Sequence[int], reading: Reading) -> list[list[Value]]:
        chosen = self._rows[list(rows)]
        if chosen.dtype.kind == "b" or self._kind == "tokens":
            sets = map(np.flatnonzero, chosen) if chosen.dtype.kind == "b" else chosen
            return [[Value("", " ".join(map(str, tokens.tolist())), "tokens")] for tokens in sets]
        return [[Value.of_numbers("", row.tolist())] for row in chosen]

    def batch(self, reading: Reading) -> Batch:
        rows, present, options = self._rows, np.ones(len(self._rows), np.bool_), self._options
        if self._kind == "tokens" and rows.dtype.kind != "b":
            values = pa.array(rows.astype(rows.dtype.newbyteorder("=")).ravel())
            offsets = np.arange(len(rows) + 1) * rows.shape[1]
            return count_tokens(offsets, value_keys(values, options.legacy_keys), self.locations)
        if rows.dtype.kind == "b" and options.stated_kind != "vector":
            return bit_batch(rows, present, self.locations)
        if self._kind == "vector":
            return float_rows(rows, present, self.locations, options)
        if reading.has_flags:
            return flag_rows(rows, present, self.locations, options)
        return packed_rows(rows, present, self.locations)


def _parts(
    name: str, shape: tuple[int, ...], parts: Iterable[tuple[int, Array]], options: ReadOptions
) -> Iterator[Part]:
    kind = "bits" if _wants_bits(options, shape) else options.stated_kind or "vector"
    for first, rows in parts:
        yield _Matrix(SourceLocations(name, "row", range(first, first + len(rows))), rows, kind, options)


def read_npy(file: InputFile, options: ReadOptions, context: Context) -> Iterator[Part]:
    """A record for each row of the array in a file."""
    array = NpyFile(file)
    _check_shape(file.name, array.shape, array.dtype, options)
    return _parts(file.name, array.shape, array.parts(), options)


def array_parts(array: Array, options: ReadOptions) -> Iterator[Part]:
    """A record for each row of an array in memory."""
    if options.stated_kind == "text":
        raise OptionError("--as text does not apply to an array of numbers; leave it out")
    shape = _check_shape(ARRAY, array.shape, array.dtype, options)
    matrix = np.asarray(array.filled(0) if hasattr(array, "filled") else array).reshape(shape)
    step = _rows_per_batch(matrix[:1].nbytes)
    parts = ((first, matrix[first : first + step]) for first in range(0, len(matrix), step))
    return _parts(ARRAY, array.shape, parts, options)
