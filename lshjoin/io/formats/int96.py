"""INT96 timestamps, as Spark, Hive and Impala write them.

They count nanoseconds over a range of millions of years. Arrow has only 64 bits, so by default it wraps any date
outside 1677 to 2262 around in silence, and 9999-12-31 becomes a day in 1816. Such a column is read in microseconds.
"""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from lshjoin.data.column_types import storage_of
from lshjoin.errors import InputError

_MAX_MICROSECONDS = (2**63 - 1) // 1000  # A larger count does not fit in 64 bits as nanoseconds.
# Some versions of Arrow write a time before 1970 with a negative time of day. That is read rightly in nanoseconds,
# but comes out 2^64 nanoseconds late in microseconds, which leaves this telltale remainder.
_NEGATIVE_TIME_REMAINDER = 2**64 % 1000


def has_int96(file: pq.ParquetFile) -> bool:
    """Whether any column of the file is stored as INT96."""
    schema = file.metadata.schema
    return any(schema.column(place).physical_type == "INT96" for place in range(len(schema)))


def needs_microseconds(name: str, column: str, fine: Iterator[pa.Array], coarse: Iterator[pa.Array]) -> bool:
    """Whether a column has dates that nanoseconds cannot reach, given its parts as read in each of the two units."""
    is_far = has_nanoseconds = False
    for fine_part, coarse_part in zip(fine, coarse, strict=True):
        for nanoseconds, microseconds in _counts(fine_part, coarse_part):
            remainders = nanoseconds - microseconds * 1000  # exact, since both terms wrap around alike
            is_misread = (remainders == _NEGATIVE_TIME_REMAINDER) & (nanoseconds < 0)
            is_misread &= (microseconds > 0) & (microseconds <= 2 * _MAX_MICROSECONDS)
            is_far |= bool(((np.abs(microseconds) > _MAX_MICROSECONDS) & ~is_misread).any())
            has_nanoseconds |= bool(remainders.any())
    if is_far and has_nanoseconds:
        raise InputError(
            f"{name}: the INT96 column {column!r} has both nanoseconds and dates outside 1677 to 2262, "
            "which no one type holds; write it as timestamps in microseconds"
        )
    return is_far


def _counts(fine: pa.Array, coarse: pa.Array) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the nanoseconds and microseconds of each INT96 field, at any depth. Only such fields differ in type."""
    fine, coarse = storage_of(fine), storage_of(coarse)
    if fine.type == coarse.type:
        return
    if pa.types.is_timestamp(fine.type):
        yield fine.drop_null().view(pa.int64()).to_numpy(), coarse.drop_null().view(pa.int64()).to_numpy()
    elif pa.types.is_struct(fine.type):
        for fields in zip(fine.flatten(), coarse.flatten(), strict=True):
            yield from _counts(*fields)
    else:
        yield from _counts(fine.values, coarse.values)
