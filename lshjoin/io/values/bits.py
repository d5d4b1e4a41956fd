"""Columns that hold bit vectors: as integers, bytes, lists, or digits in text.

Digits that hold up to 64 bits are a number, whose lowest bit is bit 0, so they agree with an integer column. Longer
hex is a sequence of bytes, and longer binary a sequence of bits.
"""

import dataclasses

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lshjoin.data.batch import Batch
from lshjoin.data.column_types import WIDE_INTEGER, is_list, is_text, storage_of
from lshjoin.data.dense import bit_batch, row_batch
from lshjoin.data.keys import string_buffers
from lshjoin.data.model import SourceLocations, VectorType
from lshjoin.errors import InputError
from lshjoin.io.lines import refuse_unless_skipping
from lshjoin.io.values.guess import HEX_PREFIX
from lshjoin.io.values.list_columns import flag_rows, packed_rows
from lshjoin.io.values.reading import NUMBER_BITS, Reading
from lshjoin.io.values.vectors import common_length, number_rows, without_bad_texts
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.arrow_arrays import as_numpy, is_binary
from lshjoin.runtime.jit import Array

_DIGIT_VALUES = np.zeros(256, np.uint8)
_DIGIT_VALUES[list(b"0123456789abcdefABCDEF")] = [*range(16), *range(10, 16)]


def bits_batch(column: pa.Array, reading: Reading, locations: SourceLocations, options: ReadOptions) -> Batch:
    """Read each value as a bit vector. A null, an empty text and an empty list are empty records."""
    column, skipped = storage_of(column), 0
    if is_text(column.type) and reading.digits != "list":
        batch, skipped = _from_digits(column, reading, locations, options)
    elif is_binary(column.type):
        lengths = pc.binary_length(column).fill_null(0).to_numpy()
        width = common_length(lengths, locations)
        data = string_buffers(column.drop_null().cast(pa.large_binary()).view(pa.large_string()))[0]
        batch = packed_rows(data[: lengths.sum()].reshape(-1, max(width, 1)), lengths > 0, locations)
    elif pa.types.is_decimal(column.type) and column.type.scale == 0:
        batch = _from_whole_numbers(column, locations, options)
    else:
        matrix, present, skipped = number_rows(column, locations, options)
        are_flags = reading.digits == "list" or (reading.has_flags and is_list(column.type))
        if are_flags or matrix.dtype.kind == "b":
            batch = flag_rows(matrix, present, locations, options)
        else:
            batch = packed_rows(matrix, present, locations)
    return dataclasses.replace(batch, skipped=batch.skipped + skipped)


def _from_digits(
    texts: pa.Array, reading: Reading, locations: SourceLocations, options: ReadOptions
) -> tuple[Batch, int]:
    """The records, and the number of texts that were skipped because they are not such digits."""
    if reading.digits == "decimal":
        cause = "is not a whole number; mend it, or check --as"
        texts, skipped = without_bad_texts(texts, r"^[-+]?\d{1,38}$", cause, locations, options)
        return _from_whole_numbers(texts.cast(WIDE_INTEGER), locations, options), skipped
    is_binary_notation = reading.digits == "binary"
    prefix, digit = ("(?:0[bB])", "[01]") if is_binary_notation else (HEX_PREFIX, "[0-9a-fA-F]")
    cause = f"is not {'binary' if is_binary_notation else 'hex'}; mend it, or check --as"
    texts, skipped = without_bad_texts(texts, f"^{prefix}?{digit}+$", cause, locations, options)
    if reading.digits is None and texts.null_count < len(texts):
        raise InputError(
            f"{locations.name}: writes its bits as digits, unlike the first input; read it on its own"
        )
    bare = pc.replace_substring_regex(texts, f"^{prefix}", "")
    count = reading.width if is_binary_notation else -(-reading.width // 4)
    count += count % 2 * (reading.digits == "fps")
    lengths = pc.binary_length(bare).fill_null(0).to_numpy()
    # Only a value that is known to be a number can have lost its leading zeros.
    is_number = lengths < pc.binary_length(texts).fill_null(0).to_numpy()
    is_number |= options.stated_digits is not None and reading.width <= NUMBER_BITS
    present = (lengths > 0) & ((lengths == count) | (is_number & (lengths < count)))
    if len(bad := np.flatnonzero((lengths > 0) & ~present)):
        cause = f"has {lengths[bad[0]]:,} digits, but others have {count:,}; give all one length, with leading zeros"
        if reading.bit_order == "a number" and not options.stated_digits:
            cause += f", or give --as bits:{reading.digits} if they are numbers that have lost those"
        refuse_unless_skipping(locations.describe(bad[0]), cause, options)
    padded = string_buffers(pc.ascii_lpad(bare.filter(present), count, "0"))[0]
    digits = _DIGIT_VALUES[padded[: count * int(present.sum())]].reshape(-1, max(count, 1))
    if reading.bit_order == "a number":
        digits = digits[:, ::-1]
    if is_binary_notation:
        return bit_batch(digits, present, locations), skipped + len(bad)
    return _from_hex(digits, reading, present, locations), skipped + len(bad)


def _from_hex(digits: Array, reading: Reading, present: Array, locations: SourceLocations) -> Batch:
    """The records of a matrix of hex digits. Those of a number come lowest first, and those of a byte highest first."""
    is_number = reading.bit_order == "a number"
    if digits.shape[1] % 2:
        digits = np.insert(digits, digits.shape[1] if is_number else -1, 0, axis=1)
    low, high = (digits[:, ::2], digits[:, 1::2]) if is_number else (digits[:, 1::2], digits[:, ::2])
    packed = low | high << 4
    if reading.width % 8 and len(beyond := np.flatnonzero(packed[:, -1] >> reading.width % 8)):
        raise InputError(
            f"{locations.describe(np.flatnonzero(present)[beyond[0]])}: has a bit set past the {reading.width:,} "
            "that the header states; mend one of the two"
        )
    size = -(-reading.width // 8)
    return row_batch(packed[:, :size], VectorType("bits", reading.width), present, locations)


def _from_whole_numbers(numbers: pa.Array, locations: SourceLocations, options: ReadOptions) -> Batch:
    """The 64 bits of each decimal, which may be signed or not."""
    present = numbers.is_valid().to_numpy(zero_copy_only=False)
    low, high = as_numpy(numbers.cast(WIDE_INTEGER), np.int64).reshape(-1, 2).T
    fits = present & ((high == 0) | ((high == -1) & (low < 0)))
    if len(bad := np.flatnonzero(present & ~fits)):
        cause = "is a number of over 64 bits; write it in hex"
        refuse_unless_skipping(locations.describe(bad[0]), cause, options)
    return dataclasses.replace(packed_rows(low[fits, None], fits, locations), skipped=len(bad))
