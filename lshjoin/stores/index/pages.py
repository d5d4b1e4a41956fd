"""Arrays in a mapped file. Each page has a checksum, which is checked when the page is first used.

So a query reads only what it needs, and still never uses a byte that has changed.
"""

import contextlib
import mmap
from collections.abc import Iterator, Mapping, Sequence
from typing import IO, NamedTuple

import numpy as np

from lshjoin.runtime.context import Report
from lshjoin.runtime.jit import Array, helper, kernel, read_only
from lshjoin.runtime.mixing import mix
from lshjoin.runtime.simd import load, prefetch, splat, store
from lshjoin.runtime.threads import split_by_work
from lshjoin.stage_files.header import altered

_PAGE_BITS = 12
PAGE_BYTES = 1 << _PAGE_BITS
_PAGE_WORDS = PAGE_BYTES // 8
_LANES = 8
_PAGES_PER_CALL = 1 << 12
_MAPPED_PER_TOUCH = 1 << 21  # The system may map a whole huge page for one byte.
_TYPES = ("|u1", "<u4", "<u8", "<i8", "<f4", "<f8")

# It holds an array's first byte, the bytes in each row, and the number of rows.
Extent = tuple[int, int, int]


def write_pages(file: IO[bytes], arrays: Mapping[str, Array]) -> Report:
    """Write the arrays, each from a page boundary, and then the checksums. Returns the `place` for `Pages`."""
    file.write(bytes(-file.tell() % PAGE_BYTES))
    start, sums, places = file.tell(), [np.empty(0, np.uint64)], {}
    for name, array in arrays.items():
        places[name] = [sum(map(len, sums)), array.dtype.str, list(array.shape)]
        data = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
        for first in range(0, len(data), _PAGES_PER_CALL * PAGE_BYTES):
            part = data[first : first + _PAGES_PER_CALL * PAGE_BYTES]
            if spare := -len(part) % PAGE_BYTES:
                part = np.concatenate((part, np.zeros(spare, np.uint8)))
            sums.append(np.empty(len(part) // PAGE_BYTES, np.uint64))
            _sum_pages(read_only(part.view(np.uint64)), np.empty(2 * _LANES, np.uint64), sums[-1])
            file.write(part.data)
    file.write(np.concatenate(sums).data)
    return {"start": start, "pages": sum(map(len, sums)), "arrays": places}


def stored_bytes(place: Report) -> int:
    """The bytes that the pages at `place` take in the file, with their checksums."""
    return int(place["pages"] * (PAGE_BYTES + 8))


class Checks(NamedTuple):
    """What a kernel needs to check pages with `is_whole`. Each thread must have its own."""

    words: Array
    sums: Array
    checked: Array  # This says by page whether it has been checked. Threads share it.
    scratch: Array


class Pages:
    """The arrays that one call of `write_pages` wrote, by key. Any thread may use them.

    The methods check each page that they read. `unchecked` has the mapped arrays themselves.
    """

    def __init__(self, name: str, mapping: mmap.mmap, place: Report) -> None:
        self.name, self._mapping, self._start, count = name, mapping, place["start"], place["pages"]
        self._words = np.frombuffer(mapping, np.uint64, count * _PAGE_WORDS, self._start)
        self._sums = np.frombuffer(mapping, np.uint64, count, self._start + count * PAGE_BYTES)
        self.size = self._words.nbytes
        self._checked = np.zeros(count, np.bool_)
        self._first_pages, self.unchecked = {}, dict[str, Array]()
        for key, (page, kind, shape) in place["arrays"].items():
            values = self._words[page * _PAGE_WORDS :].view(_TYPES[_TYPES.index(kind)])
            self._first_pages[key] = page
            self.unchecked[key] = values[: np.prod(shape, dtype=np.int64)].reshape(shape)
        self.capacity: float = np.inf  # So many bytes may stay mapped.

    def check_all(self) -> None:
        """Check every page, and raise an InputError if one has been altered."""
        for first in range(0, len(self._checked), _PAGES_PER_CALL):
            pages = np.array([[first], [min(first + _PAGES_PER_CALL, len(self._checked))]])
            self._check_rows((0, PAGE_BYTES, len(self._checked)), *pages)
            self._release()

    def extent(self, key: str) -> Extent:
        """Where an array lies among the pages."""
        array = self.unchecked[key]
        return self._first_pages[key] * PAGE_BYTES, array[:1].nbytes, len(array)

    def checks(self) -> Checks:
        """The arrays with which a kernel can check these pages. The scratch space is new at each call."""
        return Checks(self._words, self._sums, self._checked, np.empty(2 * _LANES, np.uint64))

    def view(self, key: str, starts: Array, stops: Array) -> tuple[Array, Array]:
        """Check these spans of rows, and return an array that holds them, and their starts in it.

        It is the mapped array itself, or a copy of the spans if the pages exceed `capacity`.
        """
        if self.capacity < self.size:
            return read_only(self.take(key, starts, stops)), np.cumsum(stops - starts) - (stops - starts)
        self._check_rows(self.extent(key), starts, stops)
        return self.unchecked[key], starts

    def take(self, key: str, starts: Array, stops: Array) -> Array:
        """Copy these spans of rows into one array. `starts` and `stops` must be int64."""
        array, extent, places = self.unchecked[key], self.extent(key), np.empty(len(starts), np.int64)
        if (rows := _place_spans(starts, stops, len(array), places)) < 0:
            raise altered(self.name)
        taken = np.empty((rows, *array.shape[1:]), array.dtype)
        source, target = array.reshape(-1).view(np.uint8), taken.reshape(-1).view(np.uint8)
        for part in self._steps(starts, stops, extent[1]):
            self._check_rows(extent, starts[part], stops[part])
            _copy_spans(source, starts[part], stops[part], extent[1], target, places[part])
            self._release()
        return taken

    def rows(self, key: str, numbers: Array) -> Array:
        """Copy the rows with these numbers."""
        numbers = numbers.astype(np.int64, copy=False)
        return self.take(key, numbers, numbers + 1)

    def between(self, key: str, start: int = 0) -> Array:
        """Copy the rows from `start` to the end."""
        stop = len(self.unchecked[key])
        step = max((1 << 22) // max(self.unchecked[key][:1].nbytes, 1), 1)
        starts = np.arange(start, stop, step)
        return self.take(key, starts, np.minimum(starts + step, stop))

    def spans(self, key: str, numbers: Array) -> tuple[Array, Array]:
        """Read the starts and the stops of these items from the array of offsets `key`."""
        numbers = numbers.astype(np.int64, copy=False)
        ends = self.take(key, numbers, numbers + 2).astype(np.int64, copy=False)
        return ends[::2].copy(), ends[1::2].copy()

    def _steps(self, starts: Array, stops: Array, width: int) -> Sequence[slice | Array]:
        """Group the spans into steps that each map about `capacity` bytes, in file order to avoid remapping."""
        if self.capacity >= self.size:
            return [slice(None)]
        order = np.argsort(starts)
        is_apart = np.diff(starts[order] * width // _MAPPED_PER_TOUCH, prepend=-1) > 0
        mapped = (stops - starts)[order] * width + 2 * _MAPPED_PER_TOUCH * is_apart
        return [order[start:stop] for start, stop in split_by_work(mapped, self.capacity)]

    @contextlib.contextmanager
    def staying_mapped(self, capacity: float) -> Iterator[None]:
        """Keep the pages mapped until the `with` block ends, if they all fit in `capacity` bytes."""
        usual, self.capacity = self.capacity, np.inf if self.size <= capacity else self.capacity
        try:
            yield
        finally:
            self.capacity = usual
            self._release()

    def _release(self) -> None:
        """Mapped pages count as the process's memory, so under a tight budget they are given back."""
        if self.capacity < self.size:
            self._mapping.madvise(mmap.MADV_DONTNEED)

    def _check_rows(self, rows: Extent, starts: Array, stops: Array) -> None:
        """Raise an InputError if one of these spans is out of bounds, or lies on an altered page."""
        if not _check_spans(self.checks(), rows, starts, stops):
            raise altered(self.name)


@helper
def _page_sum(words: Array, page: int, scratch: Array) -> np.uint64:
    """A page's checksum: Fletcher's two sums in each lane, mixed into one word. Overwrites `scratch`.

    Each word's high half is first folded into its low half, so that overflow cannot hide a changed high bit.
    """
    plain = weighted = splat(np.uint64(1), _LANES)
    for at in range(page * _PAGE_WORDS, (page + 1) * _PAGE_WORDS, _LANES):
        values = load(words, at, _LANES)
        plain += values ^ (values >> splat(np.uint64(32), _LANES))
        weighted += plain
    store(scratch, 0, plain)
    store(scratch, _LANES, weighted)
    total = np.uint64(0)
    for lane in range(2 * _LANES):
        total += mix(scratch[lane] + np.uint64(lane << 40))
    return total


@kernel
def _sum_pages(words: Array, scratch: Array, sums: Array) -> None:
    """Write the checksum of each page of `words` into `sums`. Overwrites `scratch`."""
    for page in range(len(sums)):
        sums[page] = _page_sum(words, page, scratch)


@helper
def is_whole(checks: Checks, rows: Extent, start: int, stop: int) -> bool:
    """Whether this span of an array's `rows` is in bounds, and its pages match their checksums."""
    first, width, count = rows
    if not 0 <= start <= stop <= count:
        return False
    start, stop = first + start * width, first + stop * width
    for page in range(start >> _PAGE_BITS, (stop - 1 >> _PAGE_BITS) + 1 if stop > start else 0):
        if not checks.checked[page]:
            if _page_sum(checks.words, page, checks.scratch) != checks.sums[page]:
                return False
            checks.checked[page] = True
    return True


@kernel
def _check_spans(checks: Checks, rows: Extent, starts: Array, stops: Array) -> bool:
    """Whether all these spans are in bounds, and their pages match their checksums."""
    span = 0
    while span < len(starts) and is_whole(checks, rows, starts[span], stops[span]):
        span += 1
    return span == len(starts)


@kernel
def _place_spans(starts: Array, stops: Array, most: int, places: Array) -> int:
    """Write where each span goes if they are laid end to end. Returns their rows, or -1 if a length is impossible."""
    rows = 0
    for span in range(len(starts)):
        if not 0 <= stops[span] - starts[span] <= most:
            return -1
        places[span], rows = rows, rows + stops[span] - starts[span]
    return rows


@kernel
def _copy_spans(source: Array, starts: Array, stops: Array, width: int, target: Array, places: Array) -> None:
    """Copy spans of rows of `width` bytes into `target`, each to its row in `places`. They must be in bounds."""
    for span in range(len(starts)):
        prefetch(source, starts[min(span + 16, len(starts) - 1)] * width)
        at, stop, done = starts[span] * width, stops[span] * width, places[span] * width
        while at + 32 <= stop:
            store(target, done, load(source, at, 32))
            at, done = at + 32, done + 32
        while at + 4 <= stop:
            store(target, done, load(source, at, 4))
            at, done = at + 4, done + 4
        while at < stop:
            target[done] = source[at]
            at, done = at + 1, done + 1
