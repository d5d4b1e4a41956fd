"""The order in which `dedup --keep` offers records the chance to be kept.

Each record gets a label of two floats, which sort as one complex number does. The second holds what a float cannot of
a large whole number, and a half more for a time. A record with no value comes last.
"""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from decimal import Decimal, InvalidOperation

import numpy as np
import pyarrow as pa

from lshjoin.data.batch import Batch
from lshjoin.data.column_types import is_text, plain
from lshjoin.data.dense import VectorBatch
from lshjoin.data.model import LENGTH, PRIORITY, Labels
from lshjoin.errors import InputError, OptionError
from lshjoin.options.spec import JobSpec
from lshjoin.runtime.arrow_arrays import as_numpy, to_arrow
from lshjoin.runtime.jit import Array

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_LAST = complex(math.inf, math.inf)
_TIME_MARK = 0.5j
_MIXED = "holds both numbers and times, which --keep cannot compare; write every time as 2024-12-31 23:59"
_MISSING = ("", "na", "n/a", "nan", "nat", "null", "none")
_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}


def reading_priorities(spec: JobSpec) -> JobSpec:
    """Return `spec`, changed so that the readers also load the lengths or the column that `--keep` ranks by."""
    if spec.keep == "longest":
        return replace(spec, marks_lengths=True)
    return spec if spec.keep == "first" else spec.replace(show=[spec.keep.partition(":")[2]])


def with_priorities(batch: Batch, rule: str, missing: Sequence[str]) -> Batch:
    """Replace the label that the `--keep` rule ranks by with the label `PRIORITY`. `missing` values rank last."""
    kind, _, column = rule.partition(":")
    shown = dict(batch.labels.shown)
    if kind != "longest":
        # This takes long to import, and only a table needs it.
        from lshjoin.io.values.missing import without_missing

        stored = plain(shown.pop(column))
        values = _as_numbers(without_missing(stored, missing) if missing else stored, batch, column)
    elif LENGTH in shown:
        values = as_numpy(shown.pop(LENGTH), np.int64).astype(np.complex128)
    elif isinstance(batch, VectorBatch):
        raise OptionError("--keep longest cannot choose among rows of one length; give --keep max:COLUMN")
    else:
        values = batch.sizes.astype(np.complex128)
    values = np.where(np.isnan(values), _LAST, values if kind == "min" else -values)
    shown[PRIORITY] = pa.Array.from_buffers(pa.binary(16), len(values), [None, pa.py_buffer(values)])
    return replace(batch, labels=Labels(batch.labels.ids, shown))


def keeping_order(labels: Labels, records: Array) -> Array:
    """The indices that put these ascending records of a side in the order of their priorities."""
    if PRIORITY not in labels.shown or len(records) == 0:
        return np.arange(len(records), dtype=np.uint32)
    priorities = as_numpy(labels.shown[PRIORITY].take(to_arrow(records.astype(np.int64))), np.complex128)
    if _first_of_other_kind(priorities) is not None:
        raise InputError(f"the column of --keep {_MIXED}")
    return np.argsort(priorities, kind="stable").astype(np.uint32)


def _first_of_other_kind(priorities: Array) -> int | None:
    """The index of the first time after a number, or number after a time. None if they are not mixed."""
    given = np.flatnonzero(np.isfinite(priorities))
    is_time = priorities[given].imag % 1 == 0.5
    others = given[is_time != is_time[:1]]
    return int(others[0]) if len(others) else None


def _as_numbers(values: pa.Array, batch: Batch, column: str) -> Array:
    """Numbers as they are, and times as nanoseconds since 1970. A missing value is NaN."""
    kind, factor = values.type, 1
    if pa.types.is_floating(kind) or pa.types.is_boolean(kind) or pa.types.is_null(kind):
        return np.asarray(values.cast(pa.float64()).to_numpy(zero_copy_only=False), np.complex128)
    if pa.types.is_date(kind):
        values = values.cast(pa.timestamp("ms"))
    if pa.types.is_timestamp(values.type) or pa.types.is_duration(kind):
        values, factor = values.view(pa.int64()), _NANOSECONDS[values.type.unit]
    elif not (pa.types.is_integer(kind) or pa.types.is_decimal(kind) or is_text(kind)):
        raise InputError(
            f"{batch.locations.name}: {column!r} holds {kind}; give --keep a column of numbers or times"
        )
    numbers = np.full(len(values), np.nan, np.complex128)
    for record, value in enumerate(values.to_pylist()):
        is_time = pa.types.is_temporal(kind)
        if isinstance(value, str):
            if value.strip().casefold() in _MISSING:
                continue
            if (value := _parsed(text := value.strip())) is None:
                raise InputError(
                    f"{batch.locations.describe(record)}: {column!r} is {text[:40]!r}, by which --keep cannot order; "
                    "write it as a number such as 1.5, or as a time such as 2024-12-31 23:59"
                )
            is_time = isinstance(value, int)
        if value is not None:
            numbers[record] = _split(value * factor) + _TIME_MARK * is_time
    if (odd := _first_of_other_kind(numbers)) is not None:
        raise InputError(f"{batch.locations.describe(odd)}: {column!r} {_MIXED}")
    return numbers


def _parsed(text: str) -> Decimal | int | None:
    """The number that a text spells, or its ISO 8601 time in nanoseconds, or else None. The default zone is UTC."""
    with contextlib.suppress(InvalidOperation):
        if not (number := Decimal(text)).is_nan() and abs(number.adjusted()) < 1000:
            return number
    try:
        time = datetime.fromisoformat(text)
    except ValueError:
        return None
    return (time.replace(tzinfo=time.tzinfo or UTC) - _EPOCH) // timedelta(microseconds=1) * 1000


def _split(number: Decimal | int) -> complex:
    """A number as the nearest float, with the rounding error of a large one as the imaginary part."""
    nearest = float(number)
    return complex(nearest, int(number) - int(nearest) if 2**53 <= abs(nearest) < math.inf else 0)
