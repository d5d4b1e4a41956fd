"""Arrays in plain files. They are read, never mapped, so that only what a task asks for is resident.

A task writes to the `Path` of its own draft, and reads from the `Location` of a finished task.
"""

import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import numpy.typing as npt

from lshjoin.data.batch import span_items
from lshjoin.runtime.jit import Array
from lshjoin.storage.location import Location

CUT_BITS = 12  # Rows are grouped by this many top bits of their key, so there are at most 2^12 parts.
CUTS = ".cuts"  # A file with this after its name has the row at which each range of keys starts in the other.
_SKIPPABLE_BYTES = 1 << 13  # Reading across a gap of this size is quicker than another call.
_MAX_BYTES_PER_READ = 1 << 22


def append(path: Path, values: Array) -> None:
    """Append an array's raw bytes to a file, which is created if need be."""
    with path.open("ab") as file:
        file.write(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)


def read(
    file: Location, dtype: npt.DTypeLike, start: int = 0, stop: int | None = None, skip: int = 0
) -> Array:
    """Read the items from `start` up to `stop`, or to the end of the file. The array starts after `skip` bytes."""
    size = np.dtype(dtype).itemsize
    with file.open() as stream:
        stored = (stream.seek(0, os.SEEK_END) - skip) // size
        values = np.empty(max((stored if stop is None else min(stop, stored)) - start, 0), dtype)
        stream.seek(skip + start * size)
        stream.readinto(values.reshape(-1).view(np.uint8).data)  # type: ignore[attr-defined]
    return values


def read_spans(file: Location, dtype: npt.DTypeLike, starts: Array, stops: Array, skip: int = 0) -> Array:
    """Read these spans of items, and concatenate them. `starts` and `stops` must both ascend."""
    size = np.dtype(dtype).itemsize
    if len(starts) == 0:
        return np.empty(0, dtype)
    is_far = (starts[1:] - stops[:-1]) * size > _SKIPPABLE_BYTES
    is_far |= np.diff(starts * size // _MAX_BYTES_PER_READ) > 0
    firsts = np.flatnonzero(np.concatenate(([True], is_far)))
    lows, highs = starts[firsts], stops[np.append(firsts[1:], len(stops)) - 1]
    data = b"".join(file.read_spans((skip + size * np.column_stack((lows, highs))).tolist()))
    shifts = np.repeat(np.cumsum(highs - lows) - highs, np.diff(firsts, append=len(starts)))
    values = np.frombuffer(data, dtype)
    # If the reads covered exactly the spans, there is nothing to cut out.
    if (stops - starts).sum() == len(values) and (starts[1:] >= stops[:-1]).all():
        return values.copy()
    return values.take(span_items(starts + shifts, stops - starts), axis=0)


def write_by_key(path: Path, rows: Array) -> None:
    """Write rows to a new file, sorted by their field `key`, a uniform hash, for `read_part` to fetch by range."""
    rows = rows[np.argsort(rows["key"], kind="stable")]
    append(path, rows)
    lowest_keys = np.arange(2**CUT_BITS, dtype=np.uint64) << np.uint64(64 - CUT_BITS)
    append(path.with_name(path.name + CUTS), np.append(np.searchsorted(rows["key"], lowest_keys), len(rows)))


def part_span(file: Location, part: int, parts: int, table: int = 0) -> tuple[int, int]:
    """The (start, stop) rows of one of `parts` equal ranges of keys. A file may hold several tables."""
    first = table * (2**CUT_BITS + 1)
    low, high = part * 2**CUT_BITS // parts, (part + 1) * 2**CUT_BITS // parts
    cuts = read(file.parent / (file.name + CUTS), np.int64, first + low, first + high + 1)
    return int(cuts[0]), int(cuts[-1])


def read_part(files: Iterable[Location], dtype: npt.DTypeLike, part: int, parts: int) -> list[Array]:
    """Read from each file the rows whose keys lie in range number `part` of `parts`."""
    return [read(file, dtype, *part_span(file, part, parts)) for file in files]


def count_parts(total_bytes: float, capacity: float, least: int = 1) -> int:
    """The number of parts that keeps each within `capacity` bytes, from `least` up to 2^CUT_BITS."""
    return int(min(max(-(-total_bytes // capacity), least), 2**CUT_BITS))
