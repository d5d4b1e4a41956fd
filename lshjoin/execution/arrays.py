"""Arrays in plain files. They are read, never mapped, so that only what a task asks for is resident."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from lshjoin.data.batch import span_items
from lshjoin.runtime.jit import Array

CUT_BITS = 12  # rows are filed under this many bits of their key, so there are at most 2^12 parts
_SKIPPABLE_BYTES = 1 << 13  # reading across a gap of this size is quicker than another call
_MAX_BYTES_PER_READ = 1 << 22


def append(path: Path, values: Array) -> None:
    with path.open("ab") as file:
        file.write(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)


def read(path: Path, dtype: Any, start: int = 0, stop: int | None = None) -> Array:
    """The items from `start` to `stop`."""
    size = np.dtype(dtype).itemsize
    return np.fromfile(path, dtype, -1 if stop is None else stop - start, offset=start * size)


def read_spans(path: Path, dtype: Any, starts: Array, stops: Array) -> Array:
    """The items of these spans, one span after another. Both ends must ascend."""
    size = np.dtype(dtype).itemsize
    if len(starts) == 0:
        return np.empty(0, dtype)
    is_far = (starts[1:] - stops[:-1]) * size > _SKIPPABLE_BYTES
    is_far |= np.diff(starts * size // _MAX_BYTES_PER_READ) > 0
    firsts = np.flatnonzero(np.concatenate(([True], is_far)))
    lows, highs = starts[firsts], stops[np.append(firsts[1:], len(stops)) - 1]
    with path.open("rb", buffering=0) as file:
        data = b"".join(
            os.pread(file.fileno(), (high - low) * size, low * size)
            for low, high in zip(lows.tolist(), highs.tolist(), strict=True)
        )
    shifts = np.repeat(np.cumsum(highs - lows) - highs, np.diff(firsts, append=len(starts)))
    values = np.frombuffer(data, dtype)
    if (stops - starts).sum() == len(values) and (
        starts[1:] >= stops[:-1]
    ).all():  # nothing was read in between
        return values.copy()
    return values.take(span_items(starts + shifts, stops - starts))


def write_by_key(path: Path, rows: Array) -> None:
    """File rows, whose field `key` is well mixed, so that `read_part` can fetch a range of keys."""
    rows = rows[np.argsort(rows["key"], kind="stable")]
    append(path, rows)
    append(
        cuts_of(path),
        np.append(
            np.searchsorted(rows["key"], np.arange(2**CUT_BITS, dtype=np.uint64) << np.uint64(64 - CUT_BITS)),
            len(rows),
        ),
    )


def cuts_of(path: Path) -> Path:
    return path.with_suffix(".cuts")


def part_span(path: Path, part: int, parts: int, table: int = 0) -> tuple[int, int]:
    """The rows of one of `parts` ranges of keys. A file may hold several tables, each with its cuts."""
    first = table * (2**CUT_BITS + 1)
    cuts = read(
        cuts_of(path),
        np.int64,
        first + part * 2**CUT_BITS // parts,
        first + (part + 1) * 2**CUT_BITS // parts + 1,
    )
    return int(cuts[0]), int(cuts[-1])


def read_part(paths: Iterable[Path], dtype: Any, part: int, parts: int) -> list[Array]:
    """That part of each file."""
    return [read(path, dtype, *part_span(path, part, parts)) for path in paths]


def count_parts(total_bytes: float, capacity: float, least: int = 1) -> int:
    """How many parts keep each within `capacity`."""
    return int(min(max(-(-total_bytes // capacity), least), 2**CUT_BITS))
